"""The prices at which a model is fitted, and the ladder at which it answers."""

import numpy as np

from couponry.arrays import Floats
from couponry.errors import InputError
from couponry.method.ladder import Ladder
from couponry.method.menu import MAX_COUPONS
from couponry.method.money import label

_GRID_STEPS, _LADDER_STEPS = 12, 5
_FEW_OFFERS = 30


def price_grid(prices: Floats) -> Floats:
    """Every logged price, or some from across their range if there are too many.

    Between these a model is interpolated. A tree alone would give an untried price the conversion
    of the next lower one, and the rule would seize on that.
    """
    distinct = np.unique(prices.round(6))
    return distinct if len(distinct) <= MAX_COUPONS else _spread(prices, _GRID_STEPS)


def ladder_for(prices: Floats, wanted: Ladder | None) -> tuple[Ladder, list[str]]:
    """Return the ladder, and a warning if it was made up or has a price that was hardly tried."""
    distinct, counts = np.unique(prices.round(6), return_counts=True)
    if wanted is None and len(distinct) <= MAX_COUPONS:
        rare = distinct[counts < min(_FEW_OFFERS, counts.mean() / 20)]
        warning = (
            f"the log has under {_FEW_OFFERS} offers at {', '.join(map(label, rare))}, so "
            "conversion there is a guess; drop those rows, or give a ladder without those prices"
        )
        return Ladder.of(distinct), [warning] if len(rare) else []
    if wanted is None:
        ladder = Ladder.of(_spread(prices, _LADDER_STEPS))
        return ladder, [
            f"the log has {len(distinct):,} prices and a ladder holds at most {MAX_COUPONS}, "
            f"so the ladder is {ladder}; give a ladder to choose your own"
        ]
    low, high = distinct[0], distinct[-1]
    for price in wanted.prices:
        # Compared as float32, in which a table may have stored its prices.
        if not np.float32(low) <= np.float32(price) <= np.float32(high):
            raise InputError(
                f"the ladder's price {label(price)} is outside the logged prices, {label(low)} to "
                f"{label(high)}: the log says nothing about conversion there"
            )
    return wanted, []


def _spread(prices: Floats, count: int) -> Floats:
    chosen = np.quantile(prices, np.linspace(0, 1, count), method="nearest")
    return np.unique(chosen.round(6))
