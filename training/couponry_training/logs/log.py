"""A log of offers in memory, as arrays with one entry per row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from couponry.allocation.curves import terms_of
from couponry.allocation.menu import Menu
from couponry.arrays import Bools, Floats, Ints
from couponry.formats.schema import Schema
from couponry_training.fingerprints import fingerprint_of

FEW_OFFERS = 30
"""With fewer offers than this, a coupon's or a price's conversion is a guess."""

EARLY_DAYS = 3, 7, 14, 28
"""Later orders are also counted up to each of these days that comes before the horizon's end."""

_MAX_WEIGHT = 20  # times the mean weight, so that a few rare offers cannot decide a check


@dataclass(frozen=True)
class Log:
    """Who was offered what, and what came of it.

    A log of prices may hold more prices than a ladder can, so it is read with no menu. Once a
    ladder has been chosen, `on_menu` makes it a log like any other.
    """

    schema: Schema
    features: Floats
    """One float32 vector per row, in the order of the schema."""
    prices: Floats
    """The price that each row was offered. It is empty for a log of named coupons."""
    purchased: Bools
    propensities: Floats | None
    """The probability with which each row's offer was drawn, if the log states it."""
    warnings: list[str]
    hashes: Ints
    """A hash of each row, which does not depend on the file's format or its order of columns."""
    rows: Ints
    """Each row's index in the table that was read."""
    menu: Menu | None = None
    """None for a log of prices whose ladder has not been chosen yet."""
    coupon_indexes: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    """The index on the menu of each row's coupon. It is empty while there is no menu."""
    baskets: Floats | None = None
    """The order's size as it was known at the offer. Only the `basket` form has it."""
    amounts: Floats | None = None
    """The order before its discount, or NaN with no purchase. None if the menu has no money."""
    discounts: Floats | None = None
    """The discount really given, or NaN with no purchase. None if the terms alone decide it.

    A free-shipping coupon's discount is a delivery charge, so it may be more than the order.
    """
    customer_keys: Ints | None = None
    """A hash of the customer's id, which is the same in every piece of a log."""
    days: Floats | None = None
    """When the offer was made: days since 1970, or the log's own numbers for its periods."""
    times: Floats | None = None
    """When the offer was made, in any unit, if the log tells that more exactly than `days`."""
    probabilities: Floats | None = None
    """Each offer's probability in each row's draw. A row that does not state them has NaN."""
    possible_offers: tuple[float, ...] = ()
    """The offer that each column of `probabilities` is for, numbered as in `offers`."""
    orders: Floats | None = None
    """How many orders each row stands for, in an exported log."""
    horizon_days: int | None = None
    """The days after an offer whose orders are to be counted, or None to count only its own."""
    later_gross: Floats | None = None
    """What the customer ordered after the row's day and within the horizon, or NaN if that is not
    over. It counts orders if the menu has no amounts. See `later_orders.with_later_orders`."""
    later_gross_early: Floats | None = None
    """The same for the first days of the horizon, with a column for each of `EARLY_DAYS`."""
    later_spend: Floats | None = None
    weights: Floats | None = None
    """How much each row counts in training. Retraining gives old rows less weight."""
    skipped: int = 0
    """How many rows of the table were skipped because they had no offer, basket or outcome."""
    columns: dict[str, Any] = field(default_factory=dict)
    """Which column had which role, as keywords of `LogColumns`, for a bundle to remember."""
    randomness_warnings: list[str] = field(default_factory=list)
    """Those of `warnings` that say that the offers were not random, or could not be checked."""

    @classmethod
    def joined(cls, parts: Sequence["Log"]) -> "Log":
        """Concatenate logs that were read with the same schema and menu.

        Where a part lacks an array that another has, a default is filled in. Its propensities are
        the shares of its offers, and each of its rows is a customer of its own. Days have no
        default, so they are kept only if every part has them.
        """
        starts = np.cumsum([0, *map(len, parts)])
        offers = tuple(sorted({offer for part in parts for offer in part.possible_offers}))
        parts = [part._with_possible_offers(offers) for part in parts]
        defaults: dict[str, Callable[[Log, int], Any]] = {
            "propensities": lambda part, _: part._offer_shares(),
            "discounts": lambda part, _: np.where(part.purchased, part.discounts_given, np.nan),
            "customer_keys": lambda part, at: np.arange(at, at + len(part), dtype=np.uint64),
            "weights": lambda part, _: np.ones(len(part)),
            "orders": lambda part, _: part.purchased * 1.0,
            "later_gross": lambda part, _: np.full(len(part), np.nan),
            "later_gross_early": lambda part, _: np.full((len(part), len(EARLY_DAYS)), np.nan),
            "later_spend": lambda part, _: np.full(len(part), np.nan),
        }
        fields: dict[str, Any] = {}
        for name in cls.__dataclass_fields__:
            each = [getattr(part, name) for part in parts]
            if name in ("warnings", "randomness_warnings"):
                fields[name] = list(dict.fromkeys(text for texts in each for text in texts))
            elif name == "propensities" or any(isinstance(values, np.ndarray) for values in each):
                for n, part in enumerate(parts):
                    if each[n] is None and name in defaults:
                        each[n] = defaults[name](part, int(starts[n]))
                fields[name] = None if any(v is None for v in each) else np.concatenate(each)
        return replace(parts[0], **fields, skipped=sum(part.skipped for part in parts))

    def __len__(self) -> int:
        return len(self.purchased)

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Log":
        arrays: dict[str, Any] = {
            name: values[chosen]
            for name in self.__dataclass_fields__
            if isinstance(values := getattr(self, name), np.ndarray) and len(values)
        }
        return replace(self, **arrays)

    def on_menu(self, menu: Menu) -> "Log":
        """Return the log with a menu, coupon indexes and amounts, whichever kind it was read as.

        A log of named coupons has these already. In a log of prices, each row gets the coupon
        whose price is nearest, and each purchase is an order at the list price. `prices` keeps
        what was really offered.
        """
        if not len(self.prices):
            return self
        ladder = menu.list_price - terms_of(menu).list_discounts[0]
        nearest = np.searchsorted((ladder[1:] + ladder[:-1]) / 2, self.prices)
        orders = np.where(self.purchased, 1 if self.orders is None else self.orders, np.nan)
        discounts = None if self.orders is None else orders * (menu.list_price - ladder[nearest])
        amounts = orders * menu.list_price
        return replace(
            self, menu=menu, coupon_indexes=nearest, amounts=amounts, discounts=discounts
        )

    def offering(self, offer: float) -> "Log":
        """Return the log as if every row had got this offer, numbered as in `offers`."""
        if len(self.prices):
            return replace(self, prices=np.full(len(self), offer))
        return replace(self, coupon_indexes=np.full(len(self), int(offer)))

    @property
    def offers(self) -> Floats | Ints:
        """A number per row that tells offers apart: the price, or else the coupon's index."""
        return self.prices if len(self.prices) else self.coupon_indexes

    @property
    def offer_noun(self) -> str:
        """What a message calls one of this log's offers."""
        return "price" if len(self.prices) else "coupon"

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.hashes)

    @cached_property
    def customers(self) -> Ints | None:
        """Each row's customer, numbered from 0 by first appearance. None if nobody returns."""
        if self.customer_keys is None:
            return None
        _, first, codes = np.unique(self.customer_keys, return_index=True, return_inverse=True)
        return None if len(first) == len(self) else first.argsort().argsort()[codes]

    @cached_property
    def discounts_given(self) -> Floats:
        """Each row's discount as logged, or else by its coupon's terms. 0 with no purchase."""
        if self.discounts is not None:
            return np.nan_to_num(self.discounts)
        given, bought = np.zeros(len(self)), np.flatnonzero(self.purchased)
        if self.menu is not None and self.amounts is not None:
            each = terms_of(self.menu).discounts(self.amounts[bought, None])
            given[bought] = each[np.arange(len(bought)), self.coupon_indexes[bought]]
        return given

    def sample(self, rows: int) -> "Log":
        """Return up to this many rows in a random order, which is the same on every call."""
        return self[np.random.default_rng(0).permutation(len(self))[:rows]]

    def halves(self) -> tuple["Log", "Log"]:
        """Split the log by customer, so that a model cannot recognise a customer that it saw."""
        first = (np.arange(len(self)) if self.customers is None else self.customers) % 2 == 0
        return self[first], self[~first]

    def balancing_weights(self) -> Floats:
        """Return inverse propensities, scaled to a mean of 1 among the rows of each offer."""
        if self.propensities is None:
            return np.ones(len(self))
        offers = np.unique(self.offers, return_inverse=True)[1]
        inverses, counts = 1 / self.propensities, np.bincount(offers)
        means = (np.bincount(offers, inverses) / counts)[offers]
        means = np.where(counts[offers] < FEW_OFFERS, inverses.mean(), means)
        weights: Floats = np.minimum(inverses / means, _MAX_WEIGHT)
        return weights

    def _with_possible_offers(self, offers: tuple[float, ...]) -> "Log":
        """Return the log with a column of `probabilities` for each of `offers`."""
        if not offers:
            return self
        table = np.full((len(self), len(offers)), np.nan, np.float32)
        if self.probabilities is not None:
            moves = np.equal.outer(self.possible_offers, offers).astype(np.float32)
            table = self.probabilities @ moves
        return replace(self, probabilities=table, possible_offers=offers)

    def _offer_shares(self) -> Floats:
        _, offers, counts = np.unique(self.offers, return_inverse=True, return_counts=True)
        return counts[offers] / len(self)
