"""The one form that every model takes: a row of coefficients, in log-odds, for each customer."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from couponry.arrays import Floats
from couponry_training.graph.builder import Graph
from couponry_training.models.rows import Rows

LEAST = 1e-6  # no conversion is nearer to 0 or 1, where float32 loses its digits


class Predictor(Protocol):
    """A fitted model. Its outputs are named by numbers: positions, if it takes one as an input."""

    def margins(self, features: Floats, prices: Floats) -> Floats:
        """Each customer's value of each of the outputs `prices`, from the model's own code."""

    def add_to(self, graph: Graph, features: str, prices: Floats, mixing: Floats) -> str:
        """Add `margins(features, prices) @ mixing` to a graph."""


class Term(NamedTuple):
    outputs: Floats
    mixing: Floats
    """A row of coefficients for each output."""


@dataclass(frozen=True)
class MarginModel:
    """`offsets`, plus each predictor's outputs times a matrix.

    Sums and linear maps keep this form, so blending models and moving from the logged offers to a
    menu both cost nothing when serving.
    """

    offsets: Floats
    terms: Mapping[Predictor, Term] = field(default_factory=dict)

    @classmethod
    def of(cls, predictor: Predictor, mixing: Floats) -> "MarginModel":
        """A predictor whose outputs are numbered from 0."""
        outputs = np.arange(len(mixing), dtype=np.float64)
        return cls(np.zeros(mixing.shape[1]), {predictor: Term(outputs, mixing)})

    @classmethod
    def at(cls, predictor: Predictor, points: Floats, width: int = 0) -> "MarginModel":
        """A predictor that gives a margin at any position."""
        mixing = np.eye(len(points), width or len(points))
        return cls(np.zeros(mixing.shape[1]), {predictor: Term(points, mixing)})

    def __add__(self, other: "MarginModel") -> "MarginModel":
        terms = dict(self.terms)
        for predictor, (outputs, mixing) in other.terms.items():
            earlier = terms[predictor].mixing if predictor in terms else 0
            terms[predictor] = Term(outputs, earlier + mixing)
        return MarginModel(self.offsets + other.offsets, terms)

    def __matmul__(self, matrix: Floats) -> "MarginModel":
        terms = {
            key: Term(outputs, mixing @ matrix) for key, (outputs, mixing) in self.terms.items()
        }
        return MarginModel(self.offsets @ matrix, terms)

    def margins(self, inputs: Floats) -> Floats:
        total = np.tile(self.offsets, (len(inputs), 1))
        for predictor, outputs, mixing in self._needed():
            total += predictor.margins(inputs, outputs) @ mixing
        return total

    def table(self, rows: Rows) -> Floats:
        return np.vstack([self.margins(block.inputs()) for block in rows.blocks()])

    def logged(self, rows: Rows) -> Floats:
        """Each row's margin at its own offer. Trees are asked about no other than they must."""
        return np.concatenate([self._logged(block) for block in rows.blocks()])

    def add_to(self, graph: Graph, inputs: str) -> str:
        parts = [predictor.add_to(graph, inputs, *rest) for predictor, *rest in self._needed()]
        return graph.total(parts, self.offsets)

    def _logged(self, rows: Rows) -> Floats:
        margins = rows.along(self.offsets)
        inputs = rows.inputs() if self.terms else np.empty(0)
        for predictor, outputs, mixing in self._needed():
            shares = rows.design @ mixing.T
            if np.count_nonzero(shares) > shares.size / 2:
                margins += (predictor.margins(inputs, outputs) * shares).sum(axis=1)
                continue
            for output, share in zip(outputs, shares.T, strict=True):
                if len(near := np.flatnonzero(share)):
                    margins[near] += (
                        share[near] * predictor.margins(inputs[near], output[None])[:, 0]
                    )
        return margins

    def _needed(self) -> Iterator[tuple[Predictor, Floats, Floats]]:
        """Each predictor, the outputs that count, and their rows of its matrix."""
        for predictor, (outputs, mixing) in self.terms.items():
            if (used := mixing.any(axis=1)).any():
                yield predictor, outputs[used], mixing[used]


def conversions(margins: Floats) -> Floats:
    chances: Floats = np.clip(expit(margins), LEAST, 1 - LEAST)
    return chances


def log_losses(chances: Floats, purchased: Floats) -> Floats:
    return -np.log(np.where(purchased > 0, chances, 1 - chances))
