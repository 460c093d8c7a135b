"""The flags of every command that takes a table, and of those that take a log.

A command declares them with these annotations and passes their values to `read_options` and
`log_columns`. `Price` defaults to "price", `Purchased` to "purchased", and all others to None.
"""

import csv
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from couponry_training.logs import LogColumns
    from couponry_training.tables import ReadOptions

FORMATS = "CSV, TSV, Parquet, JSON Lines or Excel; a file, a folder or a quoted glob."


def _reading(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel="If a file is ambiguous")


def _column(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel="Columns of the log")


Encoding = Annotated[str | None, _reading("--encoding", "NAME", "Such as cp1252 or gb18030.")]
Decimal = Annotated[str | None, _reading("--decimal", "MARK", "The decimal mark: . or ,")]
Separator = Annotated[str | None, _reading("--separator", "CHAR", "One character, or tab.")]
HeaderRow = Annotated[int | None, _reading("--header-row", "N", "The row with the column names.")]
Sheet = Annotated[str | None, _reading("--sheet", "NAME", "The sheet of a workbook.")]
Text = Annotated[
    list[str] | None, _reading("--text", "A,B", "Columns to take as written, never as numbers.")
]

Price = Annotated[str, _column("--price", "COL", "The price that was offered.")]
Purchased = Annotated[str, _column("--purchased", "COL", "The outcome: 1/0, yes/no or true/false.")]
Coupon = Annotated[
    str | None, _column("--coupon", "COL", "The amount off, with --list-price in place of --price.")
]
ListPrice = Annotated[
    str | None, _column("--list-price", "COL|AMOUNT", "The price before the coupon.")
]
Propensity = Annotated[
    str | None,
    _column("--propensity", "COL", "Each row's chance of its price. Default: propensity, if any."),
]
Features = Annotated[
    list[str] | None,
    _column("--features", "A,B", "The features. Default: all but ids, dates and free text."),
]
Exclude = Annotated[list[str] | None, _column("--exclude", "A,B", "Columns that are not features.")]


def read_options(
    encoding: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    text: list[str] | None = None,
) -> "ReadOptions":
    from couponry_training.tables import ReadOptions

    separator = "\t" if separator in ("tab", "\\t") else separator
    return ReadOptions(encoding, decimal, separator, header_row, sheet, column_list(text))


def log_columns(
    price: str = "price",
    purchased: str = "purchased",
    coupon: str | None = None,
    list_price: str | None = None,
    propensity: str | None = None,
    features: list[str] | None = None,
    exclude: list[str] | None = None,
) -> "LogColumns":
    from couponry_training.logs import LogColumns

    chosen, excluded = column_list(features), column_list(exclude)
    return LogColumns(price, purchased, coupon, list_price, propensity, chosen, excluded)


def column_list(values: list[str] | None) -> tuple[str, ...]:
    """The names in a flag that may be repeated. A name with a comma goes in double quotes."""
    rows = csv.reader((" ".join(v.splitlines()) for v in values or ()), skipinitialspace=True)
    return tuple(name.strip() for row in rows for name in row if name.strip())
