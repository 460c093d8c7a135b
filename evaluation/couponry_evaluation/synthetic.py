"""Synthetic cities: customers whose true curves are known."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from couponry.arrays import Floats
from couponry.method.ladder import Ladder

Shape = Literal["logit", "threshold", "segments"]
SHAPES: tuple[Shape, ...] = ("logit", "threshold", "segments")
LADDER = Ladder.of([8, 10, 12, 14, 16])
_SIGNALS = 6


@dataclass(frozen=True)
class SyntheticCity:
    """Features `x0`, `x1`, ... are standard normal, and the first six drive demand.

    `logit`: each customer has a level and a slope. `threshold`: each has a price above which
    interest drops sharply. `segments`: four kinds of customer, each with a curve of its own.
    """

    shape: Shape = "logit"
    features: int = 12
    ladder: Ladder = LADDER

    def customers(self, count: int, rng: np.random.Generator, shift: float = 0.0) -> Floats:
        """Draw a crowd. A positive `shift` makes it more sensitive to price than the usual one."""
        crowd = rng.standard_normal((count, max(self.features, _SIGNALS)), dtype=np.float32)
        crowd[:, 1] += shift
        return crowd

    def curves(self, customers: Floats) -> Floats:
        """The true chance of a purchase at each price."""
        x = customers[:, :_SIGNALS].astype(np.float64).T[:, :, None]
        prices = np.array(self.ladder.prices)
        step = 2 * (prices - prices[0]) / (prices[-1] - prices[0]) - 1  # -1 to 1 up the ladder
        level = -1.9 + 0.8 * x[0] + 0.4 * x[2] + 0.3 * x[3] * (x[4] > 0)
        if self.shape == "logit":
            return _sigmoid(level - np.exp(-0.6 + 0.7 * x[1] - 0.3 * x[5]) * step)
        if self.shape == "threshold":
            limit = 0.3 - 0.7 * x[1] + 0.3 * x[5]
            return _sigmoid(level + 0.5) * (0.1 + 0.9 * _sigmoid(6 * (limit - step)))
        thrifty, loyal = x[1] > 0, x[5] > 0.5
        drop = np.where(thrifty, np.where(loyal, 1.6 * (step > 0.2), 1.7 * step), 0.3 * step)
        return _sigmoid(level - drop - 0.9 * (~thrifty & ~loyal & (step > 0.7)))

    def table(self, customers: Floats) -> pl.DataFrame:
        return pl.from_numpy(customers, [f"x{i}" for i in range(customers.shape[1])], orient="row")

    def log(self, count: int, rng: np.random.Generator) -> pl.DataFrame:
        """A randomised log: the features, `price` and `purchased`."""
        customers = self.customers(count, rng)
        places = rng.integers(len(self.ladder), size=count)
        purchased = rng.random(count) < self.curves(customers)[np.arange(count), places]
        return self.table(customers).with_columns(
            price=np.array(self.ladder.prices)[places], purchased=purchased.astype(np.int8)
        )


def _sigmoid(margin: Floats) -> Floats:
    return 1 / (1 + np.exp(-margin))
