"""Blends of models, weighted to fit purchases that none of them saw.

A customer's curve has a height (its mean margin over the logged offers) and a shape (the rest).
Log loss is dominated by the height and decisions by the shape, so each has its own weights. Both
are taken as departures from the average customer's, whose curve is fitted afresh.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit

from couponry.arrays import Floats
from couponry_training.models.regression import misfit, regress
from couponry_training.models.rows import Rows

_SWAP, _SCALE = 0.2, 0.4  # prior spreads: of weight moved between models, and of the total weight
_COUPLING = 0.3  # the prior spread of the share by which a unit of height scales the shared shape
_NEGLIGIBLE = 0.08  # a model with less of the weight is not worth its time in serving
_EVIDENCE = 0.5  # log-likelihood that personal shapes must add before they are used
_SURE = 3.0  # and before they are more than a guess


@dataclass(frozen=True)
class Blend:
    heights: dict[str, float]
    shapes: dict[str, float]
    shared: Floats
    to_height: Floats
    evidence: float
    """The log-likelihood that personal shapes added."""
    coupling: Floats
    """The shape that comes with each unit of height: likely buyers often have less to gain."""

    @property
    def responses_differ(self) -> bool:
        return self.evidence > _SURE

    def matrices(self) -> dict[str, Floats]:
        """What to multiply each model's coefficients by. Models with no weight are left out."""
        to_shape = np.eye(len(self.to_height)) - self.to_height
        to_height = self.to_height + np.outer(self.to_height[:, 0], self.coupling)
        return {
            name: self.heights.get(name, 0) * to_height + self.shapes.get(name, 0) * to_shape
            for name in self.heights | self.shapes
        }

    def personal(self, tables: Mapping[str, Floats]) -> Floats:
        """Each customer's departure from the shared curve."""
        nothing = 0 * next(iter(tables.values()))
        return sum((tables[name] @ matrix for name, matrix in self.matrices().items()), nothing)


class _Fit(NamedTuple):
    heights: dict[str, float]
    shapes: dict[str, float]
    shared: Floats
    margins: Floats


def blend(tables: Mapping[str, Floats], usual: Mapping[str, float], rows: Rows) -> Blend:
    """Weigh models, given their centred coefficients on `rows`.

    `usual` gives the proportions to fall back on when the rows say little.
    """
    grid = rows.grid
    averaging = rows.weights @ rows.design / max(rows.weights.sum(), 1e-9)
    height = {name: table @ averaging for name, table in tables.items()}
    shape = {name: rows.own(table) - height[name] for name, table in tables.items()}

    def fitted(heights: list[str], shapes: list[str]) -> _Fit:
        columns = [height[name] for name in heights] + [shape[name] for name in shapes]
        design = np.column_stack([rows.design, *columns])
        shares = [np.array([usual[name] for name in group]) for group in (heights, shapes)]
        shares = [each / each.sum() for each in shares if len(each)]
        prior = np.concatenate([grid.flat * logit(rows.rate), *shares])
        penalty = block_diag(grid.roughness, *map(_penalty, shares))
        values = regress(design, rows, np.zeros(len(rows)), prior, penalty, grid.width)
        weights = values[grid.width :].tolist()
        return _Fit(
            dict(zip(heights, weights, strict=False)),
            dict(zip(shapes, weights[len(heights) :], strict=True)),
            values[: grid.width],
            design @ values,
        )

    best = fitted(list(usual), list(usual))
    heights, shapes = _worth_keeping(best.heights), _worth_keeping(best.shapes)
    if len(heights) + len(shapes) < 2 * len(usual):
        best = fitted(heights, shapes)
    alike = fitted(heights, [])
    evidence = misfit(alike.margins, rows) - misfit(best.margins, rows)
    to_height = np.outer(averaging, grid.flat)
    if evidence <= _EVIDENCE:
        return Blend(alike.heights, {}, alike.shared, to_height, evidence, 0 * grid.flat)
    mean_shape = best.shared - best.shared @ to_height
    tall = sum(weight * height[name] for name, weight in best.heights.items())
    column = (tall * rows.along(mean_shape))[:, None]
    [scale] = regress(column, rows, best.margins, np.zeros(1), np.eye(1) / _COUPLING**2, 1)
    return Blend(best.heights, best.shapes, best.shared, to_height, evidence, scale * mean_shape)


def _penalty(shares: Floats) -> Floats:
    moved = np.eye(len(shares)) - 1 / len(shares)
    return np.linalg.inv(_SWAP**2 * moved + _SCALE**2 * np.outer(shares, shares))


def _worth_keeping(weights: Mapping[str, float]) -> list[str]:
    least = _NEGLIGIBLE * sum(weights.values())
    return [name for name, weight in weights.items() if weight > least]
