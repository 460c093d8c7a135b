"""An A/B test's tables, as in the paper's Tables 5 and 6, from a row per customer."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import polars as pl

from couponry.errors import InputError, suggestion
from couponry_evaluation.live.significance import (
    Difference,
    Totals,
    conversion_test,
    revenue_test,
)

NO_SEGMENT = "(none)"


@dataclass(frozen=True)
class Arm:
    customers: int
    buyers: int
    purchases: int
    revenue: float
    conversion: float
    average_price: float | None
    revenue_per_customer: float


@dataclass(frozen=True)
class Pair:
    arm: str
    control: str
    conversion: Difference
    revenue: Difference


@dataclass(frozen=True)
class Results:
    arms: dict[str, Arm]
    comparisons: list[Pair]


def add_up(customers: pl.DataFrame) -> pl.DataFrame:
    """Totals by arm and segment, from each customer's `arm`, `segment`, `purchases`, `revenue`."""
    return customers.group_by("arm", pl.col("segment").fill_null(NO_SEGMENT)).agg(
        customers=pl.len().cast(pl.Int64),
        buyers=(pl.col("purchases") > 0).sum().cast(pl.Int64),
        purchases=pl.col("purchases").cast(pl.Int64).sum(),
        revenue=pl.col("revenue").sum(),
        revenue_squares=pl.col("revenue").pow(2).sum(),
    )


def compare(
    totals: pl.DataFrame, order: Iterable[str], control: str | None = None
) -> tuple[Results, dict[str, Results]]:
    """Results for everyone and by segment, from rows of `add_up`.

    Each arm is tested against those before it in `order`, or against `control` alone. The tests
    on everyone are one Bonferroni family, and the tests in all segments together are another.
    """
    logged = set(totals["arm"])
    arms = [arm for arm in dict.fromkeys([*order, *sorted(logged)]) if arm in logged]
    if control is not None and control not in arms:
        raise InputError(f"no customer was in the arm {control!r}{suggestion(control, arms)}")
    if control is None:
        pairs = [(arm, earlier) for earlier, arm in itertools.combinations(arms, 2)]
    else:
        pairs = [(arm, control) for arm in arms if arm != control]

    names = sorted(set(totals["segment"]))
    segments = {
        name: _by_arm(totals.filter(pl.col("segment") == name), arms)
        for name in (names if names != [NO_SEGMENT] else [])
    }
    tests = 2 * sum(set(pair) <= by_arm.keys() for by_arm in segments.values() for pair in pairs)
    return (
        _results(_by_arm(totals, arms), pairs, 2 * len(pairs)),
        {name: _results(by_arm, pairs, tests) for name, by_arm in segments.items()},
    )


def _by_arm(totals: pl.DataFrame, arms: list[str]) -> dict[str, Totals]:
    sums = totals.drop("segment").group_by("arm").sum()
    found = {row.pop("arm"): Totals(**row) for row in sums.to_dicts()}
    return {arm: found[arm] for arm in arms if arm in found}


def _results(by_arm: Mapping[str, Totals], pairs: list[tuple[str, str]], tests: int) -> Results:
    comparisons = [
        Pair(
            arm,
            control,
            conversion_test(by_arm[arm], by_arm[control], tests),
            revenue_test(by_arm[arm], by_arm[control], tests),
        )
        for arm, control in pairs
        if arm in by_arm and control in by_arm
    ]
    arms = {
        name: Arm(
            t.customers,
            t.buyers,
            t.purchases,
            t.revenue,
            t.conversion,
            t.average_price,
            t.revenue_per_customer,
        )
        for name, t in by_arm.items()
    }
    return Results(arms, comparisons)
