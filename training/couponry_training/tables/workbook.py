"""One sheet of an Excel workbook, which is read whole."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import fastexcel
import polars as pl

from couponry.errors import InputError, suggestion
from couponry_training.tables.header import TOP_ROWS, find_header
from couponry_training.tables.names import listed, match_column
from couponry_training.tables.options import ReadOptions
from couponry_training.tables.parts import Batch, Part, batch_rows, numbered


def workbook_part(path: Path, origin: str, options: ReadOptions) -> Part:
    try:
        book = fastexcel.read_excel(path.read_bytes())
        sheet = _choose_sheet(book, origin, options.sheet)
        grid = _cells(book, sheet)
    except fastexcel.FastExcelError as error:
        raise InputError(
            f"{origin} cannot be read as an Excel workbook; if it is a zip archive, unpack it "
            f"({str(error).splitlines()[0]})"
        ) from error
    origin = f"{origin}, sheet {sheet!r}"
    top = grid.head(TOP_ROWS + (options.header_row or 0)).fill_null("").rows()
    header = find_header(origin, dict(enumerate(map(list, top), 1)), options.header_row)

    def read(columns: Sequence[str]) -> Iterator[Batch]:
        size = batch_rows(grid.width)
        for start in range(header.row, grid.height, size):
            block = grid.slice(start, size)
            yield header.batch(block, numbered(start + 1, block.height), columns)

    return Part(origin, dict.fromkeys(header.places), read, warnings=header.warnings)


def _choose_sheet(book: fastexcel.ExcelReader, origin: str, wanted: str | None) -> str:
    names = book.sheet_names
    if wanted is not None:
        if found := match_column(names, wanted):
            return found
        hint = suggestion(wanted, names) or f"; it has {listed(names)}"
        raise InputError(f"{origin} has no sheet {wanted!r}{hint}")
    if len(names) == 1:
        return names[0]
    sheets = (book.load_sheet(name, header_row=None, dtypes="string") for name in names)
    tables = [s.name for s in sheets if s.visible == "visible" and min(s.height, s.width) > 1]
    if len(tables) > 1:
        raise InputError(f"{origin} has the sheets {listed(tables)}; choose one with --sheet")
    return (tables or names)[0]


def _cells(book: fastexcel.ExcelReader, sheet: str) -> pl.DataFrame:
    """Every cell as text, from the sheet's first row."""
    texts = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string").to_polars()
    numbers = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="float").to_polars()
    # As text, a number is rounded to nine decimals.
    return texts.select(
        pl.when(text.cast(pl.Float64, strict=False) != number)
        .then(number.cast(pl.String))
        .otherwise(text)
        .alias(text.name)
        for text, number in zip(texts, numbers, strict=True)
    )
