"""The history features: what a customer's past orders say about them."""

import math
from typing import NamedTuple

from couponry.allocation.days import DAY_SECONDS

HISTORY_FEATURES = (
    "history_orders",
    "history_gross",
    "history_days_since_last",
    "history_days_since_first",
    "history_coupon_orders",
    "history_average_order",
)


class History(NamedTuple):
    """A summary of the orders that were not cancelled or refunded in full."""

    orders: int = 0
    gross: float = 0.0
    """Their goods before discounts, less tax and returns, in the currency's unit."""
    last_at: float = math.nan
    first_at: float = math.nan
    """The Unix seconds of the latest and the earliest; NaN if there is none."""
    coupon_orders: int = 0
    """How many had a discount, whether it was Couponry's or not."""

    def features(self, now: float, day_seconds: float = DAY_SECONDS) -> tuple[float, ...]:
        """Return the values of `HISTORY_FEATURES`.

        Before the first order, the day counts and the average are NaN.
        """
        since_last = max(now - self.last_at, 0.0) / day_seconds if self.orders else math.nan
        since_first = max(now - self.first_at, 0.0) / day_seconds if self.orders else math.nan
        average = self.gross / self.orders if self.orders else math.nan
        return self.orders, self.gross, since_last, since_first, self.coupon_orders, average
