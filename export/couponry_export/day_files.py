"""Finds a city's decision-log files and reads them in pieces of bounded size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from couponry.errors import InputError, suggestion
from couponry.formats.decisions import COLUMNS, FEATURE_PREFIX, FORMAT_VERSION, VERSION_KEY
from couponry.method.days import day_number


@dataclass(frozen=True)
class DayFiles:
    """One day's files, with the number of rows in each."""

    rows: dict[Path, int]
    features: dict[str, pl.DataType]

    @classmethod
    def inspect(cls, folders: Sequence[Path]) -> "DayFiles":
        rows: dict[Path, int] = {}
        features: dict[str, pl.DataType] = {}
        for path in sorted(path for folder in folders for path in folder.glob("[!.]*.parquet")):
            with _reading(path), path.open("rb") as file:
                version = pl.read_parquet_metadata(file).get(VERSION_KEY)
                schema = _scan(path).collect_schema()
                rows[path] = _scan(path).select(pl.len()).collect().item()
            _check_format(path, version, schema)
            add_features(features, dict(schema))
        return cls(rows, features)

    def pieces(self, columns: pl.Schema, size: int) -> Iterator[pl.DataFrame]:
        """Yield every row, under twice `size` at a time. A column that a file lacks is null."""
        waiting: list[pl.DataFrame] = []
        count = 0
        for path, rows in self.rows.items():
            for start in range(0, rows, size):
                with _reading(path):
                    scan = _scan(path).slice(start, size)
                    present = scan.collect_schema()
                    conformed = [
                        (pl.col(name) if name in present else pl.lit(None)).cast(kind).alias(name)
                        for name, kind in columns.items()
                    ]
                    waiting.append(scan.select(conformed).collect())
                count += len(waiting[-1])
                if count >= size:
                    yield pl.concat(waiting)
                    waiting, count = [], 0
        if waiting:
            yield pl.concat(waiting)


def day_folders(roots: Sequence[Path], city: str) -> dict[int, list[Path]]:
    """The city's folders under each root, by day number, earliest first."""
    days: dict[int, list[Path]] = {}
    cities: set[str] = set()
    for root in dict.fromkeys(root.resolve() for root in roots):
        if not root.is_dir():
            raise InputError(
                f"there is no decision log at {root}; by default engines write once a minute"
            )
        cities.update(entry.name for entry in root.iterdir())
        for folder in (root / city).glob("*/"):
            with suppress(InputError):  # not a day, so not written by an engine
                days.setdefault(day_number(folder.name), []).append(folder)
    if not days:
        raise InputError(
            f"no decisions for the city {city!r} in {', '.join(map(str, roots))}"
            f"{suggestion(city, cities - {city})}"
        )
    return dict(sorted(days.items()))


def add_features(features: dict[str, pl.DataType], columns: dict[str, pl.DataType]) -> None:
    """Add the feature columns. One that was a number and also a category becomes a category."""
    for name, kind in columns.items():
        if name.startswith(FEATURE_PREFIX):
            features[name] = kind if features.get(name, kind) == kind else pl.String()


def _scan(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{path} is damaged ({cause}); move it away to read the rest") from error


def _check_format(path: Path, version: str | None, schema: pl.Schema) -> None:
    if version is None:
        raise InputError(f"{path} is not a decision log: it has no format version")
    if version != str(FORMAT_VERSION):
        raise InputError(
            f"{path} has format version {version}; this release reads version {FORMAT_VERSION}"
        )
    for name in COLUMNS:
        if name not in schema:
            raise InputError(f"{path} is damaged: it has no column {name!r}")
