"""The isotonic table from a model's score to the conversion seen on held-out rows."""

from dataclasses import dataclass

import numpy as np
from sklearn.isotonic import IsotonicRegression

from couponry.arrays import Floats, Ints
from couponry_training.models.margins import LEAST, log_losses

_MAX_KNOTS, _PURCHASES_PER_KNOT = 16, 50
_FOLDS = 5
_STEEPEST = 20  # a steeper table magnifies float32 rounding past what the parity check allows


@dataclass(frozen=True)
class Calibration:
    """Knots from (0, 0) to (1, 1) that rise strictly: a flat step would erase price response."""

    scores: Floats
    conversions: Floats

    def apply(self, scores: Floats) -> Floats:
        table = IsotonicRegression().fit(self.scores, self.conversions)
        chances: Floats = table.predict(scores.ravel()).reshape(scores.shape)
        return np.clip(chances, LEAST, 1 - LEAST)


def calibrate(scores: Floats, purchased: Floats, weights: Floats) -> Calibration | None:
    """Return a table only if it lowers cross-validated log loss by two standard errors."""
    gains = log_losses(scores, purchased)
    folds = np.arange(len(scores)) % _FOLDS
    for fold in range(min(_FOLDS, len(scores))):
        out = folds == fold
        table = _fit(scores[~out], purchased[~out], weights[~out])
        gains[out] -= log_losses(table.apply(scores[out]), purchased[out])
    gains *= weights
    helps = gains.mean() > 2 * gains.std() / np.sqrt(len(gains))
    return _fit(scores, purchased, weights) if helps else None


def _fit(scores: Floats, purchased: Floats, weights: Floats) -> Calibration:
    count = int(np.clip(purchased.sum() // _PURCHASES_PER_KNOT, 1, _MAX_KNOTS))
    bins = np.searchsorted(np.quantile(scores, np.linspace(0, 1, count + 1)[1:-1]), scores)

    def means(values: Floats, groups: Floats | Ints) -> tuple[Floats, Ints]:
        """Each group's weighted mean, and each row's group."""
        places = np.unique(groups, return_inverse=True)[1]
        return np.bincount(places, values * weights) / np.bincount(places, weights), places

    centres, places = means(scores, bins)
    steps = IsotonicRegression().fit_transform(centres[places], purchased, sample_weight=weights)
    knots = [(0.0, 0.0)]
    for score, conversion in zip(means(scores, steps)[0], np.unique(steps), strict=True):
        reachable = 0 < conversion - knots[-1][1] < _STEEPEST * (score - knots[-1][0])
        if reachable and 0 < 1 - conversion < _STEEPEST * (1 - score):
            knots.append((score, conversion))
    return Calibration(*np.array([*knots, (1.0, 1.0)]).T)
