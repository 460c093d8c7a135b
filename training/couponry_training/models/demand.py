"""The finished model, in NumPy. The ONNX graph is built from it and checked against it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from couponry.allocation.curves import Curves, terms_of
from couponry.arrays import Bools, Floats
from couponry.formats.model import AMOUNT, CURVE, DISCOUNT, LATER, RAW_CURVE, curves_from
from couponry_training.models.amounts import AmountModel, BasketAmountModel
from couponry_training.models.calibration import Calibration
from couponry_training.models.discounts import discounts_on
from couponry_training.models.dominance import Dominance
from couponry_training.models.grid import Grid
from couponry_training.models.later_sizes import later_sizes, order_sizes
from couponry_training.models.log_odds import LogOddsModel, sigmoid


@dataclass(frozen=True)
class DemandModel:
    grid: Grid
    models: Mapping[str, LogOddsModel]
    """The models of coefficients at the menu's coupons, by the name of the output that each feeds.

    There is always one for `CURVE`.
    """
    calibration: Calibration | None = None
    amounts: AmountModel | BasketAmountModel | None = None
    has_discount_model: Bools | None = None
    """Marks the coupons whose discount is multiplied by the share that the `DISCOUNT` model gives.
    """
    repeats: Floats | float = 1.0
    """What that share is also multiplied by; see `DiscountTargets.repeats`."""
    later: LogOddsModel | None = None
    """Gives each customer's later orders per extra order, if there is a horizon; see `later`.

    If the basket is known, a second output has the logarithm of their usual order.
    """

    @cached_property
    def dominance(self) -> Dominance:
        return Dominance.of(self.grid.menu)

    @property
    def has_discount_output(self) -> bool:
        """Whether the menu's terms alone cannot say what each coupon takes off."""
        ships_free = bool(terms_of(self.grid.menu).free_shipping.any())
        return ships_free or self.amounts is not None or self.has_discount_model is not None

    @property
    def list_discounts(self) -> Floats:
        """The most that each coupon takes off an order at the list price, as one row."""
        menu = self.grid.menu
        return discounts_on(menu, terms_of(menu).list_price, self.grid.shipping.highest)

    def outputs(self, inputs: Floats) -> dict[str, Floats]:
        """Return what the graph should output for these inputs."""
        tables = {name: model.log_odds(inputs) for name, model in self.models.items()}
        if self.later:
            tables[LATER] = self.later.log_odds(inputs)
        return self.finish(tables, inputs)

    def finish(self, tables: Mapping[str, Floats], inputs: Floats) -> dict[str, Floats]:
        """Return the outputs, given each model's coefficients.

        Only the last column of `inputs` is read, and only if the basket is known.
        """
        menu = self.grid.menu
        shares = {name: sigmoid(self.grid.log_odds(tables[name], inputs)) for name in self.models}
        raw = self.calibration.apply(shares[CURVE]) if self.calibration else shares[CURVE]
        raw = self.dominance.usable_only(raw, inputs)
        outputs = {CURVE: self.dominance.project(raw, inputs), RAW_CURVE: raw}
        if isinstance(self.amounts, AmountModel):
            outputs[AMOUNT] = shares[AMOUNT] * self.amounts.scale
            outputs[DISCOUNT] = self.amounts.max_discounts(outputs[AMOUNT])
        elif self.has_discount_output and menu.form == "basket":
            baskets, charges = inputs[:, -1:], self.grid.shipping.highest
            if self.amounts:
                outputs[AMOUNT] = shares[AMOUNT] * self.amounts.sizes(baskets)
            orders = outputs.get(AMOUNT)
            outputs[DISCOUNT] = discounts_on(menu, baskets, charges, np.float32, orders)
        elif self.has_discount_output:
            outputs[DISCOUNT] = np.tile(self.list_discounts, (len(raw), 1))
        if self.has_discount_model is not None:
            outputs[DISCOUNT] = outputs[DISCOUNT] * np.where(
                self.has_discount_model, shares[DISCOUNT] * self.repeats, 1
            )
        if LATER in tables:
            extra = outputs[CURVE] - outputs[CURVE][:, [menu.baseline]]
            sizes = order_sizes(self.curves(outputs, inputs[:, -1:]), menu)
            per_extra_order, log_usual = np.split(tables[LATER], [1], axis=1)
            outputs[LATER] = per_extra_order * later_sizes(sizes, log_usual) * extra
        return outputs

    def curves(self, outputs: Mapping[str, Floats], baskets: Floats | None) -> Curves:
        return curves_from(self.grid.menu, outputs, baskets)
