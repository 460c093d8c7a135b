"""What every format's reader gives: a part of a table, which yields batches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import polars as pl

from couponry.errors import InputError
from couponry_training.tables.names import shown

BATCH_CELLS = 4_000_000
BATCH_CHARACTERS = 8_000_000


@dataclass(frozen=True)
class Batch:
    """Some rows, and where they came from."""

    frame: pl.DataFrame
    origin: str
    rows: pl.Series
    """Each row's number as its user sees it: the line of a text file, the row of a sheet."""

    def only(self, chosen: pl.Series) -> "Batch":
        return Batch(self.frame.filter(chosen), self.origin, self.rows.filter(chosen))

    def locate(self, column: str, index: int) -> str:
        return f"{self.origin}, row {self.rows[index]}, column {column!r}"

    def refuse(self, column: str, wrong: pl.Series, rule: str) -> None:
        """Raise for the first cell that `wrong` marks, which breaks `rule`."""
        if wrong.any():
            index = wrong.arg_true()[0]
            value = self.frame[column][index]
            found = "the value is missing" if value is None else f"found {shown(value)}"
            raise InputError(f"{self.locate(column, index)}: {found}, but {rule}")


@dataclass(frozen=True)
class Part:
    """One file, sheet or frame."""

    origin: str
    types: dict[str, pl.DataType | None]
    """Each column's stored type. None is for text cells that may stand for anything."""
    read: Callable[[Sequence[str]], Iterator[Batch]]
    """Yields the given columns, from the top each time. It is given at least one."""
    rows: int | None = None
    """None where the rows have to be counted."""
    decimal: str | None = "."
    """The decimal mark to assume when no number shows it."""
    warnings: list[str] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)
    """Columns' names before they were tidied."""
    spool: object = None
    """Keeps the temporary copy of a pipe or of an object for as long as the part lives."""


def batch_rows(width: int) -> int:
    return max(BATCH_CELLS // max(width, 16), 1)


def numbered(start: int, count: int) -> pl.Series:
    return pl.int_range(start, start + count, eager=True)
