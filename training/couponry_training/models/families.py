"""The families of model that `train` fits."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from couponry.arrays import Floats
from couponry.formats.schema import Schema
from couponry_training.models.boosting import BINS, Task, Trainer
from couponry_training.models.categories import CategoryEffects
from couponry_training.models.forest import Forest
from couponry_training.models.margins import MarginModel, conversions, interpolation
from couponry_training.models.rows import Rows

UNPERSONALISED = "unpersonalised"
FAMILIES = (UNPERSONALISED, "level", "slope", "bend", "plain", "tilted", "monotone")

_STIFFNESS = 20.0  # the penalty on bends in the shared curve, in units of log-likelihood


class Families:
    """Fits each family when first asked. Most of them build on another.

    `sample` is rows that fit, or enough of them to fix the shared curve and category effects.
    """

    def __init__(
        self, trainer: Trainer, sample: Rows, schema: Schema, grid: Floats, seed: int
    ) -> None:
        self._trainer, self._sample, self._schema = trainer, sample, schema
        self._grid, self._seed = grid, seed

    def fit(self, family: str) -> MarginModel:
        model: MarginModel = getattr(self, family)
        return model

    @cached_property
    def unpersonalised(self) -> MarginModel:
        """One curve for everyone."""
        return self._with_shared_curve(MarginModel(self._grid, np.zeros(len(self._grid))))

    @cached_property
    def level(self) -> MarginModel:
        """That curve, moved up or down for each customer."""
        effects = self._category_effects(self.unpersonalised, np.ones(len(self._grid)))
        trees = self._boost("level", partial(_purchases, self.unpersonalised + effects))
        return self._with_shared_curve(effects + trees)

    @cached_property
    def slope(self) -> MarginModel:
        """Also tilted for each customer."""
        return self._reshaped("slope", self.level, degree=1)

    @cached_property
    def bend(self) -> MarginModel:
        """Also bent for each customer, which places a price at which interest drops."""
        return self._reshaped("bend", self.slope, degree=2) if len(self._grid) > 2 else self.slope

    @cached_property
    def plain(self) -> MarginModel:
        """The paper's model: the price is one more feature."""
        return self._boost_with_price("plain")

    @cached_property
    def tilted(self) -> MarginModel:
        """The paper's model, tilted for each customer to restore the response that it misses."""
        return self._reshaped("tilted", self.plain, degree=1)

    @cached_property
    def monotone(self) -> MarginModel:
        """The paper's model, with trees that never rise with price."""
        falling = (0,) * self._sample.width + (-1,)
        return self._boost_with_price("monotone", monotone_constraints=falling)

    def _boost_with_price(self, name: str, **settings: Any) -> MarginModel:
        overall = np.full(len(self._grid), logit(self._rate))
        start = MarginModel(self._grid, overall)
        return start + self._boost(name, partial(_purchases, start), with_price=True, **settings)

    def _reshaped(self, name: str, start: MarginModel, degree: int) -> MarginModel:
        """Add a polynomial in price, times trees fitted to what `start` leaves unexplained."""
        shape = _polynomial(self._grid, self._sample, degree)
        start += self._category_effects(start, shape)
        trees = self._boost(
            name,
            partial(_newton_step, start, shape),
            objective="reg:squarederror",
            base_score=0.0,
            max_depth=self._depth - 1,
            eta=0.06,
            min_child_weight=25,
            reg_lambda=50,
        )
        return start + trees @ np.diag(shape)

    def _category_effects(self, start: MarginModel, shape: Floats) -> MarginModel:
        rows, nothing = self._sample, MarginModel(self._grid, np.zeros(len(self._grid)))
        places = [self._schema.places[name] for name in self._schema.codes]
        if not places:
            return nothing
        step = _newton_step(start, shape, rows)
        columns = {place: rows.table[rows.places, place] for place in places}
        effects = CategoryEffects.fit(self._schema, columns, step["label"], step["weight"])
        return MarginModel.of(effects, self._grid) @ np.diag(shape) if effects.tables else nothing

    def _boost(
        self,
        name: str,
        targets: Callable[[Rows], dict[str, Floats]],
        with_price: bool = False,
        **changes: Any,
    ) -> MarginModel:
        settings = {
            "objective": "binary:logistic",
            "base_score": 0.5,
            "max_depth": self._depth,
            "eta": 0.1,
            "min_child_weight": 5,
            "reg_lambda": 10,
            "max_bin": BINS,
            "seed": self._seed,
        }
        booster = self._trainer.boost(Task(name, settings | changes, with_price, targets))
        columns = [*range(self._sample.width), *[None] * with_price]
        return MarginModel.of(Forest(booster, columns), self._grid)

    @cached_property
    def _rate(self) -> float:
        return float(np.average(self._sample.purchased, weights=self._sample.weights))

    @cached_property
    def _depth(self) -> int:
        """Deeper trees need more of the rarer outcome to pay."""
        evidence = self._trainer.count * min(self._rate, 1 - self._rate)
        return 3 + int(np.searchsorted([10_000, 100_000, 300_000], evidence))

    def _with_shared_curve(self, model: MarginModel) -> MarginModel:
        """Add the smooth curve, the same for everyone, that best completes `model`."""
        rows, grid = self._sample, self._grid
        known = _logged_margins(model, rows)
        prices, places = np.unique(rows.prices, return_inverse=True)
        spread = interpolation(grid, prices)
        gaps = np.maximum(np.diff(grid) / np.ptp(grid), 0.01)  # a smaller one stalls the optimiser
        slopes = np.diff(np.eye(len(grid)), axis=0) / gaps[:, None]
        bends = np.diff(slopes, axis=0) / 4
        penalty = _STIFFNESS * bends.T @ bends + 0.01 * np.eye(len(grid))

        def loss(offsets: Floats) -> tuple[float, Floats]:
            margins = known + (offsets @ spread)[places]
            misfit = rows.weights @ (np.logaddexp(0, margins) - rows.purchased * margins)
            errors = np.bincount(places, rows.weights * (expit(margins) - rows.purchased))
            pull = penalty @ offsets
            return float(misfit + offsets @ pull / 2), spread @ errors + pull

        start = np.full(len(grid), logit(self._rate) - known.mean())
        return model + MarginModel(grid, minimize(loss, start, jac=True, method="BFGS").x)


def _logged_margins(model: MarginModel, rows: Rows) -> Floats:
    """Each row's margin at its own price. Trees are asked about no other price than they must."""
    margins = np.zeros(len(rows))
    for unit in np.eye(len(model.grid)):
        shares, one_price = np.interp(rows.prices, model.grid, unit), model @ unit[:, None]
        if len(near := np.flatnonzero(shares)):
            blocks = [one_price.margins(block.features()) for block in rows[near].blocks()]
            margins[near] += shares[near] * np.concatenate(blocks)[:, 0]
    return margins


def _purchases(start: MarginModel, rows: Rows) -> dict[str, Floats]:
    margins = _logged_margins(start, rows)
    return {"label": rows.purchased, "weight": rows.weights, "base_margin": margins}


def _newton_step(start: MarginModel, shape: Floats, rows: Rows) -> dict[str, Floats]:
    """The weighted least squares that stands in for log loss, for trees multiplied by `shape`."""
    chances = conversions(_logged_margins(start, rows))
    scale = np.interp(rows.prices, start.grid, shape)
    curvature = chances * (1 - chances) * scale**2 + 1e-4
    return {
        "label": (rows.purchased - chances) * scale / curvature,
        "weight": rows.weights * curvature,
        "base_margin": np.zeros(len(rows)),
    }


def _polynomial(grid: Floats, rows: Rows, degree: int) -> Floats:
    """At `grid`, the polynomial of unit variance that the lower degrees cannot explain."""
    powers = np.vander((grid - grid.mean()) / np.ptp(grid), degree + 1, increasing=True)
    logged = np.column_stack([np.interp(rows.prices, grid, power) for power in powers.T])
    lower = np.linalg.lstsq(logged[:, :-1], logged[:, -1])[0]
    shape: Floats = powers @ np.append(-lower, 1)
    return shape / max(float(np.interp(rows.prices, grid, shape).std()), 1e-3)
