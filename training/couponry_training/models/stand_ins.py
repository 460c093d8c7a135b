"""Missing values that a model never saw, priced as a typical customer's.

Left alone, trees send such a value down one side of every split, to the most extreme customers.
Here the log's median or commonest value stands in. A customer with that value is not typical
either, so a shift then restores the mean outcome that the log's customers have with their own.
"""

from dataclasses import dataclass

import numpy as np
from onnx import TensorProto
from scipy.special import expit

from couponry.arrays import Floats
from couponry.formats.schema import Schema
from couponry_training.graph.builder import Graph
from couponry_training.models.grid import Grid
from couponry_training.models.margins import MarginModel
from couponry_training.models.rows import Rows

_SURVEYED, _PREDICTED = 20_000, 4_000
_TRIALS, _FEWEST_TRIALS, _MOST_TRIALS = 10_000, 200, 500  # rows times features; rows
_MANY_GAPS, _FEW_GAPS = 200, 20


def usual_values(rows: Rows, schema: Schema) -> Floats:
    """Each input's stand-in. NaN where the log has enough gaps to learn what a gap means."""
    inputs = rows[:_SURVEYED].inputs()
    usual = np.full(rows.width, np.nan, np.float32)
    for place, feature in enumerate(schema.features):
        present = np.sort(inputs[~np.isnan(inputs[:, place]), place])
        gaps = (len(inputs) - len(present)) * len(rows) / len(inputs)
        if len(present) and gaps < np.clip(len(rows) / 20, _FEW_GAPS, _MANY_GAPS):
            numeric = feature.kind == "numeric"
            usual[place] = (
                present[len(present) // 2] if numeric else np.bincount(present.astype(int)).argmax()
            )
    return usual


@dataclass(frozen=True, eq=False)
class StandIns:
    """A model on the menu, as a predictor of its own coefficients."""

    model: MarginModel
    usual: Floats
    shifts: Floats
    """What each input adds when it is missing."""
    shares: Floats
    together: Floats
    """Added times the square of the missing inputs' shares, since shifts do not quite add up."""

    @classmethod
    def around(cls, model: MarginModel, usual: Floats, rows: Rows) -> MarginModel:
        places = np.flatnonzero(~np.isnan(usual))
        if not (model.terms and len(places)):
            return model
        grid, inputs = rows.grid, rows[:_PREDICTED].inputs()
        inputs = np.where(np.isnan(inputs), usual, inputs)
        margins = grid.margins(model.margins(inputs), inputs)
        count = int(np.clip(_TRIALS // len(places), _FEWEST_TRIALS, _MOST_TRIALS))
        ranks = ((np.arange(count) + 0.5) * len(inputs) / count).astype(int)
        spread = margins.mean(axis=1).argsort()[ranks]
        inputs, margins = inputs[spread], margins[spread]

        # One trial for each input, and a last one without any of them.
        trials = np.tile(inputs, (len(places) + 1, 1, 1))
        trials[np.arange(len(places)), :, places] = usual[places, None]
        trials[-1][:, places] = usual[places]
        tried = _margins(model, grid, trials)
        found = np.pad(_shifts(tried, expit(margins).mean(axis=0)), ((0, 0), (0, grid.powers)))
        shifts, shares = np.zeros((len(usual), found.shape[1])), np.zeros(len(usual))
        shares[places] = (tried[:-1] - margins).std(axis=1).mean(axis=1) + 1e-9
        shares /= shares.sum()
        together = (found[-1] - found[:-1].sum(axis=0)) / max(1 - shares @ shares, 0.01)
        shifts[places] = found[:-1] - np.outer(shares[places] ** 2, together)
        return MarginModel.of(cls(model, usual, shifts, shares, together), np.eye(len(together)))

    def margins(self, features: Floats, prices: Floats) -> Floats:
        missing = np.isnan(features)
        table = self.model.margins(np.where(missing, self.usual, features))
        table += missing @ self.shifts + np.outer((missing @ self.shares) ** 2, self.together)
        return table[:, prices.astype(np.intp)]

    def add_to(self, graph: Graph, features: str, prices: Floats, mixing: Floats) -> str:
        mixing = np.eye(len(self.together))[:, prices.astype(np.intp)] @ mixing
        missing = graph.add("IsNaN", features)
        filled = graph.add("Where", missing, graph.constant(self.usual), features)
        table = (self.model @ mixing).add_to(graph, filled)
        marks = graph.add("Cast", missing, to=TensorProto.FLOAT)
        table = graph.add("Gemm", marks, graph.constant(self.shifts @ mixing), table)
        share = graph.add("MatMul", marks, graph.constant(self.shares[:, None]))
        square = graph.add("Mul", share, share)
        return graph.add("Gemm", square, graph.constant([self.together @ mixing]), table)


def _margins(model: MarginModel, grid: Grid, trials: Floats) -> Floats:
    inputs = trials.reshape(-1, trials.shape[2])
    return grid.margins(model.margins(inputs), inputs).reshape(*trials.shape[:2], -1)


def _shifts(trials: Floats, wanted: Floats) -> Floats:
    """For each trial and coupon, the change of margin that brings the mean outcome to `wanted`."""
    shifts = np.zeros((len(trials), 1, trials.shape[2]))
    for _ in range(12):
        chances = expit(trials + shifts)
        slopes = (chances * (1 - chances)).mean(axis=1) + 1e-9
        steps = np.clip((wanted - chances.mean(axis=1)) / slopes, -1.5, 1.5)
        shifts[:, 0] += steps
        if np.abs(steps).max() < 1e-3:
            break
    return shifts[:, 0]
