"""JSON Lines. Values become text cells, since warehouses often write numbers in quotes."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import polars as pl

from couponry.errors import InputError
from couponry_training.tables.decoding import TextFile
from couponry_training.tables.header import column_names
from couponry_training.tables.parts import Batch, Part, batch_rows


def json_lines_part(file: TextFile) -> Part:
    keys: dict[str, Any] = {}
    count = 0
    for _, record in _records(file):
        keys.update(record)
        count += 1
    if not count:
        raise InputError(f"{file.origin} is empty")
    key_of = dict(zip(column_names(file.origin, enumerate(keys)), keys, strict=True))

    def read(columns: Sequence[str]) -> Iterator[Batch]:
        records = _records(file)
        # A Python object takes about ten times the memory of a cell in a frame.
        while block := list(islice(records, batch_rows(10 * len(keys)))):
            cells = {
                name: [_cell(record.get(key_of[name])) for _, record in block] for name in columns
            }
            frame = pl.DataFrame(cells, dict.fromkeys(columns, pl.String))
            yield Batch(frame, file.origin, pl.Series([row for row, _ in block]))

    return Part(
        file.origin, dict.fromkeys(key_of), read, count, warnings=file.warnings, headings=key_of
    )


def _records(file: TextFile) -> Iterator[tuple[int, dict[str, Any]]]:
    decoder = json.JSONDecoder(
        parse_float=str, parse_int=str, parse_constant=str, object_pairs_hook=_object
    )
    with file.open() as text:
        for row, line in enumerate(text, 1):
            if line.isspace():
                continue
            try:
                record = decoder.decode(line.lstrip("\ufeff"))
                if "\\ud" in line.lower():
                    json.dumps(record, ensure_ascii=False).encode()  # fails on half a character
            except (ValueError, RecursionError) as error:
                cause = error.msg if isinstance(error, json.JSONDecodeError) else error
                raise InputError(
                    f"{file.origin}, row {row}: each line must be one JSON object ({cause})"
                ) from error
            if not isinstance(record, dict):
                raise InputError(f"{file.origin}, row {row}: each line must be one JSON object")
            yield row, record


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"duplicate key {max(keys, key=keys.count)!r}")
    return record


def _cell(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)
