"""Credits each draw with the orders that followed it, and accounts for all the others.

A draw's window runs to the end of its day or of its offer, whichever is later. An order goes to one
draw at most. That is the draw of the day whose token it used, if the order came after that draw.
Otherwise it is the customer's latest draw, if the order falls in its window.

For example, Ann gets offers that last two weeks on Monday and on Tuesday. On Friday she orders once
with Monday's token, and once with none. The first order is Monday's, and the second is Tuesday's.
Each is also a later order of the other draw, if it falls within the horizon.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from couponry.allocation.money import MICROS
from couponry.arrays import Ints
from couponry_export.orders import SUMS

_BOOKED = [f"booked_{name}" for name in SUMS]
_PERSON_DAY = ["customer_id", "day"]


@dataclass(frozen=True)
class Sums:
    orders: int
    gross: float
    discount: float


@dataclass(frozen=True)
class Totals:
    """The ledger's totals, less all that was left out, plus all that was added, are the log's."""

    ledger: Sums
    left_out: dict[str, Sums]
    added: dict[str, Sums]
    """Orders that the city's totals of these days do not count, such as those with no offer."""
    exported: Sums


def credit(draws: pl.DataFrame, orders: pl.DataFrame) -> pl.DataFrame:
    """Add to each order the number of its `draw`, or null. Both frames are in time order.

    `draws` has the columns `draw`, `customer_id`, `day`, `offered_at` and `window_end`.
    """
    time = pl.col("ordered_at")
    own = draws.select(*_PERSON_DAY, own="draw", own_at="offered_at")
    latest = draws.select("customer_id", "offered_at", "window_end", latest="draw")
    joined = orders.join(own, _PERSON_DAY, "left", maintain_order="left").join_asof(
        latest,
        left_on="ordered_at",
        right_on="offered_at",
        by="customer_id",
        check_sortedness=False,
    )
    # An export of other days credits the orders on those days' offers.
    is_free = pl.col("day").is_not_null() | ~pl.col("has_own_offer")
    draw = pl.coalesce(
        pl.when(time >= pl.col("own_at")).then("own"),
        pl.when(is_free, time < pl.col("window_end")).then("latest"),
    )
    return joined.select(*orders.columns, draw=pl.when(pl.col("booked_orders") > 0).then(draw))


def with_outcomes(draws: pl.DataFrame, orders: pl.DataFrame) -> pl.DataFrame:
    """Add the sums of each draw's orders. Their delivery charges replace that of the request."""
    charges = pl.col("shipping_micros")
    sums = orders.group_by("draw").agg(
        pl.col(SUMS).sum(), charged=pl.when(charges.count() > 0).then(charges.sum())
    )
    return draws.join(sums, "draw", "left", maintain_order="left").with_columns(
        pl.col(SUMS).fill_null(0), shipping_micros=pl.coalesce("charged", "shipping_micros")
    )


def later_orders(
    draws: pl.DataFrame, orders: pl.DataFrame, ends: Iterable[pl.Expr]
) -> Iterator[pl.DataFrame]:
    """Yield the sums of the customer's other orders, from each draw until each of `ends`."""
    sums = pl.col(SUMS)
    running = orders.filter(pl.col("orders") > 0).select(
        "customer_id", "ordered_at", sums.cum_sum().over("customer_id")
    )

    def before(time: pl.Expr) -> pl.DataFrame:
        times = draws.select("customer_id", ordered_at=time).with_row_index().sort("ordered_at")
        found = times.join_asof(
            running,
            on="ordered_at",
            by="customer_id",
            allow_exact_matches=False,
            check_sortedness=False,
        )
        return found.sort("index").select(sums.fill_null(0))

    before_the_draw = before(pl.col("offered_at"))
    for end in ends:
        until = draws.select("draw", end=end)
        own = orders.join(until, "draw").filter(pl.col("ordered_at") < pl.col("end"))
        own = until.join(
            own.group_by("draw").agg(sums.sum()), "draw", "left", maintain_order="left"
        )
        yield before(end) - before_the_draw - own.select(sums.fill_null(0))


class Reconciliation:
    """Adds up where the ledger's orders went."""

    def __init__(self, ledger: pl.DataFrame) -> None:
        self._ledger, self._exported = _sum(ledger, SUMS), np.zeros(3, np.int64)
        self._unlogged = self._ledger.copy()
        self._left_out: defaultdict[str, Ints] = defaultdict(lambda: np.zeros(3, np.int64))
        self._added = self._left_out.copy()

    def add(self, orders: pl.DataFrame, rows: pl.DataFrame) -> None:
        """Count some customers' `rows` and `orders`. An order that is in no row has a `cause`."""
        counted, used = orders.filter("in_totals"), orders.filter(pl.col("cause").is_null())
        self._unlogged -= _sum(counted, _BOOKED)
        self._exported += _sum(rows, SUMS)
        for (cause,), some in counted.drop_nulls("cause").group_by("cause"):
            self._left_out[cause] += _sum(some, _BOOKED)
        self._left_out["expected to be refunded"] += _sum(used, _BOOKED) - _sum(used, SUMS)
        for (is_second,), some in used.filter(~pl.col("in_totals")).group_by("has_own_offer"):
            kind = "a second order on one offer" if is_second else "with no offer of this city"
            self._added[kind] += _sum(some, _BOOKED)

    def totals(self) -> Totals:
        left_out = {**self._left_out, "with no logged decision": self._unlogged}
        return Totals(
            _in_money(self._ledger),
            {cause: _in_money(sums) for cause, sums in sorted(left_out.items()) if sums.any()},
            {kind: _in_money(sums) for kind, sums in sorted(self._added.items())},
            _in_money(self._exported),
        )


def _sum(frame: pl.DataFrame, columns: list[str]) -> Ints:
    return np.array(frame.select(columns).sum().row(0), np.int64)


def _in_money(sums: Ints) -> Sums:
    return Sums(int(sums[0]), int(sums[1]) / MICROS, int(sums[2]) / MICROS)
