"""A model as one graph, checked against the libraries that it was fitted with."""

import numpy as np
from sklearn.isotonic import isotonic_regression

from couponry.arrays import Floats
from couponry.errors import InputError
from couponry.formats.bundle import Bundle
from couponry.formats.model import CURVE, INPUT, RAW_CURVE, Model
from couponry.formats.schema import Schema
from couponry_training.graph.builder import Graph
from couponry_training.models.calibration import Calibration
from couponry_training.models.margins import LEAST, MarginModel, conversions

TOLERANCE = 1e-5
_PARITY_ROWS = 1000


def export(model: MarginModel, calibration: Calibration | None, schema: Schema) -> bytes:
    graph = Graph()
    chances = graph.add("Sigmoid", model.add_to(graph, _add_known_codes(graph, schema)))
    width = len(model.offsets)
    if calibration:
        chances = _add_calibration(graph, chances, calibration, width)
    graph.clip(chances, LEAST, 1 - LEAST, name=RAW_CURVE)
    graph.clip(add_projection(graph, RAW_CURVE, width), 0, 1, name=CURVE)
    return graph.to_bytes(len(schema.features), {CURVE: width, RAW_CURVE: width})


def check_parity(
    bundle: Bundle, model: MarginModel, calibration: Calibration | None, features: Floats
) -> float:
    """Return the graph's largest error on real rows, and on the same rows with values missing."""
    rows = np.vstack([features[:_PARITY_ROWS], with_holes(features[:_PARITY_ROWS])])
    raw = conversions(model.margins(rows))
    if calibration:
        raw = calibration.apply(raw)
    apart = 2.0 * np.arange(len(raw))[:, None]  # so that one call pools no two customers
    finished = (
        isotonic_regression((raw - apart).ravel(), increasing=False).reshape(raw.shape) + apart
    )
    served = Model(bundle)
    errors = [served.curves(rows, projected=False) - raw, served.curves(rows) - finished]
    error = float(np.abs(errors).max())
    if not error <= TOLERANCE:
        raise InputError(
            f"the ONNX graph differs from the native model by {error:.2g}, over the limit of "
            f"{TOLERANCE:g}, so no bundle was made"
        )
    return error


def with_holes(features: Floats) -> Floats:
    """The same rows, with all values missing in the first and ever fewer in the next."""
    draws = np.random.default_rng(0).random(features.shape)
    holes = draws < np.linspace(1, 0, len(features))[:, None] ** 2
    return np.where(holes, np.float32(np.nan), features)


def add_projection(graph: Graph, curves: str, width: int) -> str:
    """The nearest curves, by least squares, that do not rise with price.

    The value at price j is the least, over s ≤ j, of the greatest mean of a run that starts at s.
    """
    start, stop, place = np.ogrid[:width, :width, :width]
    stop = np.maximum(start, stop)
    averaging = ((start <= place) & (place <= stop)) / (stop - start + 1)
    means = graph.add("MatMul", curves, graph.constant(averaging.reshape(-1, width).T))
    last_axis = graph.integers([2])
    greatest = graph.add("ReduceMax", graph.reshape(means, -1, width, width), last_axis)
    later_starts_barred = graph.constant(np.triu(np.full((width, width), 2), k=1))
    allowed = graph.add("Add", graph.reshape(greatest, -1, 1, width), later_starts_barred)
    return graph.add("ReduceMin", allowed, last_axis, keepdims=0)


def _add_known_codes(graph: Graph, schema: Schema) -> str:
    """Make a code that is not in its vocabulary missing, as an unknown category is by name."""
    numeric = [feature.kind == "numeric" for feature in schema.features]
    if all(numeric):
        return INPUT
    last = graph.constant([len(feature.vocabulary) - 1 for feature in schema.features])
    nearest = graph.add("Min", graph.add("Relu", graph.add("Floor", INPUT)), last)
    known = graph.add("Or", graph.add("Equal", INPUT, nearest), graph.constant(numeric, np.bool_))
    return graph.add("Where", known, INPUT, graph.constant(np.nan))


def _add_calibration(graph: Graph, chances: str, table: Calibration, width: int) -> str:
    """Interpolate as a sum of ramps, one between each pair of knots."""
    past = graph.add("Sub", graph.reshape(chances, -1, 1), graph.constant(table.scores[:-1]))
    climbed = graph.clip(graph.add("Div", past, graph.constant(np.diff(table.scores))), 0, 1)
    rises = graph.constant(np.diff(table.conversions)[:, None])
    return graph.reshape(graph.add("MatMul", climbed, rises), -1, width)
