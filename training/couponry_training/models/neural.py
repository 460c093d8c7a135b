"""An ensemble of small neural networks, trained side by side in NumPy.

Each has one layer of tanh units. A few may only move a customer's level; the others also feed the
shapes of the response. Priors hold them back in place of early stopping, so no rows are set aside:
each of the two groups pays for every feature that it uses, and learns to do without most.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from couponry.arrays import Floats, Ints
from couponry_training.models.rows import Rows

_LEVEL_UNITS, _UNITS = 4, 12
_MOST_COLUMNS = 24
_RATE = 0.03  # Adam's step, which falls to 0 over the second half
_FIRST_SPREAD = 1.5  # of a unit's input, before training
_LEAST_GATE = 0.3  # how freely a feature that the linear model ignores may move, against the best
_SHAPE_SCALES = (1.0, 0.6, 0.5, 0.4)  # of the level and the first shapes; later ones get the last
# Penalties, in units of log-likelihood.
_OUTWARD, _INWARD = 10.0, 0.1  # on the square of each weight, over 2
_PER_FEATURE, _UNUSED = 0.5, 0.003  # on the log of a feature's mean square weight plus a floor
_PER_SHAPE = 0.5  # the same, for each shape after the first


class Layers(NamedTuple):
    inward: Floats
    """By network, unit and column. The last column is the unit's bias."""
    outward: Floats
    """By network, head and unit."""
    constants: Floats
    """By network and head."""


def promising(table: Floats, heads: Floats, known: Floats, rows: Rows, linear: Floats) -> Ints:
    """The columns with most effect in the `linear` model, or whose square has a clear one."""
    if table.shape[1] <= _MOST_COLUMNS:
        return np.arange(table.shape[1])
    errors = (heads * (rows.weights * (rows.outcomes - expit(known)))[:, None]).astype(np.float32)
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
    return np.sort(shares.argsort()[-_MOST_COLUMNS:])


def fit_networks(
    table: Floats,
    heads: Floats,
    known: Floats,
    rows: Rows,
    linear: Floats,
    count: int,
    rng: np.random.Generator,
) -> Layers:
    """Fit `count` networks, each to what the `known` margins leave. The rows are in random order.

    `heads` has what each output is multiplied by at each row's own offer. `linear` has a linear
    model's coefficients by column and head, and says which columns to start from.
    """
    scales = np.take(_SHAPE_SCALES, range(heads.shape[1]), mode="clip")
    columns = [table, np.ones((len(rows), 1))]
    inputs = np.concatenate(columns, axis=1, dtype=np.float32)
    along, starts, outcomes, weights = (
        np.asarray(values, np.float32)
        for values in (heads * scales, known, rows.outcomes, rows.weights / rows.weights.mean())
    )
    ensemble = _Ensemble(count, _gates(linear), len(scales), float(rows.weights.sum()), rng)
    steps, size = _schedule(rows)
    for step in range(steps):
        first = step * size % (len(rows) - size + 1)
        some = slice(first, first + size)
        ensemble.differentiate(
            inputs[some], along[some].T, starts[some], outcomes[some], weights[some]
        )
        ensemble.descend(step + 1, _RATE * min(2 * (1 - step / steps), 1))
    inward, outward, constants = ensemble.layers
    return Layers(inward, outward * scales[:, None], constants[:, :, 0] * scales)


def _schedule(rows: Rows) -> tuple[int, int]:
    """The number of steps, and of rows in each. Even a large log is gone through 12 times."""
    size = min(int(np.clip(4 * np.sqrt(len(rows)), 128, 1024)), len(rows))
    return int(max(11 * len(rows) ** 0.4, 12 * len(rows) / size)), size


def _gates(linear: Floats) -> Floats:
    """How freely each unit's weight on each column moves. Its bias moves freely."""
    sizes = np.array([np.abs(linear[:, 0]), np.sqrt((linear[:, 1:] ** 2).sum(axis=1))])
    shares = sizes / (sizes.max(axis=1, keepdims=True) + 1e-9)
    gates = np.pad(_LEAST_GATE + (1 - _LEAST_GATE) * shares, ((0, 0), (0, 1)), constant_values=1)
    return gates.repeat([_LEVEL_UNITS, _UNITS - _LEVEL_UNITS], axis=0)


class _Ensemble:
    """The weights and Adam's state. Each is one flat array, which `Layers` look into."""

    def __init__(
        self, count: int, gates: Floats, heads: int, evidence: float, rng: np.random.Generator
    ) -> None:
        shapes = (count, *gates.shape), (count, heads, _UNITS), (count, heads, 1)
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        arrays = np.zeros((6, ends[-1]), np.float32)
        self._values, self._slopes, self._penalties, self._freedom, self._mean, self._square = (
            arrays
        )
        self.layers, self._slope, self._penalty, freedom = (
            Layers(*map(np.reshape, np.split(flat, ends[:-1]), shapes)) for flat in arrays[:4]
        )
        self._evidence = evidence
        self._freedom[:] = 1
        freedom.inward[:] = gates
        freedom.outward[:, 1:, :_LEVEL_UNITS] = 0
        self._values[:] = rng.standard_normal(ends[-1]) * self._freedom
        inward, outward, constants = self.layers
        inward[:, :, :-1] *= _FIRST_SPREAD / np.linalg.norm(gates[:, :-1], axis=1, keepdims=True)
        inward[:, :, -1] *= _FIRST_SPREAD / 2
        outward *= 0.02
        constants *= 0
        self._penalty.outward[:] = _OUTWARD / evidence

    def differentiate(
        self, inputs: Floats, along: Floats, known: Floats, outcomes: Floats, weights: Floats
    ) -> None:
        """Find the slope of each network's mean log loss on some rows."""
        inward, outward, constants = self.layers
        units = np.tanh(inward @ inputs.T)
        margins = ((outward @ units + constants) * along).sum(axis=1) + known
        errors = (0.5 + 0.5 * np.tanh(margins / 2) - outcomes) * (weights / len(inputs))
        by_head = errors[:, None, :] * along
        np.matmul(by_head, units.transpose(0, 2, 1), out=self._slope.outward)
        by_head.sum(axis=2, keepdims=True, out=self._slope.constants)
        by_unit = outward.transpose(0, 2, 1) @ by_head
        units *= units
        by_unit *= np.subtract(1, units, out=units)
        np.matmul(by_unit, inputs, out=self._slope.inward)

    def descend(self, step: int, rate: float) -> None:
        if step % 20 == 1:
            for units in slice(_LEVEL_UNITS), slice(_LEVEL_UNITS, None):
                used = (self.layers.inward[:, units, :-1] ** 2).mean(axis=(0, 1))
                each = _INWARD + _PER_FEATURE / (used + _UNUSED)
                self._penalty.inward[:, units, :-1] = each / self._evidence
            used = (self.layers.outward[:, 2:, _LEVEL_UNITS:] ** 2).mean(axis=(0, 2))[:, None]
            each = _OUTWARD / 2 + _PER_SHAPE / (used + _UNUSED)
            self._penalty.outward[:, 2:] = each / self._evidence
        slopes = self._slopes + self._penalties * self._values
        self._mean += 0.1 * (slopes - self._mean)
        self._square += max(0.01, 1 / step) * (slopes * slopes - self._square)
        self._values -= rate * self._freedom * self._mean / (np.sqrt(self._square) + 1e-6)
