"""What a policy would have earned, estimated from a log of randomised prices.

An estimate carries each row's influence on it. Sums, differences and ratios of estimates from one
log then get their standard errors by the delta method, with their correlation accounted for.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from couponry.arrays import Floats, Ints

Method = Literal["doubly_robust", "snipw"]
METHODS: tuple[Method, ...] = ("doubly_robust", "snipw")
Z_95 = 1.959964


@dataclass(frozen=True)
class Interval:
    """An estimate with its 95% confidence interval. NaN where the log cannot tell."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Estimate:
    value: float
    influence: Floats
    """One term per row, with mean zero: the estimate's error is about their average."""

    @classmethod
    def mean(cls, scores: Floats) -> "Estimate":
        value = float(scores.mean())
        return cls(value, scores - value)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.influence - other.influence)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        divisor = other.value if other.value > 0 else math.nan
        ratio = self.value / divisor
        return Estimate(ratio, (self.influence - ratio * other.influence) / divisor)

    @property
    def standard_error(self) -> float:
        return float(self.influence.std(ddof=1)) / math.sqrt(len(self.influence))

    def interval(self) -> Interval:
        reach = Z_95 * self.standard_error
        return Interval(self.value, self.value - reach, self.value + reach)


@dataclass(frozen=True)
class Evidence:
    """A log, lined up with a ladder."""

    curves: Floats
    """The model's curve for each row."""
    places: Ints
    """The logged price's place on the ladder."""
    purchased: Floats
    weights: Floats
    """One over the chance of the logged place; zero for a row whose price is off the ladder."""

    def estimate(self, policy: Floats, values: Floats, method: Method) -> Estimate:
        """The mean per customer when a purchase at each price is worth `values`.

        `policy` is the chance of each price: a row per customer, or one row for them all.
        """
        chances = np.broadcast_to(policy, self.curves.shape)
        if method == "doubly_robust":
            return Estimate.mean((chances * self.corrected_curves) @ values)
        weights = self.policy_weights(policy)
        earned = weights * self.purchased * values[self.places]
        return Estimate.mean(earned) / Estimate.mean(weights)

    def policy_weights(self, policy: Floats) -> Floats:
        """How much each row counts towards the policy."""
        return self.at_logged_price(np.broadcast_to(policy, self.curves.shape)) * self.weights

    def at_logged_price(self, table: Floats) -> Floats:
        return table[np.arange(len(self.places)), self.places]

    @cached_property
    def corrected_curves(self) -> Floats:
        """Curves plus weighted residuals: unbiased for the true ones even if the model is wrong."""
        corrected = self.curves.astype(np.float64)
        residuals = self.purchased - self.at_logged_price(corrected)
        corrected[np.arange(len(self.places)), self.places] += self.weights * residuals
        return corrected
