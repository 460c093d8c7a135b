"""The families of model that `train` can fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logit

from couponry.arrays import Floats
from couponry.formats.schema import Schema
from couponry.progress import Progress, silent
from couponry_training.models.boosting import BINS, BoostingTask, Trainer
from couponry_training.models.categories import CategoryEffects
from couponry_training.models.dominance import Dominance
from couponry_training.models.encoding import Encoding
from couponry_training.models.forest import Forest
from couponry_training.models.grid import nearest
from couponry_training.models.linear import fit_linear
from couponry_training.models.log_odds import LogOddsModel, sigmoid
from couponry_training.models.network import Network
from couponry_training.models.network_training import fit_networks, select_columns
from couponry_training.models.regression import shared_curve
from couponry_training.models.rows import Rows

UNPERSONALISED, LINEAR, NETWORK, BOOSTED = "unpersonalised", "linear", "network", "boosted"
TREES = ("level", "slope", "bend", "plain", "tilted", "monotone", "separate")
FAMILIES = (UNPERSONALISED, *TREES, LINEAR, NETWORK, BOOSTED)

_SEPARATE_MODELS = 8


@dataclass(frozen=True)
class FitContext:
    """What all the fits to one log have in common."""

    schema: Schema
    encoding: Encoding
    shapes: Floats
    """Rows of coefficients, one for each way in which customers' responses may differ."""
    networks: int
    """The number of networks that each fit trains."""
    seed: int
    is_targeted: bool = False
    """Whether the offers' probabilities differed between rows, as an adaptive arm's do."""


class FamilyFitter:
    """Has a property for each family, which fits it on first use. Most families build on another.

    Trees are fitted on all of the trainer's rows. Everything else is fitted on `sample`, which is
    the same rows or, for a large log, a random part of them.
    """

    def __init__(self, trainer: Trainer, sample: Rows, context: FitContext) -> None:
        self._trainer, self._sample, self._context = trainer, sample, context
        self._grid = sample.grid
        self._zero = LogOddsModel(np.zeros(self._grid.width))
        self._progress: Progress = silent
        self._done = 0.0
        self.rounds: dict[str, int] = {}
        """The number of trees that each run of boosting kept."""

    def fit(self, family: str, progress: Progress = silent) -> LogOddsModel:
        self._progress, self._done = progress, 0.0
        self._report(f"fitting {family}", 0)
        model: LogOddsModel = getattr(self, family)
        return model

    @cached_property
    def unpersonalised(self) -> LogOddsModel:
        """The shared curve alone."""
        return self._with_shared_curve(self._zero)

    @cached_property
    def level(self) -> LogOddsModel:
        """The shared curve, moved up or down for each customer by trees."""
        effects = self._category_effects(self.unpersonalised, self._grid.flat)
        trees = self._boost("level", partial(_logistic_targets, self.unpersonalised + effects))
        return self._with_shared_curve(effects + LogOddsModel.of(trees, self._grid.flat[None]))

    @cached_property
    def slope(self) -> LogOddsModel:
        """`level`, with trees for each customer's weight of the first shape."""
        return self._with_shape_trees("slope", self.level, 0)

    @cached_property
    def bend(self) -> LogOddsModel:
        """`slope`, with trees for the second shape, which can mark a price where interest drops."""
        return self._with_shape_trees("bend", self.slope, 1)

    @cached_property
    def plain(self) -> LogOddsModel:
        """The paper's model, an S-learner: trees with the offer's position as one more feature."""
        return self._boost_with_position("plain")

    @cached_property
    def tilted(self) -> LogOddsModel:
        """`plain`, with trees for the first shape to recover the uplift that it misses."""
        return self._with_shape_trees("tilted", self.plain, 0)

    @cached_property
    def monotone(self) -> LogOddsModel:
        """`plain`, constrained never to rise with the position if the coupons form a chain."""
        falling = (0,) * self._sample.width + (-Dominance.of(self._grid.menu).is_chain,)
        return self._boost_with_position("monotone", monotone_constraints=falling)

    @cached_property
    def separate(self) -> LogOddsModel:
        """A T-learner: trees for each coupon, or for each group of neighbours on a long menu."""
        model, count = self.unpersonalised, len(self._grid.points)
        for run in np.array_split(np.arange(count), min(count, _SEPARATE_MODELS)):
            own = np.isin(np.arange(self._grid.width), run) * 1.0
            targets = partial(_logistic_targets_at, self.unpersonalised, own)
            model += LogOddsModel.of(self._boost(f"separate {run[0] + 1}", targets), own[None])
        return model

    @cached_property
    def linear(self) -> LogOddsModel:
        """The level and the weights of the shapes are linear in the encoded features."""
        return self._linear_model(self._coefficients)

    @cached_property
    def network(self) -> LogOddsModel:
        """`linear`, plus neural networks on the most promising columns.

        For those columns, the networks replace the linear weights of the shapes.
        """
        rows, table, linear = self._sample, self._encoded, self._coefficients
        multipliers = rows.design @ self._heads.T

        def log_odds(coefficients: Floats) -> Floats:
            heads = table @ coefficients[:-1].astype(np.float32) + coefficients[-1]
            found: Floats = self.unpersonalised.at_own_offer(rows) + (heads * multipliers).sum(
                axis=1
            )
            return found

        columns = select_columns(table, multipliers, log_odds(linear), rows, linear[:-1])
        if not len(columns):
            return self.linear
        direct = linear.copy()
        direct[columns, 1:] = 0
        rng = np.random.default_rng([self._context.seed, *rows.indexes[:20]])
        layers = fit_networks(
            table[:, columns],
            multipliers,
            log_odds(direct),
            rows,
            linear[columns],
            self._context.networks,
            rng,
            self._context.is_targeted,
        )
        network = Network.average(
            self._context.encoding, columns, layers.hidden_weights, layers.output_weights
        )
        direct[-1] += layers.constants.mean(axis=0)
        return self._linear_model(direct) + LogOddsModel.of(network, self._heads)

    @cached_property
    def boosted(self) -> LogOddsModel:
        """`tilted`, started from the linear model's level, so that it needs far fewer trees."""
        level = self._coefficients * (np.arange(len(self._heads)) == 0)
        level[-1] = self._coefficients[-1]
        trees = self._boost_with_position("boosted", self._linear_model(level), eta=0.2)
        return self._with_shape_trees("boosted tilt", trees, 0, eta=0.12)

    def level_trees(self) -> LogOddsModel:
        """Return trees for the level that the rows' training level leaves unexplained."""
        trees = self._boost("served level", partial(_logistic_targets, self._zero), eta=0.2)
        return LogOddsModel.of(trees, self._grid.flat[None])

    @cached_property
    def _heads(self) -> Floats:
        """The coefficients of each thing that is predicted per customer: the level, then shapes."""
        return np.vstack([self._grid.flat, self._context.shapes])

    @cached_property
    def _encoded(self) -> Floats:
        encoding, done = self._context.encoding, 0
        table = np.empty((len(self._sample), len(encoding)), np.float32)
        for block in self._sample.blocks():
            table[done : (done := done + len(block))] = encoding.apply(block.inputs())
        return table

    @cached_property
    def _coefficients(self) -> Floats:
        rows, offset = self._sample, self.unpersonalised.at_own_offer(self._sample)
        return fit_linear(self._encoded, rows.design @ self._heads.T, offset, rows)

    def _linear_model(self, coefficients: Floats) -> LogOddsModel:
        lines = LogOddsModel.of(
            Network.linear(self._context.encoding, coefficients[:-1]), self._heads
        )
        return self.unpersonalised + LogOddsModel(coefficients[-1] @ self._heads) + lines

    def _report(self, step: str, share: float) -> None:
        """Report progress that never goes back, though each run of boosting counts from 0."""
        self._done = max(self._done, share)
        self._progress(step, self._done)

    def _boost_with_position(
        self, name: str, start: LogOddsModel | None = None, **settings: Any
    ) -> LogOddsModel:
        start = start or LogOddsModel(self._grid.flat * logit(self._sample.mean_outcome))
        trees = self._boost(name, partial(_logistic_targets, start), with_position=True, **settings)
        return start + LogOddsModel.at(trees, self._grid.points, self._grid.width)

    def _with_shape_trees(
        self, name: str, start: LogOddsModel, number: int, eta: float = 0.06
    ) -> LogOddsModel:
        """Add trees that predict each customer's weight of one shape, as an R-learner does.

        They are fitted to what `start` leaves unexplained.
        """
        if number >= len(self._context.shapes):
            return start
        shape = self._context.shapes[number]
        start += self._category_effects(start, shape)
        trees = self._boost(
            name,
            partial(_newton_targets, start, shape),
            objective="reg:squarederror",
            base_score=0.0,
            max_depth=self._tree_depth - 1,
            eta=eta,
            min_child_weight=25,
            reg_lambda=50,
        )
        return start + LogOddsModel.of(trees, shape[None])

    def _category_effects(self, start: LogOddsModel, shape: Floats) -> LogOddsModel:
        rows, schema = self._sample, self._context.schema
        if not (categorical := [schema.feature_indexes[name] for name in schema.codes]):
            return self._zero
        step = _newton_targets(start, shape, rows)
        columns = {index: rows.features[rows.indexes, index] for index in categorical}
        effects = CategoryEffects.fit(schema, columns, step["label"], step["weight"])
        return LogOddsModel.of(effects, shape[None]) if effects.tables else self._zero

    def _boost(
        self,
        name: str,
        targets: Callable[[Rows], dict[str, Floats]],
        with_position: bool = False,
        **changes: Any,
    ) -> Forest:
        settings = {
            "objective": "binary:logistic",
            "base_score": 0.5,
            "max_depth": self._tree_depth,
            "eta": 0.1,
            "min_child_weight": 5,
            "reg_lambda": 10,
            "max_bin": BINS,
            "seed": self._context.seed,
        }
        task = BoostingTask(name, settings | changes, with_position, targets)
        columns = [*range(self._sample.width), *[None] * with_position]
        forest = Forest(self._trainer.boost(task, self._report), columns)
        self.rounds[name] = len(forest)
        return forest

    @cached_property
    def _tree_depth(self) -> int:
        """The depth of the trees, which grows with the count of the rarer outcome."""
        evidence = self._trainer.count * min(
            self._sample.mean_outcome, 1 - self._sample.mean_outcome
        )
        return 3 + int(np.searchsorted([10_000, 100_000, 300_000], evidence))

    def _with_shared_curve(self, model: LogOddsModel) -> LogOddsModel:
        return model + LogOddsModel(shared_curve(model.at_own_offer(self._sample), self._sample))


def _logistic_targets(start: LogOddsModel, rows: Rows) -> dict[str, Floats]:
    """Return the targets for logistic boosting that continues from `start`."""
    return {"label": rows.outcomes, "weight": rows.weights, "base_margin": start.at_own_offer(rows)}


def _logistic_targets_at(start: LogOddsModel, marked: Floats, rows: Rows) -> dict[str, Floats]:
    """Count only the rows at the `marked` points."""
    counts = marked[nearest(rows.grid.points, rows.positions)]
    return _logistic_targets(start, rows) | {"weight": rows.balancing_weights * counts + 1e-9}


def _newton_targets(start: LogOddsModel, shape: Floats, rows: Rows) -> dict[str, Floats]:
    """Return the weighted least squares targets for trees whose output multiplies `shape`.

    They are the second-order approximation of log loss around `start`.
    """
    probabilities, scale = sigmoid(start.at_own_offer(rows)), rows.shape_at_own_offer(shape)
    curvature = probabilities * (1 - probabilities) * scale**2 + 1e-4
    return {
        "label": (rows.outcomes - probabilities) * scale / curvature,
        "weight": rows.weights * curvature,
        "base_margin": np.zeros(len(rows)),
    }
