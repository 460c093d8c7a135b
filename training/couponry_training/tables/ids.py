"""Ids that a spreadsheet, or a column of floats, took for numbers."""

import polars as pl

from couponry_training.tables.names import shown
from couponry_training.tables.parts import Batch

ADVICE = "export the column again as text"
_WHOLE = r"^(-?(?:0|[1-9]\d*))\.0+$"
_SCIENTIFIC = r"^\d(?:[.,]\d+)?[eE]\+\d+$"
_GROUPED = r"^[1-9]\d{0,2}(?:,\d{3})+$"
_SHORTENED = 1e11  # spreadsheets round from here up; R writes smaller round numbers exactly so
_DIGITS_KEPT = 15
_FEW = 10


def restored(ids: pl.Series) -> pl.Series:
    """Text without the marks of a number, where no digit was lost: `1001.0` and `1e+05`."""
    ids = ids.str.strip_chars().str.replace(_WHOLE, "${1}")
    if not (scientific := ids.str.contains(_SCIENTIFIC).fill_null(False)).any():
        return ids
    numbers = ids.cast(pl.Float64, strict=False)
    exact = (scientific & (numbers < _SHORTENED) & (numbers == numbers.round())).fill_null(False)
    return numbers.cast(pl.Int64, strict=False).cast(pl.String).zip_with(exact, ids)


def damage(batch: Batch, name: str, stored: pl.DataType) -> str | None:
    """The first id that is past repair, in a column that is `stored` so and was read as text."""
    ids = batch.frame[name].cast(pl.String).str.strip_chars()
    if stored.is_float():
        lost = ids.cast(pl.Float64).abs() >= 2 ** (53 if stored == pl.Float64 else 24)
        cause = f"has more digits than {stored} holds"
    elif (lost := ids.str.contains(f"{_SCIENTIFIC}|{_GROUPED}") & (restored(ids) == ids)).any():
        cause = "was rewritten as a number, as spreadsheets do"
    else:
        lost = ids.str.contains(rf"^[1-9]\d{{{_DIGITS_KEPT},}}$")
        long = ids.filter(lost).unique()
        rounded = len(long) >= _FEW and long.str.slice(_DIGITS_KEPT).str.contains("^0+$").all()
        # Those that were round from the start have zeros before that digit too.
        if not rounded or long.str.slice(_DIGITS_KEPT - 1, 1).n_unique() < 3:
            return None
        cause = f"has only zeros after {_DIGITS_KEPT} digits, which is all that spreadsheets keep"
    if not lost.any():
        return None
    row = lost.arg_true()[0]
    return f"{batch.locate(name, row)}: the id {shown(ids[row])} {cause}; {ADVICE}"
