"""A curve for every customer in a table."""

import os
import warnings
from collections.abc import Iterator, Sequence

import polars as pl

from couponry.errors import InputError
from couponry.formats.bundle import Bundle
from couponry.formats.model import Model
from couponry.progress import Progress, silent
from couponry_training.features import Packer
from couponry_training.tables import ReadOptions, Source, Table
from couponry_training.tables.names import fold, names_an_id
from couponry_training.tables.table import DEFAULT_OPTIONS


class Scoring:
    """Yields frames of curves, in order, in memory that does not grow with the table.

    `keep` names the columns to copy beside the curves; the default is those named like ids.
    """

    def __init__(
        self,
        bundle: str | os.PathLike[str] | Bundle,
        customers: Source,
        keep: Sequence[str] | None = None,
        options: ReadOptions = DEFAULT_OPTIONS,
        progress: Progress = silent,
    ) -> None:
        bundle = bundle if isinstance(bundle, Bundle) else Bundle.read(os.fspath(bundle))
        self.model = Model(bundle, threads=pl.thread_pool_size())
        self._table = table = Table(customers, options, progress)
        self._packer, self._progress = Packer(table, self.model.schema), progress
        names = filter(names_an_id, table.names) if keep is None else map(table.find, keep)
        self._kept = {name: table.as_written(name) for name in names}
        curves = set(map(fold, self.model.ladder.curve_columns))
        if taken := [name for name in self._kept if fold(name) in curves]:
            raise InputError(f"column {taken[0]!r} cannot be kept: a curve has that name")
        if not table.rows:
            raise InputError(f"{table.origin} has no customers")

    def __iter__(self) -> Iterator[pl.DataFrame]:
        table, done = self._table, 0
        for batch in table.unconverted([*self._packer.types, *self._kept]):
            curves = self.model.curves(self._packer.pack(table.convert(batch, self._packer.types)))
            frame = pl.DataFrame(curves, self.model.ladder.curve_columns, orient="row")
            yield pl.DataFrame([*table.convert(batch, self._kept).frame, *frame])
            done += frame.height
            self._progress(f"scoring {table.origin}", done / table.rows)

    @property
    def unknown_rates(self) -> dict[str, float]:
        """For each feature that had one, the share of rows so far with an unknown category."""
        return self._packer.unknown_rates

    @property
    def warnings(self) -> list[str]:
        return self._table.warnings + self._packer.warnings


def score(
    bundle: str | os.PathLike[str] | Bundle,
    customers: Source,
    *,
    keep: Sequence[str] | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
) -> pl.DataFrame:
    """Return a row per customer: ids, or the `keep` columns, and a `q_<price>` per price."""
    scoring = Scoring(bundle, customers, keep, options)
    curves = pl.concat(scoring)
    for warning in scoring.warnings:
        warnings.warn(warning, stacklevel=2)
    return curves
