"""Works out from a log's own later rows what each customer ordered after each offer."""

from dataclasses import replace

import numpy as np

from couponry.allocation.curves import terms_of
from couponry.allocation.menu import Menu
from couponry.arrays import Floats
from couponry.errors import InputError
from couponry_training.logs.log import EARLY_DAYS, Log


def with_later_orders(log: Log, menu: Menu, horizon_days: float) -> Log:
    """Return the log with its later orders, unless it has them already.

    With a horizon of 28 days, an offer on day 3 is followed by the customer's rows of days 4 to 31.
    If the log ends before day 31, what followed is not known, and the row gets NaN.
    """
    if log.later_gross is not None:
        return log
    if log.customer_keys is None or log.days is None:
        raise InputError(
            "a horizon needs to know who came back and when: name the columns with --customer and "
            "--date, or give each row's orders within the horizon in a column 'later_gross'"
        )
    days = np.floor(log.days) - np.floor(log.days.min())
    # One sorted key for the customer and the day. The stride keeps customers' horizons apart.
    customers = np.unique(log.customer_keys, return_inverse=True)[1]
    keys = customers * (days.max() + horizon_days + 1) + days
    order = keys.argsort()
    ordered_keys = keys[order]
    first = np.searchsorted(ordered_keys, keys, side="right")

    def later(values: Floats, span: float) -> Floats:
        totals = np.append(0, values[order].cumsum())
        last = np.searchsorted(ordered_keys, keys + span, side="right")
        return np.where(days + span <= days.max(), totals[last] - totals[first], np.nan)

    priced = log.on_menu(menu)
    gross = log.purchased * 1.0 if priced.amounts is None else np.nan_to_num(priced.amounts)
    spend = priced.discounts_given + terms_of(menu).sending[0, priced.coupon_indexes]
    unknown = np.full(len(log), np.nan)
    early = [later(gross, span) if span < horizon_days else unknown for span in EARLY_DAYS]
    return replace(
        log,
        later_gross=later(gross, horizon_days),
        later_gross_early=np.column_stack(early),
        later_spend=later(spend, horizon_days),
    )
