"""What a model's decisions would have earned on logged rows."""

import numpy as np

from couponry.arrays import Floats
from couponry.method.ladder import Ladder
from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry_training.models.margins import at_own_price, conversions, interpolation, nearest
from couponry_training.models.rows import Rows

_FLOORS = (0.4, 0.6, 0.8)  # of the way up the ladder: the real floor is not known when training


class DecisionValue:
    """Doubly robust estimates of revenue, with a miss of the floor charged at its shadow price.

    `reference` is the margins, at `grid`, of the model that supplies the baseline and λ.
    """

    def __init__(self, reference: Floats, grid: Floats, ladder: Ladder, rows: Rows) -> None:
        prices = np.array(ladder.prices)
        self._onto_ladder = interpolation(grid, prices)
        self._rules = [Rule(ladder, prices[0] + share * np.ptp(prices)) for share in _FLOORS]
        curves = self._curves(reference)
        self._worths = [prices + solve(curves, r).lam * (prices - r.floor) for r in self._rules]

        places = nearest(prices, rows.prices)
        inverse_chances = rows.weights * len(rows) / np.bincount(places, rows.weights)[places]
        surprises = rows.purchased - conversions(at_own_price(reference, grid, rows.prices))
        curves[np.arange(len(rows)), places] += inverse_chances * surprises
        self._purchases = curves

    def per_row(self, margins: Floats) -> Floats:
        """Each row's estimate, averaged over the floors. Their mean is revenue per customer."""
        curves, rows = self._curves(margins), np.arange(len(margins))
        total = np.zeros(len(margins))
        for rule, worth in zip(self._rules, self._worths, strict=True):
            choices = solve(curves, rule).choices
            total += self._purchases[rows, choices] * worth[choices]
        return total / len(self._rules)

    def _curves(self, margins: Floats) -> Floats:
        """The graph's projection, in NumPy."""
        raw = conversions(margins @ self._onto_ladder)
        width = raw.shape[1]
        greatest_means = [
            (raw[:, start:].cumsum(axis=1) / np.arange(1, width - start + 1)).max(axis=1)
            for start in range(width)
        ]
        return np.minimum.accumulate(np.clip(greatest_means, 0, 1)).T.copy()
