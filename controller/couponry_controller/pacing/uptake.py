"""An arm's offers set against its purchases: what is still open, and how wrong the model is."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from couponry.arrays import Floats
from couponry.method.ladder import Ladder
from couponry.method.money import MICROS
from couponry_controller.pacing.inputs import Traffic
from couponry_controller.pacing.stored import Array
from couponry_controller.totals import DayTotals, Totals

_UNMODELLED_CONVERSION = 0.1  # the first guess for an arm with no model
_LEVEL_EVIDENCE = 10.0  # purchases that weigh as much as the prior on overall conversion
_PRICE_EVIDENCE = 100.0  # the same, for how one price differs from the rest
_LARGEST_CORRECTION = 5.0
_DELAY_MEMORY = 1 / 48
_SUMMARY_LAG_TICKS = 2
_REFUND_MEMORY = 1 / 12
_BACKLOG_SILENCE = 1 / 48


def corrected(prior: Floats, observed: Floats, predicted: Floats) -> Floats:
    """Observed over predicted purchases per price, drawn towards `prior` where they are few."""
    due = predicted * prior
    level = (observed.sum() + _LEVEL_EVIDENCE) / (due.sum() + _LEVEL_EVIDENCE)
    by_price = (observed + _PRICE_EVIDENCE) / (due * level + _PRICE_EVIDENCE)
    ratios: Floats = prior * level * np.minimum(by_price, _LARGEST_CORRECTION)
    return ratios


@dataclass
class Feed:
    """A city's purchase reports. Times are shares of the day."""

    reported_at: float
    delay: float = 0.0
    """The recent mean time from offer to report."""
    weight: float = 0.0
    reports: int = 0
    waited: float = 0.0
    revenue_micros: int = 0
    quiet_ticks: int = 0

    @property
    def just_reported(self) -> bool:
        """Whether summaries of offers whose purchases are already in may still be arriving."""
        return self.reports > 0 and self.quiet_ticks <= _SUMMARY_LAG_TICKS

    def advance(self, time: float, totals: DayTotals, day_seconds: float) -> float | None:
        """Return the time since the report before, or None if nothing new has been reported."""
        cells = [cell for by_price in totals.values() for cell in by_price.values()]
        reports = sum(cell.purchases + cell.fully_refunded for cell in cells)
        revenue = sum(cell.revenue_micros for cell in cells)
        if (reports, revenue) == (self.reports, self.revenue_micros):
            self.quiet_ticks += 1
            return None
        waited = sum(cell.delay_seconds for cell in cells) / day_seconds
        silence, new = time - self.reported_at, reports - self.reports
        # The backlog that ends a long silence says nothing about the usual delay.
        if new > 0 and silence < _BACKLOG_SILENCE:
            self.weight = self.weight * math.exp(-silence / _DELAY_MEMORY) + new
            self.delay += (max(waited - self.waited, 0.0) - new * self.delay) / self.weight
        self.reported_at, self.reports, self.quiet_ticks = time, reports, 0
        self.waited, self.revenue_micros = waited, revenue
        return silence


@dataclass
class Sales:
    """Arrays have an entry per price. `expected`, `fresh`, `open` and `due` are the model's."""

    prior: Array
    ratios: Array
    """Purchases, net of refunds, for each one that the model predicts."""
    expected: Array
    fresh: Array
    """Of offers made since the last report."""
    open: Array
    """Of earlier offers whose purchases may not have been reported yet."""
    due: Array
    seen: Array
    """The purchases to compare with `due`."""
    counted: Array
    """Purchases as of the last report."""
    offers: float = 0.0
    kept: float = 1.0
    """The share of the offered price that partial refunds leave."""
    refunded: float = 0.0
    """Money returned by partial refunds."""
    refunded_lately: float = 0.0

    @classmethod
    def start(cls, prior: Floats, ladder: Ladder, by_price: dict[str, Totals]) -> Self:
        expected, fresh, still_open, due, seen = np.zeros((5, len(ladder)))
        return cls(prior, prior, expected, fresh, still_open, due, seen, _counts(ladder, by_price))

    def offer(self, offers: float, traffic: Traffic) -> None:
        modelled = len(traffic.curves) or traffic.expected.any()
        expected = traffic.expected if modelled else traffic.offers * _UNMODELLED_CONVERSION
        self.offers += offers
        self.expected += expected
        self.fresh += expected

    def report(
        self, ladder: Ladder, by_price: dict[str, Totals], waits: float, comparable: bool
    ) -> Floats:
        """Take in a report, `waits` mean delays after the one before. Return its purchases.

        Delays are taken to be exponential. `comparable` is false when some of these purchases
        may come from offers that were never observed.
        """
        still_open = self.open * math.exp(-waits)
        still_open += self.fresh * (-math.expm1(-waits) / waits if waits else 1.0)
        counts = _counts(ladder, by_price)
        new = counts - self.counted
        if comparable:
            self.due += self.open + self.fresh - still_open
            self.seen = np.maximum(self.seen + new, 0.0)
            self.ratios = corrected(self.prior, self.seen, self.due)
        self.open, self.fresh, self.counted = still_open, np.zeros(len(ladder)), counts
        return new

    def report_refunds(self, ladder: Ladder, by_price: dict[str, Totals], silence: float) -> None:
        refunded = sum(cell.refunded_micros for cell in by_price.values()) / MICROS
        offered = refunded + sum(cell.revenue_micros for cell in by_price.values()) / MICROS
        self.kept = 1 - refunded / (offered + _PRICE_EVIDENCE * ladder.list_price)
        self.refunded_lately *= math.exp(-silence / _REFUND_MEMORY)
        self.refunded_lately += max(refunded - self.refunded, 0.0)
        self.refunded = refunded

    def awaited(self) -> Floats:
        """Purchases still to be reported for the offers made so far."""
        return (self.open + self.fresh) * self.ratios

    def awaited_after(self, ladder: Ladder, by_price: dict[str, Totals]) -> Floats:
        """`awaited`, less what totals newer than the last report already hold."""
        arrived = np.maximum(_counts(ladder, by_price) - self.counted, 0.0)
        return np.maximum(self.awaited() - arrived, 0.0)

    def per_customer(self) -> Floats:
        return self.expected * self.ratios / max(self.offers, 1.0)


def _counts(ladder: Ladder, by_price: dict[str, Totals]) -> Floats:
    return np.array([by_price[m].purchases if m in by_price else 0 for m in ladder.names], float)
