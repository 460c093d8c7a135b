"""Blends of models, weighted to fit held-out purchases.

A customer's curve has a height (its mean margin) and a shape (the rest). Log loss is dominated by
the height and decisions by the shape, so each model gets one weight for each.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from couponry.arrays import Floats
from couponry_training.models.margins import at_own_price
from couponry_training.models.rows import Rows

_PULL = 5.0  # toward equal weights, in units of log-likelihood
_NEGLIGIBLE = 0.05  # a model with less weight is not worth its trees


@dataclass(frozen=True)
class Blend:
    heights: dict[str, float]
    shapes: dict[str, float]
    misfit: float
    """The negative log-likelihood of the rows that set the weights."""

    def matrices(self, width: int) -> dict[str, Floats]:
        """What to multiply each model's margins by. Models with no weight are left out."""
        mean = np.full((width, width), 1 / width)
        return {
            name: self.heights.get(name, 0) * mean
            + self.shapes.get(name, 0) * (np.eye(width) - mean)
            for name in self.heights | self.shapes
        }


def blend(
    margins: Mapping[str, Floats], heights: list[str], shapes: list[str], grid: Floats, rows: Rows
) -> Blend:
    """Weigh the heights and the shapes of the named models, given their `margins` on `rows`."""
    height = {name: table.mean(axis=1) for name, table in margins.items()}
    parts = np.array(
        [height[name] for name in heights]
        + [at_own_price(margins[name], grid, rows.prices) - height[name] for name in shapes]
    )
    equal = np.array([1 / len(group) for group in (heights, shapes) for _ in group])
    evidence = rows.weights * rows.weights.sum() / (rows.weights**2).sum()

    def misfit(weights: Floats) -> float:
        blended = weights @ parts
        return float(evidence @ (np.logaddexp(0, blended) - rows.purchased * blended))

    def loss(weights: Floats) -> tuple[float, Floats]:
        errors, away = evidence * (expit(weights @ parts) - rows.purchased), weights - equal
        return misfit(weights) + _PULL * away @ away / 2, parts @ errors + _PULL * away

    weights = minimize(loss, equal, jac=True, bounds=[(0, 2)] * len(equal)).x
    groups = np.split(weights, [len(heights)])
    kept = [
        {
            name: float(w)
            for name, w in zip(names, group, strict=True)
            if w >= min(_NEGLIGIBLE, group.max())
        }
        for names, group in zip((heights, shapes), groups, strict=True)
    ]
    if len(kept[0]) + len(kept[1]) < len(weights):
        return blend(margins, list(kept[0]), list(kept[1]), grid, rows)
    return Blend(kept[0], kept[1], misfit(weights))
