"""An effect for each category, shrunk toward zero by as much as the data call for.

Trees see a category as its code, and would need a split or two for each of a hundred cities.
"""

from collections.abc import Mapping

import numpy as np
from onnx import TensorProto

from couponry.arrays import Floats, Ints
from couponry.formats.schema import Schema
from couponry_training.graph.builder import Graph


class CategoryEffects:
    """`tables` has, by a feature's place, an effect for each code and a last one for missing."""

    def __init__(self, tables: Mapping[int, Floats]) -> None:
        self.tables = tables

    @classmethod
    def fit(
        cls, schema: Schema, columns: Mapping[int, Floats], residuals: Floats, precisions: Floats
    ) -> "CategoryEffects":
        """Empirical Bayes. A feature whose categories differ no more than by chance is left out."""
        residuals = residuals - np.average(residuals, weights=precisions)
        tables = {}
        for place, column in columns.items():
            size = len(schema.features[place].vocabulary) + 1
            codes = _codes(column, size)
            sums, totals = (
                np.bincount(codes, v, size) for v in (residuals * precisions, precisions)
            )
            noise = np.bincount(codes, (residuals * precisions) ** 2).sum() / totals.sum()
            seen = totals > 0
            excess = (sums[seen] ** 2 / totals[seen]).sum() - noise * seen.sum()
            if excess > 3 * noise * np.sqrt(2 * seen.sum()):
                tables[place] = sums / (totals + noise * totals.sum() / excess)
                residuals = residuals - tables[place][codes]
        return cls(tables)

    def margins(self, features: Floats, prices: Floats) -> Floats:
        total = np.zeros((len(features), 1))
        for place, table in self.tables.items():
            total += table[_codes(features[:, place], len(table)), None]
        return total

    def add_to(self, graph: Graph, features: str, prices: Floats, mixing: Floats) -> str:
        sizes = np.array([len(table) for table in self.tables.values()])
        columns = graph.add("Gather", features, graph.integers(list(self.tables)), axis=1)
        codes = graph.add("Where", graph.add("IsNaN", columns), graph.constant(sizes - 1), columns)
        places = graph.add("Add", codes, graph.constant(sizes.cumsum() - sizes))
        effects = graph.add(
            "Gather",
            graph.constant(np.concatenate(list(self.tables.values()))),
            graph.add("Cast", places, to=TensorProto.INT64),
        )
        return graph.add("MatMul", effects, graph.constant([mixing.sum(axis=0)] * len(sizes)))


def _codes(column: Floats, size: int) -> Ints:
    return np.nan_to_num(column, nan=size - 1).astype(np.intp)
