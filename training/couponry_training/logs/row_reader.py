"""In one pass, checks each row's offer, outcome and money, and packs its features."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from couponry.allocation.menu import Menu
from couponry.allocation.money import label
from couponry.arrays import Floats, Ints
from couponry.errors import InputError
from couponry.formats.schema import Schema
from couponry.progress import Progress
from couponry_training.features import TablePacker
from couponry_training.logs.columns import LogColumns
from couponry_training.logs.dates import date_type, days_of
from couponry_training.logs.log import Log
from couponry_training.logs.named_columns import LATER_GROSS, LATER_SPEND, NamedColumns
from couponry_training.logs.offer_column import OfferColumn
from couponry_training.logs.orders import (
    check_discounts_are_known,
    checked_orders,
    money,
    one_list_price,
    warn_if_percentages,
)
from couponry_training.logs.roles import Roles, check_money, is_exported
from couponry_training.tables import Table, cells, ids
from couponry_training.tables.names import listed, match_column, shown
from couponry_training.tables.parts import Batch
from couponry_training.tables.table import NUMBER, TEXT

_DATES = ("date", "offered_at")


class RowReader:
    """Reads a log's rows. `menu` is a bundle's, and `is_whole` is false for a piece of a log."""

    def __init__(
        self, table: Table, columns: LogColumns, roles: Roles, menu: Menu | None, is_whole: bool
    ) -> None:
        self._table, self._columns = table, columns
        self._warnings: list[str] = []
        self._offered = OfferColumn.read(table, roles.offered) if roles.offered else None
        self._menu = None
        self._blank_is_baseline = columns.baseline == ""
        if self._offered:
            self._menu = _menu(self._offered, columns, roles, menu)
            roles = _with_usual_shipping(table, columns, roles, self._menu)
            check_discounts_are_known(self._menu, roles, is_new=menu is None)
            self._warnings += self._menu.warnings
            may_guess = is_whole and not self._blank_is_baseline
            if may_guess and self._offered.leaves_baseline_blank(self._menu):
                self._blank_is_baseline = True
                self._warnings.append(
                    f"blank cells in {roles.offered!r} are taken as the baseline, "
                    f"{self._menu.names[self._menu.baseline]!r}, which the column never names"
                )
        self.roles, self.named = roles, NamedColumns.find(table, roles, self._menu)
        self._types: dict[str, pl.DataType] = dict.fromkeys(roles.names, NUMBER)
        self._types |= dict.fromkeys(filter(None, [roles.offered, roles.customer]), TEXT)
        self._damage: str | None = None
        if roles.date:
            self._types[roles.date] = date_type(table, roles.date)
            if is_exported(table) and table.dtype(roles.date).is_numeric():
                self._types[roles.date] = NUMBER  # A trial day's number may look like a date.
        self._types = self.named.types(table) | self._types

    def read(self, packer: TablePacker, schema: Schema, progress: Progress) -> Log:
        table, roles = self._table, self.roles
        features = np.empty((table.rows, len(schema.features)), np.float32)
        parts, seen, kept = [], 0, 0
        for raw in table.unconverted([*packer.types, *self._types]):
            batch = table.convert(raw, self._types)
            offers, complete = self._offers(batch)
            rows = pl.int_range(seen, seen := seen + len(raw.rows), eager=True)
            if not complete.all():
                raw, batch = raw.only(complete), batch.only(complete)
                offers, rows = offers.filter(complete), rows.filter(complete)
            parts.append(pl.DataFrame({"row": rows, **self._fields(batch, offers)}))
            packed = packer.pack(table.convert(raw, packer.types))
            features[kept : (kept := kept + len(rows))] = packed
            progress(f"reading {table.origin}", seen / table.rows)
        fields, warnings = pl.concat(parts), list(self._warnings)
        arrays = {c.name: c.to_numpy(writable=True) for c in fields if c.name not in _DATES}
        if self._damage:
            warnings.append(f"{self._damage}, or several customers may count as one")
        if kept < seen:
            lacked = "offer, basket" if roles.basket else "offer"
            warnings.append(f"skipped {seen - kept:,} of {seen:,} rows with no {lacked} or outcome")
        if ignored := int(fields["ignored"].sum()) if "ignored" in fields else 0:
            warnings.append(
                f"{ignored:,} rows with no purchase have an amount in {roles.amount!r}, which is "
                "ignored; if it is known at the time of the offer, name it with --basket"
            )
        if roles.coupon:
            warnings += warn_if_percentages(roles.coupon, arrays["coupon"], arrays["list_price"])
        log = Log(
            schema=schema,
            features=features[:kept],
            prices=arrays.get("price", np.empty(0)),
            purchased=arrays["purchased"],
            propensities=self._propensities(arrays),
            warnings=warnings,
            hashes=np.empty(0, np.uint64),
            rows=arrays["row"],
            menu=self._menu,
            coupon_indexes=arrays.get("coupon_index", np.empty(0, np.intp)),
            baskets=arrays.get("basket"),
            amounts=arrays.get("amount"),
            discounts=arrays.get("discount"),
            customer_keys=_customer_keys(fields) if roles.customer else None,
            days=self._days(fields["date"], warnings) if roles.date else None,
            times=days_of(fields["offered_at"]) if "offered_at" in fields else None,
            probabilities=arrays.get("probabilities"),
            possible_offers=tuple(self.named.probabilities.values()),
            orders=arrays.get("orders"),
            horizon_days=self._columns.horizon_days,
            later_gross=arrays.get(LATER_GROSS),
            later_gross_early=arrays.get("later_gross_early"),
            later_spend=arrays.get(LATER_SPEND),
            skipped=seen - kept,
            columns=self._resolved(),
        )
        return checked_orders(log, roles, table.origin, arrays.get("shipping"))

    def _propensities(self, arrays: dict[str, Floats]) -> Floats | None:
        """Return the stated propensities, or else each row's probability of its own offer."""
        found = arrays.get("propensity", arrays.get("own_probability"))
        if found is not None and (unknown := int(np.isnan(found).sum())):
            raise InputError(
                f"{self._table.origin}: {unknown:,} rows have no probability above 0 for the "
                "coupon that they got; fill in its column p_NAME, or give --propensity"
            )
        return found

    def _offers(self, batch: Batch) -> tuple[pl.Series, pl.Series]:
        """Return each row's coupon index, price or amount off, and whether the row is complete."""
        roles = self.roles
        offers = batch.frame[roles.offer]
        if self._offered and self._menu:
            offers = self._offered.coupon_indexes(batch, self._menu)
        if self._blank_is_baseline and not roles.price:
            offers = offers.fill_null(0)  # the index of the baseline, or an amount off of nothing
        blank = "" if roles.price else " (if a blank means no coupon, pass --baseline '')"
        no_outcome = batch.frame[roles.purchased].is_null() & (roles.purchased != roles.amount)
        gaps = [
            (roles.offer, offers.is_null(), f"an offer{blank}"),
            (roles.purchased, no_outcome, "an outcome"),
        ]
        if roles.basket:
            what = "a basket; if it is known only after a purchase, name it with --amount"
            gaps.append((roles.basket, batch.frame[roles.basket].is_null(), what))
        complete = pl.repeat(True, len(offers), eager=True)
        for name, missing, what in gaps:
            if not self._columns.skip_incomplete:
                batch.refuse(
                    name, missing, f"every row needs {what}; --skip-incomplete skips such rows"
                )
            complete &= ~missing
        return offers, complete

    def _fields(self, batch: Batch, offers: pl.Series) -> dict[str, pl.Series]:
        """Return all that the log keeps of these rows, apart from their features."""
        roles = self.roles
        fields = {"purchased": _outcomes(batch, roles)}
        if self._menu:
            fields |= {
                "coupon_index": offers,
                **_orders(batch, roles, self._menu, offers, **fields),
            }
        else:
            fields |= _prices(batch, roles, offers)
        fields |= self.named.read(batch, fields.get("price", offers))
        if roles.propensity:
            fields["propensity"] = column = batch.frame[roles.propensity]
            valid = column.is_between(0, 1, closed="right").fill_null(False)
            batch.refuse(column.name, ~valid, "every row needs a propensity above 0 and at most 1")
        if roles.customer:
            who = ids.restored(batch.frame[roles.customer])
            fields["customer"] = who.hash().set(cells.is_missing(who), 0)
            stored = self._table.as_written(roles.customer)
            self._damage = self._damage or ids.damage(batch, roles.customer, stored)
        if roles.date:
            fields["date"] = batch.frame[roles.date]
        return fields

    def _days(self, dates: pl.Series, warnings: list[str]) -> Floats | None:
        """Read the dates. A bad one is an error only if the user named the column."""
        days = days_of(dates)
        if not (unread := np.isnan(days)).any():
            return days
        first = dates[int(unread.argmax())]
        example = "an empty cell" if first is None else shown(first)
        fault = f"{unread.sum():,} rows have no date in {self.roles.date!r}, such as {example}"
        if self._columns.date:
            raise InputError(f"{self._table.origin}: {fault}; write dates like 2026-02-28")
        warnings.append(f"{fault}, so nothing checks that the mix of offers held over time")
        self.roles = replace(self.roles, date=None)
        return None

    def _resolved(self) -> dict[str, Any]:
        """Return the columns' roles as keywords that read another log in the same way."""
        searched = "customer", "date", "shipping"
        off = {role: "" for role in searched if getattr(self._columns, role) == ""}
        if self._blank_is_baseline:
            off["baseline"] = ""
        found = {**vars(self.roles), "skip_incomplete": self._columns.skip_incomplete}
        return {role: name for role, name in found.items() if name} | off


def _menu(offered: OfferColumn, columns: LogColumns, roles: Roles, known: Menu | None) -> Menu:
    """Return the log's menu. If a bundle's is `known`, check that the flags agree with it."""
    list_price = one_list_price(offered.table, roles.list_price)
    if known is None:
        menu = Menu(offered.coupons(columns), roles.form, list_price)
        if columns.discount and not any(coupon.discounts for coupon in menu.coupons):
            raise InputError(
                f"the discounts in {roles.discount!r} need coupons whose terms allow them: give "
                "each its percent_off or amount_off with --menu FILE"
            )
        return menu
    if abs(list_price - known.list_price) > 1e-6:
        raise InputError(
            f"the model's list price is {label(known.list_price)}, not {label(list_price)}"
        )
    if (columns.menu, columns.baseline or None, columns.send_cost) != (None, None, None):
        if columns.menu is None:
            first = known.coupons[known.baseline].name
            cost = max(coupon.send_cost for coupon in known.coupons)
            cost = cost if columns.send_cost is None else columns.send_cost
            columns = replace(columns, baseline=columns.baseline or first, send_cost=cost)
        if other := [c.name for c in offered.coupons(columns) if c not in known.coupons]:
            raise InputError(
                f"the model was trained with other terms for {listed(other)}; leave out --menu, "
                "--baseline and --send-cost to use its own, or train again"
            )
    return known


def _with_usual_shipping(table: Table, columns: LogColumns, roles: Roles, menu: Menu) -> Roles:
    """With free shipping on the menu, a column called `shipping` needs no flag."""
    if columns.shipping is not None or not any(coupon.free_shipping for coupon in menu.coupons):
        return roles
    name = match_column(table.names, "shipping")
    if name is None or name in roles.names or not table.dtype(name).is_numeric():
        return roles
    check_money(table, name)
    return replace(roles, shipping=name)


def _outcomes(batch: Batch, roles: Roles) -> pl.Series:
    column = batch.frame[roles.purchased]
    if roles.purchased == roles.amount:
        return column.fill_null(0) != 0
    hint = "" if roles.offered is None else "; name an order's size with --amount"
    rule = f"every row needs an outcome: 1 or 0, yes or no, true or false{hint}"
    batch.refuse(column.name, ~column.is_in([0.0, 1.0]), rule)
    return column == 1


def _prices(batch: Batch, roles: Roles, offers: pl.Series) -> dict[str, pl.Series]:
    batch = replace(batch, frame=batch.frame.with_columns(offers))  # with its blanks filled in
    offers, full = money(batch, roles.offer), roles.list_price
    if full is None:
        return {"price": offers}
    listed = money(batch, full) if isinstance(full, str) else offers * 0 + full
    batch.refuse(roles.offer, offers > listed, "a coupon cannot be more than the list price")
    return {"price": (listed - offers).round(6), "coupon": offers, "list_price": listed}


def _orders(
    batch: Batch, roles: Roles, menu: Menu, coupon_indexes: pl.Series, purchased: pl.Series
) -> dict[str, pl.Series]:
    """Return those of basket, amount, discount and delivery charge that the log has."""
    fields = {}
    if roles.basket:
        fields["basket"] = amounts = money(batch, roles.basket)
    if roles.amount:
        amounts = money(batch, roles.amount, purchased, who="every purchase")
        fields["ignored"] = (amounts.fill_null(0) != 0) & ~purchased
    elif menu.list_price:
        amounts = pl.repeat(menu.list_price, len(coupon_indexes), dtype=NUMBER, eager=True)
    elif not roles.basket:
        return {}
    fields["amount"] = amounts.set(~purchased, None)
    discounting = pl.Series([coupon.discounts for coupon in menu.coupons]).gather(coupon_indexes)
    ships_free = pl.Series([coupon.free_shipping for coupon in menu.coupons]).gather(coupon_indexes)
    from_shipping = purchased & ships_free & bool(roles.shipping)
    if roles.discount:
        from_shipping &= batch.frame[roles.discount].is_null()
        hint = "; give 0 where the coupon was not used"
        given = money(
            batch, roles.discount, purchased & discounting & ~from_shipping, hint, "every purchase"
        )
        fields["discount"] = given.fill_null(0).clip(0).set(~purchased | from_shipping, None)
    if roles.shipping:
        hint = " as its delivery charge"
        fields["shipping"] = money(
            batch, roles.shipping, from_shipping, hint, "a purchase with free shipping"
        )
    return fields


def _customer_keys(fields: pl.DataFrame) -> Ints:
    """Return a key for each row. A row with no id counts as a customer of its own."""
    keys = fields["customer"]
    return keys.zip_with(keys != 0, fields["row"].hash()).to_numpy()
