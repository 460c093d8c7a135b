"""How a crowd responds to the shadow cost.

A response is a table with a row for each of a fixed set of costs and a column for each price. It
holds the purchases that the model predicts per customer, and is linear between rows. Any limit is
then met by one matrix product and one look-up, whatever the size of the crowd.
"""

import numpy as np

from couponry.arrays import Floats
from couponry.method.rule import Rule

LOWEST_COST = -100.0  # in list prices; stands for the conversions objective's minus infinity
_QUANTILES = 64
_CELLS = 100_000  # price pairs worked on at once


class CostGrid:
    """Costs that lie densest where a bundle's customers change price."""

    def __init__(self, rule: Rule, curves: Floats) -> None:
        self._prices, self._spread = rule.prices, rule.spread
        self.block = max(_CELLS // len(self._prices) ** 2, 1)
        top = rule.ladder.list_price
        switches = self._switches(curves[:: max(len(curves) // self.block, 1)].T)
        switches = np.sort(switches[(switches > LOWEST_COST * top) & (switches < top)])
        # Equal curves switch together, over a band one spread wide: give it a row at each end.
        values, counts = np.unique(switches, return_counts=True)
        blocks = values[counts > max(len(switches) / (2 * _QUANTILES), 1)]
        quantiles = switches[:: len(switches) // _QUANTILES + 1]
        coarse = top * np.r_[LOWEST_COST, -30, -10, -3, -1, -0.5, np.linspace(0, 1, 17)]
        self.costs: Floats = np.unique(np.r_[coarse, quantiles, blocks, blocks - self._spread])

    def response(self, curves: Floats) -> Floats:
        """The response of a crowd. Of a very large one, evenly spaced rows stand for the rest."""
        curves = curves[:: len(curves) // (32 * self.block) + 1]
        width, height = len(self._prices), len(self.costs) + 1
        columns = np.arange(width)[:, None] * height
        changes = np.zeros(width * height)
        for start in range(0, len(curves), self.block):
            chances = curves[start : start + self.block].T
            rows = np.searchsorted(self.costs, self._switches(chances) - self._spread / 2)
            changes[0] += chances[0].sum(dtype=np.float64)
            changes += np.bincount((rows + columns[1:]).ravel(), chances[1:].ravel(), len(changes))
            changes -= np.bincount(
                (rows + columns[:-1]).ravel(), chances[:-1].ravel(), len(changes)
            )
        table = changes.reshape(width, height).cumsum(axis=1)[:, :-1].T / len(curves)
        return np.ascontiguousarray(np.maximum(table, 0.0))

    def at(self, response: Floats, cost: float) -> Floats:
        """Purchases per customer at each price."""
        row = min(max(int(self.costs.searchsorted(cost)), 1), len(self.costs) - 1)
        share = (cost - self.costs[row - 1]) / (self.costs[row] - self.costs[row - 1])
        purchases: Floats = response[row - 1] + share * (response[row] - response[row - 1])
        return purchases

    def cheapest(self, values: Floats, target: float, low: float, high: float) -> float:
        """The least cost from `low` to `high` whose value reaches `target`; `high` if none does.

        `values` has an entry per cost of the grid.
        """
        first = max(int(self.costs.searchsorted(low, "right")) - 1, 0)
        row = first + int((values[first:] >= target).argmax())
        if values[row] < target:
            return high
        if row == first:
            return low
        share = (target - values[row - 1]) / (values[row] - values[row - 1])
        cost = float(self.costs[row - 1] + share * (self.costs[row] - self.costs[row - 1]))
        return min(max(cost, low), high)

    def _switches(self, chances: Floats) -> Floats:
        """For each price but the top and each customer, the cost from which a higher one is best.

        That is the least cost at which some higher price beats this one and all below it.
        """
        chances = np.ascontiguousarray(chances, dtype=np.float64)
        revenues = chances * self._prices[:, None]
        beats_all = np.full(chances.shape, -np.inf)
        switches = np.empty((len(chances) - 1, chances.shape[1]))
        for place in range(len(switches)):
            above = slice(place + 1, None)
            lost = chances[place] - chances[above]
            ties = np.full(lost.shape, -np.inf)
            np.divide(revenues[place] - revenues[above], lost, out=ties, where=lost > 0)
            np.maximum(beats_all[above], ties, out=beats_all[above])
            beats_all[above].min(axis=0, out=switches[place])
        return switches
