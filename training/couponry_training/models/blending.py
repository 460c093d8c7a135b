"""Blends of models, weighted to fit held-out purchases.

A customer's curve has a height (its mean margin over the logged prices) and a shape (the rest).
Log loss is dominated by the height and decisions by the shape, so each has its own weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from couponry.arrays import Floats
from couponry_training.models.margins import at_own_price, nearest
from couponry_training.models.rows import Rows

_PULL = 30.0  # toward the usual weights, in units of log-likelihood
_PLENTY = 1000  # purchases, past which the pull fades
_NEGLIGIBLE = 0.08  # a model with less weight is not worth its trees


@dataclass(frozen=True)
class Blend:
    heights: dict[str, float]
    shapes: dict[str, float]
    misfit: float
    """The negative log-likelihood of the rows that set the weights."""
    averaging: Floats
    """How much each price counts toward a height."""

    def matrices(self) -> dict[str, Floats]:
        """What to multiply each model's margins by. Models with no weight are left out."""
        to_height = np.outer(self.averaging, np.ones(len(self.averaging)))
        to_shape = np.eye(len(to_height)) - to_height
        return {
            name: self.heights.get(name, 0) * to_height + self.shapes.get(name, 0) * to_shape
            for name in self.heights | self.shapes
        }


def blend(
    margins: Mapping[str, Floats],
    heights: Mapping[str, float],
    shapes: Mapping[str, float],
    grid: Floats,
    rows: Rows,
) -> Blend:
    """Weigh models' heights and shapes, given their `margins` on `rows`.

    `heights` and `shapes` name the models, and give the proportions to fall back on when the rows
    say little.
    """
    averaging = np.bincount(nearest(grid, rows.prices), minlength=len(grid)) / len(rows)
    height = {name: table @ averaging for name, table in margins.items()}
    parts = np.array(
        [height[name] for name in heights]
        + [at_own_price(margins[name], grid, rows.prices) - height[name] for name in shapes]
    )
    usual = np.concatenate([_proportions(group) for group in (heights, shapes)])
    evidence = rows.weights * rows.weights.sum() / (rows.weights**2).sum()
    rarer = min(evidence @ rows.purchased, evidence @ (1 - rows.purchased))
    pull = _PULL * min(_PLENTY / rarer, 1)

    def misfit(weights: Floats) -> float:
        blended = weights @ parts
        return float(evidence @ (np.logaddexp(0, blended) - rows.purchased * blended))

    def loss(weights: Floats) -> tuple[float, Floats]:
        errors, away = evidence * (expit(weights @ parts) - rows.purchased), weights - usual
        return misfit(weights) + pull * away @ away / 2, parts @ errors + pull * away

    weights = minimize(loss, usual, jac=True, bounds=[(0, 2)] * len(usual)).x
    fitted = Blend(
        dict(zip(heights, weights[: len(heights)].tolist(), strict=True)),
        dict(zip(shapes, weights[len(heights) :].tolist(), strict=True)),
        misfit(weights),
        averaging,
    )
    kept = _worth_keeping(heights, fitted.heights), _worth_keeping(shapes, fitted.shapes)
    return fitted if kept == (heights, shapes) else blend(margins, *kept, grid, rows)


def _proportions(shares: Mapping[str, float]) -> Floats:
    padded = np.array(list(shares.values())) + 1e-9  # all zero means all equal
    proportions: Floats = padded / padded.sum()
    return proportions


def _worth_keeping(shares: Mapping[str, float], weights: Mapping[str, float]) -> dict[str, float]:
    least = min(_NEGLIGIBLE, max(weights.values()))
    return {name: share for name, share in shares.items() if weights[name] >= least}
