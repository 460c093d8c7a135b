"""What coupons earned beyond a holdout, with intervals that stay valid under daily looks.

The intervals are an asymptotic confidence sequence: the standard error times a multiplier from
Robbins's normal mixture, which the noise ever exceeds in at most 5% of tests of any length.
"""

import math
from dataclasses import dataclass

import numpy as np

from couponry.arrays import Floats
from couponry_evaluation.intervals import Estimate, Interval
from couponry_evaluation.live.significance import LEVEL, Contrast, Stratum
from couponry_evaluation.live.tally import Tally

ALL_ARMS = "(all)"
_ORDERS_A_STEP = 50  # the multiplier is least, 3.04, at about 400 orders in a small holdout
_IMBALANCE = 4.0  # standard errors
_POWER = 0.8416  # the normal quantile at 80%
_MOST_DAYS = 365


@dataclass(frozen=True)
class Returns:
    """An arm against the holdout. What is extra is per customer, over the whole test."""

    arm: str
    customers: int
    extra_orders: Interval
    extra_revenue: Interval
    """After spend and refunds."""
    extra_spend: Interval
    cost_per_extra_order: Interval
    return_on_spend: Interval
    """Extra revenue after spend for each unit spent, so 0 breaks even."""
    variance_removed: float
    """The share of the deciding figure's variance that the customers' forecasts explain."""
    days_more: int | None
    """Until that figure's interval has an 80% chance to exclude zero, if its estimate is right.

    0 if it does already, and None if it would take over a year or there are too few orders.
    """
    summary: str


@dataclass(frozen=True)
class Holdout:
    arm: str
    customers: int
    decided_by: str
    """`extra_revenue`, or `extra_orders` for a menu with no money."""
    returns: list[Returns]
    warnings: list[str]


def against_holdout(
    tally: Tally, strata: list[Stratum], holdout: str, days: int, has_money: bool = True
) -> Holdout:
    """Judge each other arm, and all of them together, on a test that has run for `days`."""
    cells = [cell for stratum in strata for cell in stratum]
    arms = sorted({cell.arm for cell in cells} - {holdout})
    groups = ({ALL_ARMS: arms} if len(arms) > 1 else {}) | {arm: [arm] for arm in arms}
    contrasts = {name: Contrast(tally, strata, some, holdout) for name, some in groups.items()}
    judged = {name: _Excess(contrast) for name, contrast in contrasts.items() if contrast.sides}
    warning = (
        "The holdout's customers differed from the others before their first offer here, so what "
        "was known of them is not used. Had the test begun earlier? Then cover all of it."
    )
    return Holdout(
        arm=holdout,
        customers=round(tally.total((cell for cell in cells if cell.arm == holdout), "persons")),
        decided_by="extra_revenue" if has_money else "extra_orders",
        returns=[_returns(name, excess, days, has_money) for name, excess in judged.items()],
        warnings=[warning] * any(not excess.balanced for excess in judged.values()),
    )


def errors_at(orders: Floats | float) -> Floats:
    """How many standard errors an interval reaches each way, at some effective count of orders."""
    steps = np.maximum(orders, 1) / _ORDERS_A_STEP
    errors: Floats = np.sqrt((1 + 1 / steps) * np.log((1 + steps) / LEVEL**2))
    return errors


class _Excess:
    """An arm's figures per customer, less what the same customers would have had in the holdout."""

    def __init__(self, contrast: Contrast) -> None:
        self._contrast, tally, sides = contrast, contrast.tally, contrast.sides
        self.persons = sum(tally.total(side.mine, "persons") for side in sides)
        self.orders = sum(
            tally.total(both, "purchases") / tally.total(both) * side.information
            for side in sides
            for both in [side.mine + side.theirs]
        )
        """The count in the holdout that would say as much against an endless arm."""
        self._forecasts = {
            name: self.plain(f"expected_{name}") for name in ("purchases", "revenue")
        }
        self.balanced = not any(
            abs(f.value) > _IMBALANCE * f.standard_error for f in self._forecasts.values()
        )

    def plain(self, figure: str) -> Estimate:
        weights = [side.my_count / self.persons for side in self._contrast.sides]
        mine, theirs = self._contrast.means(figure, weights)
        return mine - theirs

    def adjusted(self, figure: str) -> Estimate:
        """Less the part that the luck of the deal explains (a control variate, as in CUPED)."""
        plain, luck = self.plain(figure), self._forecasts.get(figure, self._forecasts["purchases"])
        if not (self.balanced and luck.variance > 0):
            return plain
        return plain - luck * (plain.covariance(luck) / luck.variance)


def _returns(name: str, excess: _Excess, days: int, has_money: bool) -> Returns:
    orders, revenue, spend = map(excess.adjusted, ("purchases", "revenue", "spend"))
    # With no orders to vary, a standard error of zero would claim certainty.
    errors = float(errors_at(excess.orders)) if excess.orders >= 1 else math.nan
    deciding, figure = (revenue, "revenue") if has_money else (orders, "purchases")
    growth = 1 + np.arange(_MOST_DAYS + 1) / days
    reach = (errors_at(excess.orders * growth) + _POWER) * deciding.standard_error / np.sqrt(growth)
    clear = np.flatnonzero(reach < abs(deciding.value))
    sign, enough = deciding.interval(errors).sign, math.isfinite(errors)
    days_more = 0 if sign else int(clear[0]) if len(clear) and enough else None

    what, who = ("revenue after spend" if has_money else "orders"), f"The arm {name!r}"
    who = "The other arms together" if name == ALL_ARMS else who
    size = f"{deciding.interval(errors).times(excess.persons):+,.0f} in {what}"
    if sign:
        verdict = "a gain" if sign > 0 else "a loss"
    elif not enough:
        verdict = "there are too few orders to tell"
    elif days_more:
        verdict = f"not yet clear. An effect of that size needs about {days_more} more day(s)"
    else:
        verdict = "not clear. An effect of that size needs over a year at this traffic"
    return Returns(
        arm=name,
        customers=round(excess.persons),
        extra_orders=orders.interval(errors),
        extra_revenue=revenue.interval(errors),
        extra_spend=spend.interval(errors),
        cost_per_extra_order=spend.per(orders, errors),
        return_on_spend=revenue.per(spend, errors),
        variance_removed=1 - deciding.variance / (excess.plain(figure).variance or math.nan),
        days_more=days_more,
        summary=f"{who} brought {size} beyond the holdout: {verdict}.",
    )
