"""How well a model predicts rows that neither fitted nor chose it."""

from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from couponry.arrays import Floats
from couponry.method.ladder import Ladder
from couponry.method.money import label
from couponry_training.models.margins import log_losses, nearest
from couponry_training.models.rows import Rows

_ROUNDING = 1e-6


def measure(chances: Floats, raw_curves: Floats, rows: Rows, ladder: Ladder) -> dict[str, Any]:
    """`chances` is each row's predicted conversion at its logged price."""
    places = nearest(np.array(ladder.prices), rows.prices)
    predicted, seen = (np.bincount(places, v, len(ladder)) for v in (chances, rows.purchased))
    return {
        "auc": float(roc_auc_score(rows.purchased, chances)),
        "log_loss": float(log_losses(chances, rows.purchased).mean()),
        "pcoc": float(predicted.sum() / seen.sum()),
        "pcoc_by_price": {
            label(price): float(expected / count) if count else None
            for price, expected, count in zip(ladder.prices, predicted, seen, strict=True)
        },
        "non_monotone_share": float((np.diff(raw_curves) > _ROUNDING).any(axis=1).mean()),
    }
