"""Estimates with their errors, as a log or a live test gives them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from couponry.arrays import Floats, Ints

Z_95 = 1.959964
MOST_HUGE, _HUGE_SHARE = 5, 0.25


@dataclass(frozen=True)
class Interval:
    """An estimate with its 95% confidence interval. NaN where the data cannot tell."""

    estimate: float
    low: float
    high: float

    @property
    def sign(self) -> int:
        """1 if the interval lies above zero, -1 if below, else 0."""
        return int(self.low > 0) - int(self.high < 0)

    def times(self, factor: float) -> "Interval":
        return Interval(self.estimate * factor, self.low * factor, self.high * factor)

    def __format__(self, style: str) -> str:
        if math.isnan(self.estimate):
            return "unknown"
        estimate, low, high = (
            format(round(part, 9) + 0.0, style) for part in (self.estimate, self.low, self.high)
        )
        if math.isfinite(self.low) and math.isfinite(self.high):
            return f"{estimate} ({low} to {high})"
        return f"{estimate} ({f'{low} or more' if math.isfinite(self.low) else 'no bounds'})"


UNKNOWN = Interval(math.nan, math.nan, math.nan)


class Sample(Protocol):
    def covariance(self, first: Floats, second: Floats) -> float:
        """That of two estimates with these influences."""


@dataclass(frozen=True)
class Estimate:
    """A figure, and how the data move it.

    Sums, products and ratios of estimates from one sample get their errors by the delta method,
    with their correlation accounted for.
    """

    value: float
    influence: Floats
    sample: Sample

    def __add__(self, other: Self | float) -> "Estimate":
        return self._with(other, lambda a, b: (a + b, 1, 1))

    def __sub__(self, other: Self | float) -> "Estimate":
        return self._with(other, lambda a, b: (a - b, 1, -1))

    def __mul__(self, other: Self | float) -> "Estimate":
        return self._with(other, lambda a, b: (a * b, b, a))

    def __truediv__(self, other: Self | float) -> "Estimate":
        """NaN unless the divisor is positive."""
        return self._with(
            other, lambda a, b: (a / b, 1 / b, -a / b**2) if b > 0 else 3 * (math.nan,)
        )

    def covariance(self, other: Self) -> float:
        return self.sample.covariance(self.influence, other.influence)

    @property
    def variance(self) -> float:
        return max(self.covariance(self), 0.0)

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.variance)

    def interval(self, errors: float = Z_95) -> Interval:
        reach = errors * self.standard_error
        return Interval(self.value, self.value - reach, self.value + reach)

    def per(self, other: Self, errors: float = Z_95) -> Interval:
        """The ratio to a positive figure that may be hard to tell from zero, by Fieller's method.

        The interval has no upper end while that of `other` reaches zero.
        """
        if not other.value > 1e-12:
            return UNKNOWN
        a = other.value**2 - errors**2 * other.variance
        b = self.value * other.value - errors**2 * self.covariance(other)
        c = self.value**2 - errors**2 * self.variance
        ratio, root = self.value / other.value, math.sqrt(max(b * b - a * c, 0.0))
        if a > 0:
            return Interval(ratio, (b - root) / a, (b + root) / a)
        bounded = c > 0 and self.value > 0
        return Interval(ratio, c / (b + root) if bounded else -math.inf, math.inf)

    def _with(
        self, other: Self | float, operation: Callable[[float, float], tuple[float, ...]]
    ) -> "Estimate":
        """`operation` gives the result, and its slopes in each operand."""
        if not isinstance(other, Estimate):
            value, slope, _ = operation(self.value, other)
            return Estimate(value, slope * self.influence, self.sample)
        value, slope, its_slope = operation(self.value, other.value)
        return Estimate(value, slope * self.influence + its_slope * other.influence, self.sample)


def huge(sizes: Floats, squares: float | None = None, count: int | None = None) -> Ints:
    """The places of the few orders that each add a quarter to the variance of all smaller ones.

    If `sizes` are only the largest, `squares` and `count` are those of all the orders.
    """
    count = int(np.count_nonzero(sizes)) if count is None else count
    order = np.argsort(-sizes)
    largest = order[: min(MOST_HUGE, count // 20)]
    own = sizes[largest].astype(np.float64) ** 2
    total = float(np.square(sizes, dtype=np.float64).sum()) if squares is None else squares
    standing_out = np.flatnonzero(own > _HUGE_SHARE * (total - own.cumsum()))
    return largest[: standing_out.max(initial=-1) + 1]
