"""The one form that every model takes: a margin (log-odds of a purchase) at each price."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.special import expit

from couponry.arrays import Floats, Ints
from couponry_training.graph.builder import Graph

LEAST = 1e-6  # no conversion is nearer to 0 or 1, where float32 loses its digits


class Predictor(Protocol):
    """A fitted model from some library."""

    def margins(self, features: Floats, prices: Floats) -> Floats:
        """Each customer's margin at each of `prices`, from the library's own code."""

    def add_to(self, graph: Graph, features: str, prices: Floats, mixing: Floats) -> str:
        """Add `margins(features, prices) @ mixing` to a graph."""


@dataclass(frozen=True)
class MarginModel:
    """`offsets`, plus each predictor's margins at the prices in `grid` times a matrix.

    Sums and linear maps keep this form, so blending models and moving from the logged prices to a
    ladder both cost nothing when serving.
    """

    grid: Floats
    offsets: Floats
    terms: Mapping[Predictor, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, predictor: Predictor, grid: Floats) -> "MarginModel":
        return cls(grid, np.zeros(len(grid)), {predictor: np.eye(len(grid))})

    def __add__(self, other: "MarginModel") -> "MarginModel":
        terms = dict(self.terms)
        for predictor, mixing in other.terms.items():
            terms[predictor] = terms.get(predictor, 0) + mixing
        return MarginModel(self.grid, self.offsets + other.offsets, terms)

    def __matmul__(self, matrix: Floats) -> "MarginModel":
        terms = {predictor: mixing @ matrix for predictor, mixing in self.terms.items()}
        return MarginModel(self.grid, self.offsets @ matrix, terms)

    def margins(self, features: Floats) -> Floats:
        total = np.tile(self.offsets, (len(features), 1))
        for predictor, prices, mixing in self._needed():
            total += predictor.margins(features, prices) @ mixing
        return total

    def add_to(self, graph: Graph, features: str) -> str:
        parts = [predictor.add_to(graph, features, *rest) for predictor, *rest in self._needed()]
        offsets = (graph.constant if parts else graph.per_customer)(self.offsets)
        return graph.add("Sum", *parts, offsets)

    def _needed(self) -> Iterator[tuple[Predictor, Floats, Floats]]:
        """Each predictor, the prices at which it counts, and their rows of its matrix."""
        for predictor, mixing in self.terms.items():
            if (used := mixing.any(axis=1)).any():
                yield predictor, self.grid[used], mixing[used]


def conversions(margins: Floats) -> Floats:
    chances: Floats = np.clip(expit(margins), LEAST, 1 - LEAST)
    return chances


def interpolation(grid: Floats, prices: Floats) -> Floats:
    """The matrix that takes values at `grid` to values at `prices`."""
    return np.array([np.interp(prices, grid, unit) for unit in np.eye(len(grid))])


def at_own_price(table: Floats, grid: Floats, prices: Floats) -> Floats:
    """From a row per customer and a column per `grid` price, each one's value at their price."""
    place = np.interp(prices, grid, np.arange(len(grid)))
    below = np.minimum(place.astype(np.intp), len(grid) - 2)
    rows, share = np.arange(len(table)), place - below
    values: Floats = table[rows, below] * (1 - share) + table[rows, below + 1] * share
    return values


def nearest(grid: Floats, prices: Floats) -> Ints:
    """The place in `grid` that is nearest to each price."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, prices)


def log_losses(chances: Floats, purchased: Floats) -> Floats:
    return -np.log(np.where(purchased > 0, chances, 1 - chances))
