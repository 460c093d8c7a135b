"""From a chosen model to a bundle: calibrate, export, check and measure."""

from typing import Any

import numpy as np

from couponry.arrays import Floats
from couponry.formats.bundle import Bundle
from couponry.formats.model import Model
from couponry.formats.schema import Schema
from couponry.limits import MAX_BATCH
from couponry.method.ladder import Ladder
from couponry_training.fit_quality import measure
from couponry_training.graph.assembly import check_parity, export
from couponry_training.models.calibration import calibrate
from couponry_training.models.margins import MarginModel, at_own_price, conversions, interpolation
from couponry_training.models.rows import Division, Rows

_MOST_CURVES, _FEWEST_CURVES = 20_000, 1_000


def make_bundle(
    fitted: MarginModel, ladder: Ladder, schema: Schema, rows: Division, facts: dict[str, Any]
) -> Bundle:
    """`facts` go into the bundle's metrics, beside those measured here."""

    def scores(some: Rows) -> Floats:
        return conversions(at_own_price(fitted.margins(some.features()), fitted.grid, some.prices))

    calibration = calibrate(scores(rows.choosing), rows.choosing.purchased, rows.choosing.weights)
    prices = np.array(ladder.prices)
    model = fitted @ interpolation(fitted.grid, prices)
    graph = export(model, calibration, schema)
    draft = Bundle.build(ladder, schema, graph, np.zeros((0, len(ladder))), {})

    # A tiny log has too few held-out customers to solve a first λ from, so others make it up.
    crowd = np.vstack([part[:_MOST_CURVES].features() for part in (rows.reporting, rows.choosing)])
    extra = rows.fitting[: max(_FEWEST_CURVES - len(crowd), 0)].features()
    crowd = np.vstack([crowd[:_MOST_CURVES], extra])
    parity = check_parity(draft, model, calibration, crowd)

    served, reporting = Model(draft), rows.reporting

    def curves(features: Floats, projected: bool = True) -> Floats:
        blocks = np.array_split(features, len(features) // MAX_BATCH + 1)
        return np.vstack([served.curves(block, projected) for block in blocks])

    chances = at_own_price(curves(reporting.features()), prices, reporting.prices)
    beyond = np.flatnonzero(~np.isclose(reporting.prices, reporting.prices.clip(*prices[[0, -1]])))
    if len(beyond):  # a finished curve does not reach prices past the ends of the ladder
        raw = scores(reporting[beyond])
        chances[beyond] = calibration.apply(raw) if calibration else raw
    metrics = {
        **facts,
        "ladder": list(ladder.prices),
        "held_out_rows": len(reporting),
        **measure(chances, curves(crowd, projected=False), reporting, ladder),
        "calibrated": calibration is not None,
        "parity_max_error": parity,
    }
    return Bundle.build(ladder, schema, graph, curves(crowd), metrics)
