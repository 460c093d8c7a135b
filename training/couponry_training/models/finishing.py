"""Complete a model of conversion with the other parts that a bundle needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from couponry.allocation.curves import Curves
from couponry.arrays import Floats
from couponry.formats.model import AMOUNT, CURVE, DISCOUNT, LATER
from couponry.progress import Progress, silent
from couponry_training.logs import Log
from couponry_training.models.amounts import (
    AmountModel,
    AmountTargets,
    BasketAmountModel,
    DiscountTargets,
    orders_differ_from_baskets,
)
from couponry_training.models.calibration import calibrate
from couponry_training.models.cross_validation import CrossValidation
from couponry_training.models.demand import DemandModel
from couponry_training.models.discounts import outlier_cap
from couponry_training.models.families import LINEAR, UNPERSONALISED
from couponry_training.models.fitting import Fit, families_for, fit
from couponry_training.models.imputation import Imputer, fill_values
from couponry_training.models.later import LaterEffect, LaterFit, fit_later, rows_with_later_orders
from couponry_training.models.log_odds import sigmoid
from couponry_training.models.rows import Rows


@dataclass(frozen=True)
class TrainedModel:
    """The finished model, with the out-of-fold predictions from which its metrics come."""

    demand: DemandModel
    cv: CrossValidation
    fit: Fit
    """The fit of conversion."""
    tables: Mapping[str, Floats]
    """The validation rows' out-of-fold coefficients, as `DemandModel.finish` takes them."""
    order_cap: float
    """The most that one order counts as; see `outlier_cap`."""
    warnings: list[str]
    later: LaterFit | None = None


def finish_model(
    conversion: Fit, log: Log, cv: CrossValidation, family: str, seed: int, progress: Progress
) -> TrainedModel:
    """Add the models of order size and discount, the calibration and the imputation."""
    grid, has_amounts = cv.rows.grid, orders_differ_from_baskets(log)
    orders = log.amounts if log.baskets is None else log.baskets
    if has_amounts:
        orders = np.fmax(log.amounts, log.baskets)  # type: ignore[arg-type]
    order_cap, warnings = (np.inf, []) if orders is None else outlier_cap(orders)
    fits = {CURVE: conversion}
    amounts: AmountModel | BasketAmountModel | None = None
    families = families_for(family if family == UNPERSONALISED else LINEAR, cv.rows)
    if grid.menu.form == "amount" or has_amounts:
        progress("fitting the orders' amounts", 0)
        amount_targets = AmountTargets.of(log, cv, order_cap)
        fits[AMOUNT] = fit(families, amount_targets.cv, log.schema, seed, silent)
        amounts = amount_targets.from_basket or AmountModel.of(
            log, amount_targets, fits[AMOUNT].served_rows(cv), fits[AMOUNT].out_of_fold
        )
    if discount_targets := DiscountTargets.of(log, cv, order_cap):
        progress("fitting the discounts given", 0.5)
        fits[DISCOUNT] = fit(families, discount_targets.cv, log.schema, seed, silent)

    calibration, rows = None, cv.validation_rows
    # Calibrating a centred fit would undo it, by matching its curves to the confounded purchases.
    if conversion.training_level is None:
        rows = rows.uncentred()
        scores = sigmoid(rows.at_own_offer(conversion.out_of_fold))
        calibration = calibrate(scores, rows, cv.inner_folds)
    fills = fill_values(cv.rows, log.schema)
    demand = DemandModel(
        grid,
        {
            name: Imputer.around(each.model @ grid.onto_menu, fills, cv.rows)
            for name, each in fits.items()
        },
        calibration,
        amounts,
        discount_targets.has_discount_model if discount_targets else None,
        discount_targets.repeats if discount_targets else 1.0,
    )
    tables = {name: each.out_of_fold @ grid.onto_menu for name, each in fits.items()}
    return TrainedModel(
        demand, cv, conversion, tables, order_cap, [*warnings, *grid.shipping.warnings]
    )


def with_later_effects(
    trained: TrainedModel, log: Log, personalised: bool, earlier: LaterEffect | None
) -> TrainedModel:
    """Add the model of later effects. `log` is the one that was trained on, with later orders."""
    kept, cv, menu = rows_with_later_orders(log), trained.cv, trained.demand.grid.menu
    rows = cv.rows[cv.rows.indexes.argsort()[kept]]
    curves = predict(trained.demand, rows, log)
    later = fit_later(log[kept], menu, curves, personalised)
    if earlier and earlier.horizon_days == log.horizon_days:
        later = later.or_earlier(earlier)
    warning = (
        "too few customers have had the time to order again, or the coupons change too little, so "
        "later effects are taken as 0"
    )
    return replace(
        trained,
        demand=replace(trained.demand, later=later.served),
        tables={**trained.tables, LATER: later.served.predict(cv.validation_rows)},
        warnings=trained.warnings + [warning] * (later.effect is None),
        later=later,
    )


def predict(demand: DemandModel, rows: Rows, log: Log) -> Curves:
    """Return the curves of some of the log's rows."""
    parts = []
    for block in rows.blocks() if len(rows) else ():
        baskets = None if log.baskets is None else log.baskets[block.indexes]
        parts.append(demand.curves(demand.outputs(block.inputs()), baskets))
    nothing = np.empty((0, len(demand.grid.menu)))
    return Curves.joined(parts) if parts else Curves(nothing, nothing, nothing, nothing)
