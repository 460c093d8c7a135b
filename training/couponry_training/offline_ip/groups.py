"""Groups of customers with similar curves, and the integer program that gives each a price."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree
from sklearn.cluster import KMeans

from couponry.arrays import Floats, Ints
from couponry.method.rule import Rule
from couponry.method.solver import solve

_ROWS_PER_GROUP = 25  # the sample that places the groups' centres
_GAP = 1e-4
_SECONDS = 120.0


@dataclass(frozen=True)
class Groups:
    members: Ints
    """Each customer's group."""
    curves: Floats
    """Each group's average curve, weighted by the chance of showing up."""
    arrivals: Floats
    """How many of each group are expected to show up."""


@dataclass(frozen=True)
class GroupPrices:
    places: Ints
    """Each group's place on the ladder."""
    objective: float
    upper_bound: float
    """No prices for these groups that meet the floor have a higher objective."""
    conversions: float
    average_price: float | None


def cluster(curves: Floats, chances: Floats, count: int) -> Groups:
    """Form at most `count` groups of customers with similar curves, by k-means."""
    rng = np.random.default_rng(0)
    sample = rng.choice(len(curves), min(len(curves), _ROWS_PER_GROUP * count), replace=False)
    centres, repeats = np.unique(curves[sample], axis=0, return_counts=True)
    if len(centres) > count:
        means = KMeans(count, init="random", n_init=1, max_iter=20, random_state=0)
        centres = means.fit(centres.astype(np.float64), sample_weight=repeats).cluster_centers_
    nearest = KDTree(centres).query(curves)[1]
    members = (np.cumsum(np.bincount(nearest) > 0) - 1)[nearest]
    arrivals = np.asarray(np.bincount(members, chances), np.float64)
    purchases = np.column_stack([np.bincount(members, chances * column) for column in curves.T])
    return Groups(members, (purchases / arrivals[:, None]).clip(0, 1), arrivals)


def price_groups(groups: Groups, rule: Rule) -> GroupPrices:
    """Solve the integer program on HiGHS, to within 0.01% or for two minutes."""
    purchases = groups.curves * groups.arrivals[:, None]
    count, width = purchases.shape
    scaled = purchases / (purchases.mean() or 1.0)  # HiGHS's tolerances are absolute
    values, slacks = scaled * rule.values, scaled * (rule.prices - rule.floor)
    one_price_each = sparse.kron(sparse.eye_array(count), np.ones((1, width)))
    with _stdout_discarded():
        result = milp(
            -values.ravel() / rule.values.max(),
            constraints=[
                LinearConstraint(one_price_each, 1, 1),
                LinearConstraint(slacks.ravel() / rule.floor, lb=0),
            ],
            integrality=1,
            bounds=Bounds(0, 1),
            options={"mip_rel_gap": _GAP, "time_limit": _SECONDS, "presolve": False},
        )
    # The dual method always meets the floor, so it stands in if HiGHS runs out of time.
    dual = solve(groups.curves, rule, groups.arrivals)
    places = dual.choices if result.x is None else result.x.reshape(count, width).argmax(axis=1)
    sold = purchases[np.arange(count), places]
    conversions, objective = float(sold.sum()), float(sold @ rule.values[places])
    return GroupPrices(
        places=places,
        objective=objective,
        upper_bound=max(dual.upper_bound, objective),
        conversions=conversions,
        average_price=float(sold @ rule.prices[places]) / conversions if conversions else None,
    )


@contextmanager
def _stdout_discarded() -> Iterator[None]:
    """HiGHS prints debugging lines whatever its options say, which would spoil `--json`."""
    stdout, nowhere = os.dup(1), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 1)
        yield
    finally:
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)  # C buffers a pipe
        os.dup2(stdout, 1)
        os.close(stdout)
        os.close(nowhere)
