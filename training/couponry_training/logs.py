"""A log of offers: who was offered which price, and whether they bought."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from couponry.arrays import Bools, Floats, Ints
from couponry.errors import InputError
from couponry.formats.schema import Schema
from couponry.method.money import MAX_PRICE, label
from couponry.progress import Progress, silent
from couponry_training.feature_choice import infer_schema
from couponry_training.features import Packer
from couponry_training.fingerprints import fingerprint_of, row_hashes
from couponry_training.tables import ReadOptions, Source, Table
from couponry_training.tables.names import match_column
from couponry_training.tables.parts import Batch
from couponry_training.tables.table import DEFAULT_OPTIONS, NUMBER

MIN_ROWS = 100


@dataclass(frozen=True)
class LogColumns:
    """Which column is which. All others are features, unless `features` names some."""

    price: str = "price"
    purchased: str = "purchased"
    coupon: str | None = None
    """With this, the price is the list price less the coupon."""
    list_price: str | float | None = None
    """A column, or one amount for every row."""
    propensity: str | None = None
    """The chance that the row had of its price. A column called `propensity` is the default."""
    features: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()


@dataclass(frozen=True)
class Log:
    schema: Schema
    features: Floats
    """A packed float32 vector per row."""
    prices: Floats
    purchased: Bools
    propensities: Floats | None
    warnings: list[str]
    hashes: Ints
    """One per row: the same for the same row, whatever the file's format or order of columns."""

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.hashes)


@dataclass(frozen=True)
class _Roles:
    """The table's own names for the columns that are not features."""

    amount: str
    """The price, or the coupon if there is a list price."""
    list_price: str | float | None
    purchased: str
    propensity: str | None

    @property
    def names(self) -> list[str]:
        roles = self.amount, self.list_price, self.purchased, self.propensity
        return [name for name in roles if isinstance(name, str)]


DEFAULT_COLUMNS = LogColumns()


def read_log(
    source: Source,
    columns: LogColumns = DEFAULT_COLUMNS,
    options: ReadOptions = DEFAULT_OPTIONS,
    schema: Schema | None = None,
    progress: Progress = silent,
) -> Log:
    """Read a log, with its features packed for `schema` or for one inferred from the log."""
    table = Table(source, options, progress)
    roles = _find_roles(table, columns)
    warnings: list[str] = []
    inferred = schema is None
    if schema is None:
        names = _feature_columns(table, columns, roles, warnings)
        schema, doubts = infer_schema(table, names, chosen=bool(columns.features))
        warnings += doubts
    packer = Packer(table, schema)

    features = np.empty((table.rows, len(schema.features)), np.float32)
    prices, purchased = np.empty(table.rows), np.empty(table.rows, bool)
    propensities = np.empty(table.rows)
    hashes = np.empty(table.rows, np.uint64)
    done = 0
    for batch in table.batches(packer.types | dict.fromkeys(roles.names, NUMBER)):
        rows = slice(done, done := done + len(batch.rows))
        features[rows] = packer.pack(batch)
        prices[rows], purchased[rows] = _prices(batch, roles), _outcomes(batch, roles.purchased)
        if roles.propensity:
            propensities[rows] = _propensities(batch, roles.propensity)
        hashes[rows] = row_hashes(schema, features[rows], prices[rows], purchased[rows])
        progress(f"reading {table.origin}", done / table.rows)
    _check_learnable(table, roles, prices, purchased)
    return Log(
        schema=schema,
        features=features,
        prices=prices,
        purchased=purchased,
        propensities=propensities if roles.propensity else None,
        warnings=table.warnings + warnings + ([] if inferred else packer.warnings),
        hashes=hashes,
    )


def _find_roles(table: Table, columns: LogColumns) -> _Roles:
    if columns.coupon is not None:
        amount, list_price = table.find(columns.coupon), _list_price(table, columns.list_price)
    elif columns.list_price is not None:
        raise InputError("a list price is used only with a coupon column; name it with --coupon")
    elif not match_column(table.names, columns.price) and match_column(table.names, "coupon"):
        raise InputError(
            f"{table.origin} has no column {columns.price!r}; name the price with --price, or "
            "work it out with --coupon coupon --list-price COLUMN_OR_AMOUNT"
        )
    else:
        amount, list_price = table.find(columns.price), None
    named = columns.propensity
    propensity = table.find(named) if named else match_column(table.names, "propensity")
    roles = _Roles(amount, list_price, table.find(columns.purchased), propensity)
    if len(set(roles.names)) < len(roles.names):
        twice = max(roles.names, key=roles.names.count)
        raise InputError(f"column {twice!r} is named for two different purposes")
    for name in amount, list_price:
        if isinstance(name, str):
            _check_amounts(table, name)
    return roles


def _check_amounts(table: Table, name: str) -> None:
    """Percentages and yes or no can be read as numbers, but not as money."""
    survey = table.survey(name)
    if survey.percent:
        raise InputError(f"{survey.percent} is a percentage; prices and coupons must be amounts")
    if survey.word:
        raise InputError(f"{survey.word} is not an amount")
    if table.as_written(name) == pl.Boolean:
        raise InputError(f"{table.origin}, column {name!r}: true or false is not an amount")


def _list_price(table: Table, given: str | float | None) -> str | float:
    if given is None:
        if found := match_column(table.names, "list_price"):
            return found
        raise InputError("a coupon needs its list price: pass --list-price, a column or an amount")
    try:
        amount = float(given)
    except ValueError:
        return table.find(str(given))
    if not (math.isfinite(amount) and 0 < amount <= MAX_PRICE):
        raise InputError(f"the list price must be a positive amount, not {given}")
    return amount


def _feature_columns(
    table: Table, columns: LogColumns, roles: _Roles, warnings: list[str]
) -> list[str]:
    excluded = {table.find(name) for name in columns.exclude}
    reserved = {*roles.names, match_column(table.names, "propensity")}
    if columns.coupon is not None:
        reserved.add(match_column(table.names, columns.price))
    if columns.features:
        chosen = list(dict.fromkeys(table.find(name) for name in columns.features))
        if taken := [name for name in chosen if name in reserved]:
            raise InputError(
                f"column {taken[0]!r} describes the offer or its outcome, so it cannot be a feature"
            )
        return [name for name in chosen if name not in excluded]
    coupon = match_column(table.names, "coupon")
    if coupon and coupon not in reserved | excluded:
        warnings.append(f"left out of the features: {coupon!r} (it is part of the offer)")
    return [name for name in table.names if name not in reserved | excluded | {coupon}]


def _prices(batch: Batch, roles: _Roles) -> Floats:
    for name in roles.amount, roles.list_price:
        if isinstance(name, str):
            valid = batch.frame[name].is_between(0, MAX_PRICE).fill_null(False)
            batch.refuse(name, ~valid, f"every row needs an amount from 0 to {label(MAX_PRICE)}")
    prices = batch.frame[roles.amount]
    if roles.list_price is not None:
        full = roles.list_price
        prices = (batch.frame[full] if isinstance(full, str) else full) - prices
        batch.refuse(roles.amount, prices < 0, "a coupon cannot be more than the list price")
    return prices.to_numpy().round(6)


def _outcomes(batch: Batch, name: str) -> Bools:
    column = batch.frame[name]
    valid = column.is_in([0.0, 1.0]).fill_null(False)
    batch.refuse(name, ~valid, "every row needs an outcome: 1 or 0, yes or no, true or false")
    return (column == 1).to_numpy()


def _propensities(batch: Batch, name: str) -> Floats:
    column = batch.frame[name]
    valid = column.is_between(0, 1, closed="right").fill_null(False)
    batch.refuse(name, ~valid, "every row needs a propensity above 0 and at most 1")
    return column.to_numpy()


def _check_learnable(table: Table, roles: _Roles, prices: Floats, purchased: Bools) -> None:
    if len(prices) < MIN_ROWS:
        raise InputError(
            f"{table.origin} has too few rows: {len(prices)}, and a log needs at least {MIN_ROWS}"
        )
    if not purchased.any():
        raise InputError(f"{table.origin} has no purchases: {roles.purchased!r} is 0 in every row")
    if purchased.all():
        raise InputError(
            f"{table.origin} has only purchases: {roles.purchased!r} is 1 in every row, "
            "and a log also needs the offers that were not taken"
        )
    if prices.min() == prices.max():
        raise InputError(
            f"{table.origin} has only one price, {label(prices[0])}: "
            "it takes at least two to learn how customers respond to price"
        )
