"""The purchases and refunds of a simulated day, on their way to the ledger."""

import numpy as np

from couponry.arrays import Floats, Ints
from couponry.method.ladder import Ladder
from couponry.method.money import MICROS, label
from couponry_controller.totals import Totals
from couponry_evaluation.simulation.scenario import Period
from couponry_evaluation.simulation.world import Crowd

_DRAIN_SECONDS = 600.0
_PURCHASES, _HALVED, _RETURNED, _WAITED = range(4)


class PurchaseFeed:
    def __init__(self, crowd: Crowd, ladder: Ladder, ticks: Floats, gaps: list[Period]) -> None:
        """Nothing is reported during `gaps`."""
        self._crowd, self._ladder = crowd, ladder
        bought = crowd.times + crowd.delays
        arrives, refund_arrives = _held(bought, gaps), _held(bought + crowd.refund_delays, gaps)
        self._waits = arrives - crowd.times
        self._arrives, self._refund_arrives, self._ticks = arrives, refund_arrives, ticks
        # What reaches the ledger just before each tick; the last row is after the day.
        self._coming = np.zeros((len(ticks) + 1, 4, len(ladder)))
        self._recorded = np.zeros((4, len(ladder)))
        self._read = 0

    def offer(self, first: int, places: Ints) -> None:
        """Offer these prices to the customers from `first` on."""
        crowd, rows = self._crowd, np.arange(first, first + len(places))
        buys = crowd.luck[first : first + len(places)] < crowd.chances[rows, places]
        rows, places = rows[buys], places[buys]
        ticks = self._ticks.searchsorted(self._arrives[rows], "right")
        np.add.at(self._coming[:, _PURCHASES], (ticks, places), 1.0)
        np.add.at(self._coming[:, _WAITED], (ticks, places), self._waits[rows])
        refunded = crowd.refunded[rows]
        if refunded.any():
            ticks = self._ticks.searchsorted(self._refund_arrives[rows], "right")
            np.add.at(self._coming[:, _HALVED], (ticks, places), refunded == 0.5)
            np.add.at(self._coming[:, _RETURNED], (ticks, places), refunded == 1)

    def totals(self, tick: int) -> dict[str, Totals]:
        """What the ledger holds at a tick. Ticks are asked for in order."""
        self._recorded += self._coming[self._read : tick + 1].sum(axis=0)
        self._read = tick + 1
        top, totals = self._ladder.micros[-1], {}
        for price, column in zip(self._ladder.micros, self._recorded.T.tolist(), strict=True):
            made, halved, returned, waited = column
            kept = int(made - returned)
            revenue = kept * price - int(halved) * (price // 2)
            totals[label(price / MICROS)] = Totals(
                kept, revenue, kept * (top - price), int(returned), waited, kept * price - revenue
            )
        return totals


def _held(times: Floats, gaps: list[Period]) -> Floats:
    for gap in gaps:
        drained = gap.end + _DRAIN_SECONDS
        queued = gap.end + (times - gap.start) * (_DRAIN_SECONDS / (drained - gap.start))
        times = np.where((times >= gap.start) & (times < drained), queued, times)
    return times
