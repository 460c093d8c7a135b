"""Finds the stretches in which offers were made and their purchases never reached the ledger.

A gap is a run of offers that is far likelier with almost no purchases than with a slow hour's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import polars as pl
from scipy.special import gammaincinv

from couponry.arrays import Bools, Floats

_SLOW_HOUR, _IN_A_GAP = 1 / 3, 1 / 100  # shares of the usual rate of purchases
_FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Gap:
    start: float
    end: float
    """The times of its first and last offer, in Unix seconds."""
    reports: int
    expected: float
    """The purchases that were reported, and that would have been at the usual rate."""

    def __str__(self) -> str:
        start, end = (datetime.fromtimestamp(at, UTC) for at in (self.start, self.end))
        return (
            f"from {start:%Y-%m-%d %H:%M:%S} to {end:%Y-%m-%d %H:%M:%S} UTC, offers led to "
            f"{self.reports:,} reported purchases, where about {self.expected:,.0f} are usual"
        )


def find_gaps(counts: pl.DataFrame, predicted: float = 0.0) -> list[Gap]:
    """From rows of a short `moment`, its offers' `start` and `end`, `customers` and `reports`.

    The usual rate is that of the other moments. The rate that a model `predicted` bounds it from
    below, so that a feed which never worked is a gap too.
    """
    sums = pl.col("start").min(), pl.col("end").max(), pl.col("customers", "reports").sum()
    moments = counts.group_by("moment").agg(*sums).sort("moment")
    customers, reports = (moments[name].to_numpy() * 1.0 for name in ("customers", "reports"))

    def usual(rows: Bools, chance: float = 0.5) -> float:
        """A rate that the true one falls short of with this chance."""
        seen = gammaincinv(reports[rows].sum() + 1e-9, chance) / max(customers[rows].sum(), 1)
        return max(float(seen), predicted / 2)

    def log_odds(rate: float) -> Floats:
        odds: Floats = (_SLOW_HOUR - _IN_A_GAP) * rate * customers
        return odds - reports * math.log(_SLOW_HOUR / _IN_A_GAP)

    outside, runs = np.ones(len(moments), bool), []
    while outside.any():
        odds = log_odds(usual(outside))
        total = np.r_[0, np.where(outside, odds, -np.abs(odds).sum()).cumsum()]
        end = int((total - np.minimum.accumulate(total)).argmax())
        run, rest = slice(int(total[: end + 1].argmin()), end), outside.copy()
        rest[run] = False
        if log_odds(usual(rest, 0.05))[run].sum() < math.log((reports.sum() + 1) / _FALSE_ALARM):
            break
        outside = rest
        runs.append(run)
    return [
        Gap(
            moments["start"][run.start],
            moments["end"][run.stop - 1],
            int(reports[run].sum()),
            float(usual(outside) * customers[run].sum()),
        )
        for run in sorted(runs, key=lambda run: run.start)
    ]


def in_gaps(gaps: Sequence[Gap]) -> pl.Expr:
    times = pl.col("offered_at")
    return pl.any_horizontal(times.is_null(), *(times.is_between(g.start, g.end) for g in gaps))
