"""Logged offers as arrays, and their division into rows that fit, choose and report."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from couponry.arrays import Floats, Ints
from couponry.errors import InputError
from couponry_training.logs import Log
from couponry_training.models.margins import nearest

_BLOCK = 32_768
_HEAVIEST = 20  # times the mean weight; a few rare offers must not decide the fit
_RAREST = 1e-4
_FEWEST, _MOST_HELD_OUT = 5, 100_000


@dataclass(frozen=True)
class Weighting:
    """Inverse propensities, scaled to a mean of 1 among the rows at each `grid` price."""

    grid: Floats
    scales: Floats

    @classmethod
    def of(cls, log: Log, grid: Floats) -> "Weighting":
        places = nearest(grid, log.prices)
        counts = np.bincount(places, minlength=len(grid))
        totals = np.bincount(places, _inverse_propensities(log), len(grid))
        return cls(grid, counts / np.maximum(totals, 1))

    def rows(self, log: Log) -> "Rows":
        weights = self.scales[nearest(self.grid, log.prices)] * _inverse_propensities(log)
        return Rows(
            table=log.features,
            places=np.arange(len(weights)),
            prices=log.prices,
            purchased=log.purchased.astype(np.float32),
            weights=np.minimum(weights, _HEAVIEST),
        )


def _inverse_propensities(log: Log) -> Floats:
    if log.propensities is None:
        return np.ones(len(log.prices))
    return 1 / np.maximum(log.propensities, _RAREST)


@dataclass(frozen=True)
class Rows:
    """Some rows of a log. They point into its feature table, which is too large to copy."""

    table: Floats
    places: Ints
    prices: Floats
    purchased: Floats
    weights: Floats

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: Ints | slice) -> "Rows":
        return replace(
            self,
            places=self.places[chosen],
            prices=self.prices[chosen],
            purchased=self.purchased[chosen],
            weights=self.weights[chosen],
        )

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    def features(self) -> Floats:
        return self.table[self.places]

    def inputs(self, with_price: bool) -> Floats:
        """What a booster is given: the features, and then the price if it may see it."""
        if not with_price:
            return self.features()
        return np.column_stack([self.features(), self.prices.astype(np.float32)])

    def blocks(self, size: int = _BLOCK) -> Iterator["Rows"]:
        return (self[start : start + size] for start in range(0, len(self), size))


@dataclass(frozen=True)
class Division:
    """Each part is shuffled, so its first rows are a random sample of it."""

    fitting: Rows
    choosing: Rows
    """Stop the boosting, weigh the families and calibrate."""
    reporting: Rows
    """Touched only by the metrics."""


def divide(rows: Rows, share: float, seed: int) -> Division:
    """Hold out `share` of the purchases and of the other rows to choose, and as many to report."""
    rng, share = np.random.default_rng(seed), min(share, _MOST_HELD_OUT / len(rows))
    dealt = []
    for outcome, what in (1, "purchases"), (0, "offers that were not taken"):
        places = rng.permutation(np.flatnonzero(rows.purchased == outcome))
        if len(places) < _FEWEST:
            raise InputError(
                f"the log has too few {what}: {len(places)}, and it takes at least {_FEWEST} to "
                "fit a model and test it"
            )
        count = max(int(share * len(places)), 1)
        dealt.append(np.split(places, [count, 2 * count]))
    reporting, choosing, fitting = (
        rows[rng.permutation(np.concatenate(part))] for part in zip(*dealt, strict=True)
    )
    return Division(fitting, choosing, reporting)
