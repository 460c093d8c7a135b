"""Tests between the arms of an experiment. The unit is the customer.

Arms are compared only within a stratum, where customers were dealt in one way, and the strata's
differences are then averaged. With one stratum these are the usual z and t tests.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scipy import stats

from couponry_evaluation.intervals import Estimate
from couponry_evaluation.live.tally import Cell, Tally

LEVEL, MISMATCH_LEVEL = 0.05, 0.001
Stratum = list[Cell]


class _Sides(NamedTuple):
    mine: list[Cell]
    theirs: list[Cell]
    my_count: float
    their_count: float

    @property
    def information(self) -> float:
        return self.my_count * self.their_count / (self.my_count + self.their_count)


class Contrast:
    """Some arms against a control, in the strata that have customers of both."""

    def __init__(
        self, tally: Tally, strata: Iterable[Stratum], arms: Collection[str], control: str
    ) -> None:
        self.tally, sides = tally, []
        for cells in strata:
            mine, theirs = ([c for c in cells if c.arm in side] for side in (arms, [control]))
            sides.append(_Sides(mine, theirs, tally.total(mine), tally.total(theirs)))
        with_variance = [s for s in sides if min(s.my_count, s.their_count) > 1]
        self.sides = with_variance or [s for s in sides if min(s.my_count, s.their_count) > 0]
        total = sum(s.information for s in self.sides)
        self.weights = [s.information / total for s in self.sides]
        """Mantel and Haenszel's: those that give the average the least variance."""

    def means(
        self, figure: str, weights: Sequence[float] = (), bessel: bool = True
    ) -> tuple[Estimate, Estimate]:
        """The arms' and the control's, each with the same weights on the strata."""

        def mean(groups: Iterable[list[Cell]]) -> Estimate:
            pairs = zip(groups, weights or self.weights, strict=True)
            first, *others = (self.tally.mean(cells, figure, bessel) * w for cells, w in pairs)
            return sum(others, first)

        return mean(s.mine for s in self.sides), mean(s.theirs for s in self.sides)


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


def conversion_test(contrast: Contrast, tests: int = 1) -> Difference:
    """The two-sided z test of two proportions, with pooled variance."""
    tally, (mine, theirs) = contrast.tally, contrast.means("buyers", bessel=False)
    variance = null_variance = (mine - theirs).variance
    for sides, weight in zip(contrast.sides, contrast.weights, strict=True):
        both = sides.mine + sides.theirs
        pooled = tally.total(both, "buyers") / tally.total(both)
        apart = sum(tally.mean(cells, "buyers", bessel=False).variance for cells in sides[:2])
        null_variance += weight**2 * (pooled * (1 - pooled) / sides.information - apart)
    z = (mine.value - theirs.value) / math.sqrt(null_variance if null_variance > 0 else math.nan)
    reach = stats.norm.isf(LEVEL / 2) * math.sqrt(variance or math.nan)
    return _difference(mine.value, theirs.value, reach, z, 2 * stats.norm.sf(abs(z)), tests)


def revenue_test(contrast: Contrast, tests: int = 1) -> Difference:
    """Welch's two-sided t test of revenue per customer."""
    mine, theirs = contrast.means("revenue")
    error = (mine - theirs).standard_error
    if not error > 0:
        return _difference(mine.value, theirs.value, math.nan, math.nan, math.nan, tests)
    freedom = (mine.variance + theirs.variance) ** 2 / (
        mine.variance**2 / sum(s.my_count - 1 for s in contrast.sides)
        + theirs.variance**2 / sum(s.their_count - 1 for s in contrast.sides)
    )
    t, reach = (mine.value - theirs.value) / error, stats.t.isf(LEVEL / 2, freedom) * error
    return _difference(mine.value, theirs.value, reach, t, 2 * stats.t.sf(abs(t), freedom), tests)


def strata_of(tally: Tally) -> list[Stratum]:
    """Each period; or its days, if the split of new customers changed with no change on record."""
    periods: defaultdict[int, defaultdict[int, Stratum]] = defaultdict(lambda: defaultdict(list))
    for cell in sorted(tally.cells):
        periods[cell.period][cell.entered].append(cell)
    strata: list[Stratum] = []
    for days in periods.values():
        whole = [cell for cells in days.values() for cell in cells]
        arms = {cell.arm for cell in whole}
        counts = [
            [tally.total(cell for cell in cells if cell.arm == arm) for arm in arms]
            for cells in days.values()
        ]
        steady = stats.chi2_contingency(counts).pvalue >= MISMATCH_LEVEL
        strata += [whole] if steady else days.values()
    return strata


def sample_ratio_p(splits: Iterable[tuple[Mapping[str, float], Mapping[str, float]]]) -> float:
    """The chance of periods' customers by arm so far from their shares, by the chi-squared test."""
    statistic = freedom = 0
    for customers, shares in splits:
        observed = [customers.get(arm, 0) for arm in shares]
        expected = [share / sum(shares.values()) * sum(observed) for share in shares.values()]
        statistic += stats.chisquare(observed, expected).statistic
        freedom += len(shares) - 1
    return float(stats.chi2.sf(statistic, freedom))


def _difference(
    mine: float, theirs: float, reach: float, statistic: float, p: float, tests: int
) -> Difference:
    difference = mine - theirs
    corrected = 1.0 if p * tests > 1 else float(p * tests)
    return Difference(
        difference=difference,
        relative=difference / (theirs if theirs > 0 else math.nan),
        low=float(difference - reach),
        high=float(difference + reach),
        statistic=statistic,
        p=float(p),
        corrected_p=corrected,
        significant=corrected < LEVEL,
    )
