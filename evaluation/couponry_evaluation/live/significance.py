"""Tests between the arms of an experiment, from each arm's totals. The unit is the customer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from scipy import stats

LEVEL = 0.05


@dataclass(frozen=True)
class Totals:
    customers: int
    buyers: int
    purchases: int
    revenue: float
    revenue_squares: float
    """The sum of the square of each customer's revenue."""

    @property
    def conversion(self) -> float:
        return self.buyers / self.customers

    @property
    def average_price(self) -> float | None:
        return self.revenue / self.purchases if self.purchases else None

    @property
    def revenue_per_customer(self) -> float:
        return self.revenue / self.customers


@dataclass(frozen=True)
class Difference:
    """An arm less its control. A figure that the customers cannot give is NaN."""

    difference: float
    relative: float
    low: float
    high: float
    """With `low`, the 95% interval of this difference alone."""
    statistic: float
    p: float
    corrected_p: float
    """`p` times the number of tests in its family (Bonferroni), at most 1."""
    significant: bool


def conversion_test(arm: Totals, control: Totals, tests: int = 1) -> Difference:
    """The two-sided z test of two proportions, with pooled variance."""
    pooled = (arm.buyers + control.buyers) / (arm.customers + control.customers)
    null_error = math.sqrt(pooled * (1 - pooled) * (1 / arm.customers + 1 / control.customers))
    error = math.sqrt(sum(t.conversion * (1 - t.conversion) / t.customers for t in (arm, control)))
    z = (arm.conversion - control.conversion) / (null_error or math.nan)
    reach = stats.norm.isf(LEVEL / 2) * (error or math.nan)
    p = 2 * stats.norm.sf(abs(z))
    return _difference(arm.conversion, control.conversion, reach, z, p, tests)


def revenue_test(arm: Totals, control: Totals, tests: int = 1) -> Difference:
    """Welch's two-sided t test of revenue per customer."""
    mine, theirs = arm.revenue_per_customer, control.revenue_per_customer
    first, second = _variance_of_mean(arm), _variance_of_mean(control)
    if not first + second > 0:
        return _difference(mine, theirs, math.nan, math.nan, math.nan, tests)
    error = math.sqrt(first + second)
    freedom = error**4 / (first**2 / (arm.customers - 1) + second**2 / (control.customers - 1))
    t = (mine - theirs) / error
    reach = stats.t.isf(LEVEL / 2, freedom) * error
    return _difference(mine, theirs, reach, t, 2 * stats.t.sf(abs(t), freedom), tests)


def sample_ratio_p(customers: Mapping[str, int], shares: Mapping[str, float]) -> float:
    """The chance of a split this far from `shares`, by the chi-squared test."""
    observed = [customers.get(arm, 0) for arm in shares]
    expected = [share / sum(shares.values()) * sum(observed) for share in shares.values()]
    return float(stats.chisquare(observed, expected).pvalue)


def _variance_of_mean(totals: Totals) -> float:
    if totals.customers < 2:
        return math.nan
    spread = totals.revenue_squares - totals.revenue * totals.revenue_per_customer
    if spread <= 1e-12 * totals.revenue_squares:  # only rounding: everyone paid the same
        return 0.0
    return spread / (totals.customers - 1) / totals.customers


def _difference(
    mine: float, theirs: float, reach: float, statistic: float, p: float, tests: int
) -> Difference:
    difference = mine - theirs
    corrected = 1.0 if p * tests > 1 else float(p * tests)
    return Difference(
        difference=difference,
        relative=difference / (theirs or math.nan),
        low=float(difference - reach),
        high=float(difference + reach),
        statistic=statistic,
        p=float(p),
        corrected_p=corrected,
        significant=corrected < LEVEL,
    )
