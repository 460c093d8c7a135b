"""The isotonic table from a model's score to the conversion seen on held-out rows."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from couponry.arrays import Floats, Ints
from couponry_training.models.margins import LEAST, log_losses
from couponry_training.models.rows import Rows

_MAX_KNOTS, _PURCHASES_PER_KNOT = 16, 50
_STEEPEST = 20  # a steeper table magnifies float32 rounding past what the parity check allows


@dataclass(frozen=True)
class Calibration:
    """Knots from (0, 0) to (1, 1) that rise strictly: a flat step would erase price response."""

    scores: Floats
    conversions: Floats

    def apply(self, scores: Floats) -> Floats:
        return np.clip(np.interp(scores, self.scores, self.conversions), LEAST, 1 - LEAST)


def calibrate(scores: Floats, rows: Rows, groups: Ints) -> Calibration | None:
    """Return a table only if it lowers log loss, across `groups`, by two standard errors."""
    crossed = scores.copy()
    for group in np.unique(groups) if np.ptp(groups) else ():
        out = groups == group
        table = _fit(scores[~out], rows.outcomes[~out], rows.weights[~out])
        crossed[out] = table.apply(scores[out])
    gains = rows.weights * (log_losses(scores, rows.outcomes) - log_losses(crossed, rows.outcomes))
    helps = gains.mean() > 2 * gains.std() / np.sqrt(len(gains))
    return _fit(scores, rows.outcomes, rows.weights) if helps else None


def _fit(scores: Floats, purchased: Floats, weights: Floats) -> Calibration:
    count = int(np.clip(purchased.sum() // _PURCHASES_PER_KNOT, 1, _MAX_KNOTS))
    bins = np.searchsorted(np.quantile(scores, np.linspace(0, 1, count + 1)[1:-1]), scores)
    sizes, scored, bought = (np.bincount(bins, v * weights) for v in (1, scores, purchased))
    sizes, scored, bought = (sums[sizes > 0] for sums in (sizes, scored, bought))
    starts = isotonic_regression(bought / sizes, weights=sizes).blocks[:-1]
    sizes, scored, bought = (np.add.reduceat(sums, starts) for sums in (sizes, scored, bought))
    knots = [(0.0, 0.0)]
    for score, conversion in zip(scored / sizes, bought / sizes, strict=True):
        reachable = 0 < conversion - knots[-1][1] < _STEEPEST * (score - knots[-1][0])
        if reachable and 0 < 1 - conversion < _STEEPEST * (1 - score):
            knots.append((score, conversion))
    return Calibration(*np.array([*knots, (1.0, 1.0)]).T)
