"""The price ladder, and money as whole micros."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from couponry.errors import InputError

MICROS = 1_000_000
MAX_PRICES = 64
MAX_PRICE = 1e9


def to_micros(amount: float) -> int:
    return round(amount * MICROS)


def label(amount: float) -> str:
    """Write an amount with no trailing zeros: 8, 10.5."""
    return f"{amount:.6f}".rstrip("0").rstrip(".")


@dataclass(frozen=True)
class Ladder:
    """The prices on offer, lowest first. The top one is the list price: no coupon."""

    micros: tuple[int, ...]

    @classmethod
    def of(cls, prices: Iterable[float]) -> "Ladder":
        """Check and sort prices that a user gave."""
        given = [float(price) for price in prices]
        for price in given:
            if not (math.isfinite(price) and 0 <= price <= MAX_PRICE):
                raise InputError(f"a price must lie between 0 and {label(MAX_PRICE)}, not {price}")
        micros = sorted(to_micros(price) for price in given)
        if repeated := [m for m in micros if micros.count(m) > 1]:
            raise InputError(f"the ladder has the price {label(repeated[0] / MICROS)} twice")
        if not 2 <= len(micros) <= MAX_PRICES:
            raise InputError(f"a ladder needs 2 to {MAX_PRICES} prices, not {len(micros)}")
        return cls(tuple(micros))

    @property
    def prices(self) -> tuple[float, ...]:
        return tuple(m / MICROS for m in self.micros)

    @property
    def list_price(self) -> float:
        return self.micros[-1] / MICROS

    @property
    def curve_columns(self) -> list[str]:
        """The name of each price's column in a table of curves."""
        return [f"q_{label(price)}" for price in self.prices]

    def __len__(self) -> int:
        return len(self.micros)

    def __str__(self) -> str:
        return ", ".join(label(price) for price in self.prices)
