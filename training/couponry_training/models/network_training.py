"""Train an ensemble of small neural networks, all at once, in NumPy.

Each network has one hidden layer of tanh units. The first few units feed only a customer's level,
and the others also feed the shapes. Penalties take the place of early stopping, so no rows are set
aside. Each of the two groups of units is penalised for every feature that it uses, which drives the
weights of most features to 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from couponry.arrays import Floats, Ints
from couponry_training.models.rows import Rows

_LEVEL_UNITS, _UNITS = 4, 12
_MAX_COLUMNS = 24
# The learning rate falls to 0 over the second half of training. Where offers were targeted, only
# the few explored ones tell a customer's level from their shapes. The loss is then nearly flat in
# that direction, and at the usual rate training would end well short of the minimum.
_LEARNING_RATE, _TARGETED_LEARNING_RATE = 0.03, 0.06
_INITIAL_SD = 1.5  # the standard deviation of a unit's input before training
_MIN_GATE = 0.3  # the factor on the learning rate of a column that the linear model ignores
_SHAPE_SCALES = (1.0, 0.6, 0.5, 0.4)  # for the level and the first shapes; later ones get the last
# The penalties are in units of log-likelihood. The first two multiply half a weight's square.
_OUTPUT_PENALTY, _HIDDEN_PENALTY = 10.0, 0.1
# These multiply log(mean square weight + `_UNUSED`), for each feature and each shape but the first.
_PER_FEATURE, _PER_SHAPE, _UNUSED = 0.5, 0.5, 0.003


class Layers(NamedTuple):
    hidden_weights: Floats
    """Indexed by network, unit and column. The last column is the unit's bias."""
    output_weights: Floats
    """Indexed by network, head and unit."""
    constants: Floats
    """Indexed by network and head."""


def select_columns(
    table: Floats, heads: Floats, offset: Floats, rows: Rows, linear: Floats
) -> Ints:
    """Return the columns with the most effect, either in the `linear` model or by their square."""
    if table.shape[1] <= _MAX_COLUMNS:
        return np.arange(table.shape[1])
    errors = (heads * (rows.weights * (rows.outcomes - expit(offset)))[:, None]).astype(np.float32)
    errors -= errors.mean(axis=0)
    squares = np.square(table)  # the only copy, since a table may take 400 MB
    np.minimum(squares, 4, out=squares)
    squares -= squares.mean(axis=0)
    variances = np.einsum("ij,ij->j", squares, squares) / len(squares)
    information = np.outer(variances, (errors**2).sum(axis=0)) + 1
    curved = np.maximum((squares.T @ errors) ** 2 / information - 9, 0) / information
    sizes = linear**2 + curved
    shares = sizes[:, 0] / (sizes[:, 0].sum() + 1e-9) / 3
    shares += sizes[:, 1:].sum(axis=1) / (sizes[:, 1:].sum() + 1e-9)
    return np.sort(shares.argsort()[-_MAX_COLUMNS:])


def fit_networks(
    table: Floats,
    heads: Floats,
    offset: Floats,
    rows: Rows,
    linear: Floats,
    count: int,
    rng: np.random.Generator,
    is_targeted: bool,
) -> Layers:
    """Fit `count` networks, each to what the log-odds in `offset` leave unexplained.

    The rows must be in random order. `heads` has what each output is multiplied by at each row's
    logged offer. `linear` has a linear model's coefficients by column and head; the columns that
    matter there start with larger weights and learn faster.
    """
    scales = np.take(_SHAPE_SCALES, range(heads.shape[1]), mode="clip")
    columns = [table, np.ones((len(rows), 1))]
    inputs = np.concatenate(columns, axis=1, dtype=np.float32)
    multipliers, starts, outcomes, weights = (
        np.asarray(values, np.float32)
        for values in (heads * scales, offset, rows.outcomes, rows.weights / rows.weights.mean())
    )
    ensemble = _Ensemble(count, _gates(linear), len(scales), float(rows.weights.sum()), rng)
    steps, size = _schedule(rows)
    learning_rate = _TARGETED_LEARNING_RATE if is_targeted else _LEARNING_RATE
    for step in range(steps):
        first = step * size % (len(rows) - size + 1)
        batch = slice(first, first + size)
        ensemble.compute_gradient(
            inputs[batch], multipliers[batch].T, starts[batch], outcomes[batch], weights[batch]
        )
        ensemble.adam_step(step + 1, learning_rate * min(2 * (1 - step / steps), 1))
    hidden_weights, output_weights, constants = ensemble.layers
    return Layers(hidden_weights, output_weights * scales[:, None], constants[:, :, 0] * scales)


def _schedule(rows: Rows) -> tuple[int, int]:
    """Return the number of steps and the batch size. Every log gets at least 12 epochs."""
    size = min(int(np.clip(4 * np.sqrt(len(rows)), 128, 1024)), len(rows))
    return int(max(11 * len(rows) ** 0.4, 12 * len(rows) / size)), size


def _gates(linear: Floats) -> Floats:
    """Return a factor on the learning rate of each unit's weight on each column; 1 for a bias."""
    sizes = np.array([np.abs(linear[:, 0]), np.sqrt((linear[:, 1:] ** 2).sum(axis=1))])
    shares = sizes / (sizes.max(axis=1, keepdims=True) + 1e-9)
    gates = np.pad(_MIN_GATE + (1 - _MIN_GATE) * shares, ((0, 0), (0, 1)), constant_values=1)
    return gates.repeat([_LEVEL_UNITS, _UNITS - _LEVEL_UNITS], axis=0)


class _Ensemble:
    """The weights and Adam's state. Each is one flat array, of which `Layers` are views."""

    def __init__(
        self, count: int, gates: Floats, heads: int, total_weight: float, rng: np.random.Generator
    ) -> None:
        shapes = (count, *gates.shape), (count, heads, _UNITS), (count, heads, 1)
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        arrays = np.zeros((6, ends[-1]), np.float32)
        self._values, self._gradients, self._penalties, self._gates, self._mean, self._square = (
            arrays
        )
        self.layers, self._gradient, self._penalty, layer_gates = (
            Layers(*map(np.reshape, np.split(flat, ends[:-1]), shapes)) for flat in arrays[:4]
        )
        self._total_weight = total_weight
        self._gates[:] = 1
        layer_gates.hidden_weights[:] = gates
        layer_gates.output_weights[:, 1:, :_LEVEL_UNITS] = 0
        self._values[:] = rng.standard_normal(ends[-1]) * self._gates
        hidden_weights, output_weights, constants = self.layers
        hidden_weights[:, :, :-1] *= _INITIAL_SD / np.linalg.norm(
            gates[:, :-1], axis=1, keepdims=True
        )
        hidden_weights[:, :, -1] *= _INITIAL_SD / 2
        output_weights *= 0.02
        constants *= 0
        self._penalty.output_weights[:] = _OUTPUT_PENALTY / total_weight

    def compute_gradient(
        self, inputs: Floats, multipliers: Floats, offset: Floats, outcomes: Floats, weights: Floats
    ) -> None:
        """Compute the gradient of each network's mean log loss on a batch of rows."""
        hidden_weights, output_weights, constants = self.layers
        units = np.tanh(hidden_weights @ inputs.T)
        log_odds = ((output_weights @ units + constants) * multipliers).sum(axis=1) + offset
        errors = (0.5 + 0.5 * np.tanh(log_odds / 2) - outcomes) * (weights / len(inputs))
        by_head = errors[:, None, :] * multipliers
        np.matmul(by_head, units.transpose(0, 2, 1), out=self._gradient.output_weights)
        by_head.sum(axis=2, keepdims=True, out=self._gradient.constants)
        by_unit = output_weights.transpose(0, 2, 1) @ by_head
        units *= units
        by_unit *= np.subtract(1, units, out=units)
        np.matmul(by_unit, inputs, out=self._gradient.hidden_weights)

    def adam_step(self, step: int, learning_rate: float) -> None:
        """Update the weights. Every 20 steps, first adapt the penalties to the weights' sizes."""
        if step % 20 == 1:
            for units in slice(_LEVEL_UNITS), slice(_LEVEL_UNITS, None):
                used = (self.layers.hidden_weights[:, units, :-1] ** 2).mean(axis=(0, 1))
                each = _HIDDEN_PENALTY + _PER_FEATURE / (used + _UNUSED)
                self._penalty.hidden_weights[:, units, :-1] = each / self._total_weight
            used = (self.layers.output_weights[:, 2:, _LEVEL_UNITS:] ** 2).mean(axis=(0, 2))[
                :, None
            ]
            each = _OUTPUT_PENALTY / 2 + _PER_SHAPE / (used + _UNUSED)
            self._penalty.output_weights[:, 2:] = each / self._total_weight
        gradients = self._gradients + self._penalties * self._values
        self._mean += 0.1 * (gradients - self._mean)
        self._square += max(0.01, 1 / step) * (gradients * gradients - self._square)
        self._values -= learning_rate * self._gates * self._mean / (np.sqrt(self._square) + 1e-6)
