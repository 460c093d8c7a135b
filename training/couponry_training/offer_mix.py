"""The mix of offers in each period of a log.

If the mix changed while demand did, a pooled log credits the offers with the season. Within a
period the offers are still random, so its shares are the propensities that the log did not record.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, xlogy

from couponry.arrays import Floats, Ints

_MOST_PERIODS = 400
_FALSE_ALARMS = 1e-3  # the chance of finding a change in a steady mix


@dataclass(frozen=True)
class OfferMix:
    starts: Floats
    """The first day of each period after the first."""
    counts: Floats
    """Offers by period and place. Rows with no date have the last period, which may be empty."""

    @classmethod
    def of(cls, days: Floats, places: Ints, width: int) -> "OfferMix":
        """Cut the days wherever the mix differs by more than chance. `width` counts the places."""
        dated = days[~np.isnan(days)]
        edges = np.unique(dated)
        if len(edges) > _MOST_PERIODS:
            edges = np.unique(np.quantile(dated, np.linspace(0, 1, _MOST_PERIODS), method="lower"))
        starts = edges[1:][_cuts(_counts(edges[1:], days, places, width)[:-1])]
        return cls(starts, _counts(starts, days, places, width))

    @property
    def drifts(self) -> bool:
        return len(self.starts) > 0

    def periods(self, days: Floats) -> Ints:
        return _periods(self.starts, days)

    def propensities(self, days: Floats, places: Ints) -> Floats:
        """Each row's offer's share of its period."""
        counts, periods = np.maximum(self.counts, 1e-9), self.periods(days)
        shares: Floats = (counts / counts.sum(axis=1, keepdims=True))[periods, places]
        return shares

    @property
    def coverage(self) -> Floats:
        """For each place, the share of rows in periods when it was on offer at all."""
        sizes = self.counts.sum(axis=1)
        shares: Floats = sizes @ (self.counts > 0) / sizes.sum()
        return shares


def _periods(starts: Floats, days: Floats) -> Ints:
    return np.where(np.isnan(days), len(starts) + 1, np.searchsorted(starts, days, side="right"))


def _counts(starts: Floats, days: Floats, places: Ints, width: int) -> Floats:
    cells = _periods(starts, days) * width + places
    return np.bincount(cells, minlength=(len(starts) + 2) * width).reshape(-1, width) * 1.0


def _cuts(counts: Floats) -> Ints:
    """The days after which a period ends: the likeliest division, at a price for each period.

    The search is exact, since splitting in halves would miss a mix that alternates by weekday.
    """
    size, width = counts.shape
    price = chdtri(max(width - 1, 1), _FALSE_ALARMS / size) / 2
    totals = np.vstack([np.zeros(width), counts.cumsum(axis=0)])
    best, first = np.zeros(size + 1), np.zeros(size + 1, np.intp)
    for end in range(1, size + 1):
        runs = totals[end] - totals[:end]
        sizes = runs.sum(axis=1)
        fits = best[:end] + xlogy(runs, runs).sum(axis=1) - xlogy(sizes, sizes) - price
        first[end], best[end] = fits.argmax(), fits.max()
    cuts = []
    while size := int(first[size]):
        cuts.append(size - 1)
    return np.array(cuts[::-1], np.intp)
