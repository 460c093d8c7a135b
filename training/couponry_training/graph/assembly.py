"""Export a model as one graph, and check that the graph agrees with the native model."""

import numpy as np

from couponry.arrays import Floats
from couponry.errors import InputError
from couponry.formats.model import AMOUNT, BASKET, CURVE, DISCOUNT, INPUT, LATER, RAW_CURVE, Model
from couponry.formats.schema import Schema
from couponry_training.graph.builder import Graph
from couponry_training.graph.projection import add_discounts, add_projection, add_usable_only
from couponry_training.models.amounts import AmountModel
from couponry_training.models.demand import DemandModel
from couponry_training.models.grid import SMALLEST_BASKET, Grid
from couponry_training.models.later_sizes import order_sizes
from couponry_training.models.log_odds import MIN_PROBABILITY, LogOddsModel

TOLERANCE = 1e-5
_PARITY_ROWS = 1000


def export(demand: DemandModel, schema: Schema) -> bytes:
    """Return the serialised graph that computes `DemandModel.outputs`."""
    graph, grid, menu = Graph(), demand.grid, demand.grid.menu
    inputs, widths = _add_known_codes(graph, schema), {INPUT: len(schema.features)}
    if menu.form == "basket":
        inputs, widths[BASKET] = graph.add("Concat", inputs, BASKET, axis=1), 1
    shares = {
        name: graph.add("Sigmoid", _add_log_odds(graph, model.add_to(graph, inputs), grid))
        for name, model in demand.models.items()
    }
    probabilities = shares.pop(CURVE)
    if table := demand.calibration:
        probabilities = graph.interpolate(probabilities, table.scores, table.conversions[None])
    graph.clip(
        add_usable_only(graph, probabilities, demand.dominance),
        MIN_PROBABILITY,
        1 - MIN_PROBABILITY,
        name=RAW_CURVE,
    )
    graph.clip(add_projection(graph, RAW_CURVE, demand.dominance), 0, 1, name=CURVE)
    money = _add_money(graph, shares, demand) if demand.has_discount_output else []
    later = [_add_later(graph, demand.later, inputs, demand)] if demand.later else []
    return graph.to_bytes(widths, dict.fromkeys([CURVE, RAW_CURVE, *money, *later], len(menu)))


def check_parity(served: Model, demand: DemandModel, inputs: Floats) -> float:
    """Return the graph's largest error on real rows, and on the same rows with values missing.

    An error in money is measured as a share of the order. An error above `TOLERANCE` is raised.
    """
    features, baskets = split_inputs(
        with_missing_copies(inputs[:_PARITY_ROWS], served.schema), served.schema
    )
    native = demand.outputs(np.hstack([features, baskets]))
    wanted, got = demand.curves(native, baskets), served.predict(features, baskets)
    largest = np.maximum(wanted.baskets, 1e-6)
    if isinstance(amounts := demand.amounts, AmountModel):
        largest = np.array(amounts.scale)
    elif amounts:
        largest = np.maximum(amounts.sizes(baskets), 1e-6)
    errors = [
        served.predict(features, baskets, projected=False).conversions - native[RAW_CURVE],
        got.conversions - wanted.conversions,
        (got.baskets - wanted.baskets) / largest,
        (got.discounts - wanted.discounts) / largest,
    ]
    if wanted.later is not None:
        assert got.later is not None
        sizes = np.maximum(order_sizes(wanted, served.menu), largest)
        sizes = np.maximum(sizes, np.abs(wanted.later))  # A tiny basket may displace a usual order.
        errors.append((got.later - wanted.later) / sizes)
    error = float(np.max([np.abs(each).max() for each in errors]))
    if not error <= TOLERANCE:
        raise InputError(
            f"the ONNX graph differs from the native model by {error:.2g}, over the limit of "
            f"{TOLERANCE:g}, so no bundle was made"
        )
    return error


def split_inputs(inputs: Floats, schema: Schema) -> tuple[Floats, Floats]:
    """Split a model's inputs into the features, and a column of baskets or no column."""
    count = len(schema.features)
    return np.ascontiguousarray(inputs[:, :count]), inputs[:, count:]


def with_missing_copies(inputs: Floats, schema: Schema) -> Floats:
    """Return the rows, followed by copies of them in which some features are missing."""
    features, baskets = split_inputs(inputs, schema)
    return np.vstack([inputs, np.hstack([with_random_missing(features), baskets])])


def with_random_missing(features: Floats) -> Floats:
    """Return the rows with values removed: all in the first row, and fewer in each later one."""
    draws = np.random.default_rng(0).random(features.shape)
    holes = draws < np.linspace(1, 0, len(features))[:, None] ** 2
    return np.where(holes, np.float32(np.nan), features)


def _add_known_codes(graph: Graph, schema: Schema) -> str:
    """Treat a category code that is not in its vocabulary as missing."""
    numeric = [feature.kind == "numeric" for feature in schema.features]
    if all(numeric):
        return INPUT
    last = graph.constant([len(feature.vocabulary) - 1 for feature in schema.features])
    nearest = graph.add("Min", graph.add("Relu", graph.add("Floor", INPUT)), last)
    known = graph.add("Or", graph.add("Equal", INPUT, nearest), graph.constant(numeric, np.bool_))
    return graph.add("Where", known, INPUT, graph.constant(np.nan))


def _add_log_odds(graph: Graph, table: str, grid: Grid) -> str:
    """Add the operators of `Grid.log_odds`."""
    if not grid.depth_terms:
        return table
    sizes = graph.add("Max", BASKET, graph.constant(SMALLEST_BASKET))
    shares = graph.add("Div", add_discounts(graph, grid.menu, grid.shipping.typical), sizes)
    depths = graph.clip(graph.add("Mul", shares, graph.constant(1 / grid.depth_scale)), 0, 1)
    own, first, second = (
        graph.add("Gather", table, graph.integers(columns), axis=1)
        for columns in (range(len(grid.menu)), [-2], [-1])
    )
    slopes = graph.add("Add", first, graph.add("Mul", depths, second))
    return graph.add("Add", own, graph.add("Mul", depths, slopes))


def _add_money(graph: Graph, shares: dict[str, str], demand: DemandModel) -> list[str]:
    """Add the outputs for the order's size and the discount, and return their names."""
    menu, amounts = demand.grid.menu, demand.amounts
    share = graph.clip(shares[AMOUNT], MIN_PROBABILITY, 1 - MIN_PROBABILITY) if amounts else ""
    if isinstance(amounts, AmountModel):
        graph.add("Mul", share, graph.constant(amounts.scale), name=AMOUNT)
        given = graph.interpolate(AMOUNT, amounts.knots, amounts.discounts)
    elif amounts:
        scaled = graph.add("Mul", BASKET, graph.constant(amounts.multiple))
        sizes = graph.add("Add", scaled, graph.constant(amounts.fixed))
        graph.add("Mul", share, sizes, name=AMOUNT)
        given = add_discounts(graph, menu, demand.grid.shipping.highest, AMOUNT)
    elif menu.form == "basket":
        given = add_discounts(graph, menu, demand.grid.shipping.highest)
    else:
        given = graph.total([], demand.list_discounts)
    if demand.has_discount_model is not None:
        partial = graph.constant(demand.has_discount_model, np.bool_)
        factors = graph.add("Mul", shares[DISCOUNT], graph.constant(demand.repeats))
        given = graph.add("Mul", given, graph.add("Where", partial, factors, graph.constant(1)))
    graph.add("Relu", given, name=DISCOUNT)
    return [AMOUNT, DISCOUNT] if amounts else [DISCOUNT]


def _add_later(graph: Graph, model: LogOddsModel, inputs: str, demand: DemandModel) -> str:
    """Add the output for the later effects, and return its name."""
    menu = demand.grid.menu

    def at_baseline(table: str) -> str:
        return graph.add("Gather", table, graph.integers([menu.baseline]), axis=1)

    if demand.amounts:
        sizes = at_baseline(AMOUNT)
    else:
        sizes = BASKET if menu.form == "basket" else graph.constant(menu.list_price or 1)
    per_extra_order = table = model.add_to(graph, inputs)
    if len(model.offsets) > 1:
        per_extra_order, log_usual = (
            graph.add("Gather", table, graph.integers([column]), axis=1) for column in range(2)
        )
        sizes = graph.add(
            "Mul", graph.add("Sqrt", sizes), graph.add("Sqrt", graph.add("Exp", log_usual))
        )
    extra = graph.add("Sub", CURVE, at_baseline(CURVE))
    return graph.add("Mul", graph.add("Mul", per_extra_order, sizes), extra, name=LATER)
