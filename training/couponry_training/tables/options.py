"""What a table can be read from, and what a user can say where a file is ambiguous."""

import io
import os
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import polars as pl

from couponry.errors import InputError


class PandasFrame(Protocol):
    """Stands for `pandas.DataFrame`, which is not a dependency."""

    @property
    def iloc(self) -> Any: ...


Source: TypeAlias = str | os.PathLike[str] | pl.DataFrame | pl.LazyFrame | PandasFrame
"""A file, a folder or a glob, on disk or under `s3://`; or a Polars or pandas frame."""


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is left unset is worked out from the file."""

    encoding: str | None = None
    decimal: str | None = None
    """The decimal mark: "." or ","."""
    separator: str | None = None
    header_row: int | None = None
    """The row that holds the column names, counted from 1."""
    sheet: str | None = None
    text: tuple[str, ...] = ()
    """Columns to take as written: never as numbers, and with only empty cells missing."""

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except LookupError:
                raise InputError(
                    f"unknown encoding {self.encoding!r}; try utf-8, utf-16, cp1252 or gb18030"
                ) from None
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.separator is not None and (
            len(self.separator.encode()) != 1 or self.separator in '"\r\n'
        ):
            raise InputError(f"the separator must be one ASCII character, not {self.separator!r}")
        if self.header_row is not None and self.header_row < 1:
            raise InputError(f"the header row is counted from 1, and cannot be {self.header_row}")
