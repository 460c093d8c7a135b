"""Reports a city's live A/B test."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from couponry.config import Config
from couponry.errors import InputError, suggestion
from couponry.method.days import day_name
from couponry.method.money import MICROS
from couponry.progress import Progress, silent
from couponry_controller.ledger import read_history
from couponry_evaluation.live.arm_tables import Arm, Pair, Results, add_up, compare
from couponry_evaluation.live.periods import latest_test, period_of
from couponry_evaluation.live.significance import sample_ratio_p
from couponry_export.offers import Offers, Selection

MISMATCH_LEVEL = 0.001
_FEW_BUYERS = 30


@dataclass(frozen=True)
class SampleRatio:
    expected_shares: dict[str, float]
    p: float
    mismatch: bool


@dataclass(frozen=True)
class Experiment:
    city: str
    days: list[str]
    arms: dict[str, Arm]
    comparisons: list[Pair]
    segments: dict[str, Results]
    sample_ratio: SampleRatio | None
    """None for a single arm, or when an arm's share is not known."""
    customers_in_several_arms: int
    left_out: dict[str, int]
    """Logged offers that were not counted, by cause."""
    warnings: list[str]


def experiment(
    config: Config,
    selection: Selection,
    *,
    control: str | None = None,
    shares: Mapping[str, float] | None = None,
    settle_minutes: float = 0.0,
    progress: Progress = silent,
) -> Experiment:
    """Compare the arms on their customers, each in the segment of their first offer.

    A list price that an arm fell back on counts against that arm. Offers made while the city was
    paused or in shadow mode say nothing about any arm, and are left out. Unless days or shares
    are given, only the latest test counts: earlier customers were not dealt in the same way.
    """
    if shares and not all(0 < share < math.inf for share in shares.values()):
        raise InputError("each arm's share must be a positive number")
    offers = Offers(config, selection, progress)
    closed_by = time.time() - 60 * settle_minutes
    history = read_history(config.controller.store, selection.city)
    period = period_of(history[-1][1] if history else config.cities.get(selection.city))
    if not (shares or selection.since or selection.until):
        period = latest_test(history) or period
    during = pl.col("offered_at").is_between(period.start, period.end)
    parts, in_several = [], 0
    for frame in offers.by_customer(list(offers.days), with_features=False):
        frame = offers.keep(frame, during, "under other arms or shares")
        frame = offers.keep(frame, ~pl.col("reason").is_in(["paused", "shadow"]), "not live")
        frame = offers.keep(frame, pl.col("expires_at") <= closed_by, "still open")
        customers = frame.group_by("customer_id", "arm").agg(
            pl.col("segment").first(),
            pl.col("purchases").sum(),
            revenue=pl.col("paid_micros").sum() / MICROS,
        )
        ids = customers["customer_id"]
        in_several += ids.filter(ids.is_duplicated()).n_unique()
        parts.append(add_up(customers))
    if not any(map(len, parts)):
        raise offers.nothing_left()

    expected = dict(shares or period.shares)
    overall, segments = compare(pl.concat(parts), expected, control)
    for arm in (shares or {}).keys() - overall.arms.keys():
        if hint := suggestion(arm, overall.arms.keys() - expected.keys()):
            raise InputError(f"no customer was in the arm {arm!r}{hint}")
    ratio = _sample_ratio(overall.arms, expected)
    return Experiment(
        city=selection.city,
        days=[day_name(day) for day in offers.days],
        arms=overall.arms,
        comparisons=overall.comparisons,
        segments=segments,
        sample_ratio=ratio,
        customers_in_several_arms=in_several,
        left_out=dict(offers.left_out),
        warnings=offers.warnings + _doubts(overall.arms, ratio, in_several),
    )


def _sample_ratio(arms: dict[str, Arm], shares: dict[str, float]) -> SampleRatio | None:
    if len(shares) < 2 or not arms.keys() <= shares.keys():
        return None
    p = sample_ratio_p({name: arm.customers for name, arm in arms.items()}, shares)
    expected = {name: share / sum(shares.values()) for name, share in shares.items()}
    return SampleRatio(expected, p, p < MISMATCH_LEVEL)


def _doubts(arms: dict[str, Arm], ratio: SampleRatio | None, in_several: int) -> list[str]:
    doubts = []
    if len(arms) < 2:
        doubts.append("All customers were in one arm, so there is nothing to compare.")
    elif ratio is None:
        doubts.append(
            "The sample ratio was not checked, because not every arm has a known share. "
            "Give the shares that the test ran with in --shares."
        )
    if ratio and ratio.mismatch:
        doubts.append(
            f"Customers are not split as the arms' shares say (p = {ratio.p:.2g}), so do not "
            "trust the comparisons. Did the shares change on these days, or was part of a log lost?"
        )
    if in_several:
        doubts.append(
            f"{in_several:,} customers were in more than one arm and count in each, though the "
            "tests assume separate groups. Choose days with the same arms, shares and salt."
        )
    if few := [name for name, arm in arms.items() if arm.buyers < _FEW_BUYERS]:
        doubts.append(f"Fewer than {_FEW_BUYERS} buyers in {', '.join(few)}: the tests are rough.")
    return doubts
