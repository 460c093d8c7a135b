"""The decision rule: which price a customer gets at a given λ.

The paper's rule is `argmax_j v_j - λ q_j (floor - p_j)`. For every objective it equals
`argmax_j q_j (p_j - c)` for one shadow cost `c`, which rises with λ. A tie goes to the highest
price.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from couponry.arrays import Bools, Floats, Ints
from couponry.config import Objective
from couponry.errors import InputError
from couponry.method.ladder import Ladder, label

# Customers with equal curves all switch price at the same shadow cost. Online, each customer's
# cost is raised by their own draw times this share of the list price, so that such a block
# switches gradually and one λ can split it in any proportion.
SPREAD = 1e-4


@dataclass(frozen=True)
class Rule:
    """The rule for one ladder, floor and objective.

    A cap on coupon spend has the same form as a floor at the list price, so a capped city's λ is
    stated with `floor` set to the list price.
    """

    ladder: Ladder
    floor: float
    objective: Objective = "revenue"
    unit_cost: float = 0.0

    def __post_init__(self) -> None:
        top = self.ladder.list_price
        if not (math.isfinite(self.floor) and self.floor > 0):
            raise InputError(f"the floor must be a positive number, not {self.floor}")
        if self.floor > top:
            raise InputError(
                f"the floor {label(self.floor)} is above the top price {label(top)}: "
                "no allocation can meet it"
            )
        if self.objective not in ("revenue", "conversions", "profit"):
            raise InputError(
                f"the objective must be revenue, conversions or profit, not {self.objective!r}"
            )
        if not 0 <= self.unit_cost < top:
            raise InputError(
                f"the unit cost must be at least 0 and below the top price {label(top)}, "
                f"not {self.unit_cost}"
            )
        if self.unit_cost and self.objective != "profit":
            raise InputError(f"a unit cost needs the profit objective, not {self.objective}")

    @cached_property
    def prices(self) -> Floats:
        return np.array(self.ladder.prices)

    @cached_property
    def values(self) -> Floats:
        """What a purchase at each price adds to the objective."""
        if self.objective == "conversions":
            return np.ones(len(self.ladder))
        return self.prices - self.unit_cost

    @property
    def spread(self) -> float:
        """The width, in money, of the band over which equal customers switch."""
        return SPREAD * self.ladder.list_price

    def shadow_cost(self, lam: float) -> float:
        if self.objective == "conversions":
            return self.floor - 1 / lam if lam > 0 else -math.inf
        return (self.unit_cost + lam * self.floor) / (1 + lam)

    def lam(self, shadow_cost: float) -> float:
        """Invert `shadow_cost`. Costs out of its range give 0 or a very large λ."""
        gap = max(self.floor - shadow_cost, 1e-9 * self.floor)
        if self.objective == "conversions":
            return 1 / gap
        return max(shadow_cost - self.unit_cost, 0.0) / gap

    def choose(
        self, curves: Floats, lam: float, draws: Floats | None = None, eligible: Bools | None = None
    ) -> Ints:
        """Return each customer's place on the ladder.

        `draws`, one per customer and uniform on [0, 1), split blocks of equal curves.
        `eligible` has the shape of `curves` and marks the prices that each customer may get.
        """
        cost = self.shadow_cost(lam)
        if cost == -math.inf:
            gains = curves
        elif draws is None:
            gains = curves * (self.prices - cost)
        else:
            gains = curves * (self.prices - (cost + self.spread * draws)[:, None])
        if eligible is not None:
            gains = np.where(eligible, gains, -np.inf)
        from_top: Ints = gains[:, ::-1].argmax(axis=1)
        return len(self.ladder) - 1 - from_top
