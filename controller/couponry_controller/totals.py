"""What a day has sold, net of refunds."""

from collections.abc import Iterable
from dataclasses import dataclass

from couponry.method.money import MICROS


@dataclass(frozen=True)
class Totals:
    """A partial refund lowers revenue. A full one also takes back the purchase and its coupon."""

    purchases: int = 0
    revenue_micros: int = 0
    spend_micros: int = 0
    fully_refunded: int = 0
    """Purchases that were made but are not in `purchases`."""
    delay_seconds: float = 0.0
    """From offer to report, summed over `purchases + fully_refunded`."""

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.purchases + other.purchases,
            self.revenue_micros + other.revenue_micros,
            self.spend_micros + other.spend_micros,
            self.fully_refunded + other.fully_refunded,
            self.delay_seconds + other.delay_seconds,
        )

    @property
    def average_price(self) -> float | None:
        return self.revenue_micros / self.purchases / MICROS if self.purchases else None


DayTotals = dict[str, dict[int, Totals]]
"""One city's day: by arm, then by the offered price in micros."""


def total(arms: Iterable[dict[int, Totals]]) -> Totals:
    return sum((totals for by_price in arms for totals in by_price.values()), Totals())
