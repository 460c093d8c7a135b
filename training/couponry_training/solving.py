"""The best price for every customer in a table of curves."""

import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from couponry.arrays import Floats, Ints
from couponry.config import Objective
from couponry.errors import InputError
from couponry.method import solver
from couponry.method.ladder import Ladder
from couponry.method.rule import Rule
from couponry.progress import Progress, silent
from couponry_training.tables import ReadOptions, Source, Table
from couponry_training.tables.names import listed
from couponry_training.tables.table import DEFAULT_OPTIONS, NUMBER

_CURVE_COLUMN = re.compile(r"q[_ -]+(\d+(?:[.,]\d+)?)", re.IGNORECASE)
_OFFER_COLUMNS = ("price", "coupon", "conversion")


@dataclass(frozen=True)
class Allocation:
    """A price for each customer. Totals are expected values under the curves."""

    lam: float
    objective: float
    upper_bound: float
    """No allocation that meets the floor has a higher objective."""
    average_price: float | None
    """None when no purchase is expected."""
    conversions: float
    customers: dict[float, int]
    """How many get each price."""
    solve_seconds: float
    warnings: list[str]
    _table: Table = field(repr=False)
    _kept: list[str] = field(repr=False)
    _choices: Ints = field(repr=False)
    _conversions: Floats = field(repr=False)

    @cached_property
    def offers(self) -> pl.DataFrame:
        """A row per customer, in order: the kept columns, `price`, `coupon` and `conversion`."""
        return pl.concat(self.offer_batches())

    def offer_batches(self) -> Iterator[pl.DataFrame]:
        ladder, done = np.array(list(self.customers)), 0
        for batch in self._table.batches({n: self._table.as_written(n) for n in self._kept}):
            rows = slice(done, done := done + len(batch.rows))
            prices = ladder[self._choices[rows]]
            offers = prices, (ladder[-1] - prices).round(6), self._conversions[rows]
            kept = (
                column.alias(f"input_{column.name}")
                if column.name.casefold() in _OFFER_COLUMNS
                else column
                for column in batch.frame
            )
            yield pl.DataFrame([*kept, *map(pl.Series, _OFFER_COLUMNS, offers)])


def solve(
    curves: Source,
    min_average_price: float,
    *,
    objective: Objective = "revenue",
    unit_cost: float = 0.0,
    keep: Sequence[str] | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
    progress: Progress = silent,
) -> Allocation:
    """Solve a table with a `q_<price>` column per price.

    `keep` names the columns to copy into the offers; the default is all but the curves.
    """
    table = Table(curves, options, progress)
    ladder, names = _curve_columns(table)
    rule = Rule(ladder, min_average_price, objective, unit_cost)
    others = [name for name in table.names if name not in names]
    kept = others if keep is None else [table.find(name) for name in keep]
    matrix = _read_curves(table, names, progress)
    started = time.perf_counter()
    solution = solver.solve(matrix, rule)
    seconds = time.perf_counter() - started
    counts = np.bincount(solution.choices, minlength=len(ladder)).tolist()
    return Allocation(
        lam=solution.lam,
        objective=solution.objective,
        upper_bound=solution.upper_bound,
        average_price=solution.average_price,
        conversions=solution.conversions,
        customers=dict(zip(ladder.prices, counts, strict=True)),
        solve_seconds=seconds,
        warnings=table.warnings,
        _table=table,
        _kept=kept,
        _choices=solution.choices,
        _conversions=np.take_along_axis(matrix, solution.choices[:, None], axis=1)[:, 0],
    )


def read_curves(source: Source) -> tuple[Ladder, Floats]:
    table = Table(source, DEFAULT_OPTIONS, silent)
    ladder, names = _curve_columns(table)
    return ladder, _read_curves(table, names, silent)


def _curve_columns(table: Table) -> tuple[Ladder, list[str]]:
    """The ladder, and its columns from the lowest price up."""
    matches = filter(None, map(_CURVE_COLUMN.fullmatch, table.names))
    columns = sorted((float(match[1].replace(",", ".")), match[0]) for match in matches)
    if len(columns) < 2:
        raise InputError(
            f"{table.origin} needs a column of conversions for each of at least two prices, named "
            f"like q_8 and q_10.5 as `couponry score` writes them; it has {listed(table.names)}"
        )
    return Ladder.of(price for price, _ in columns), [name for _, name in columns]


def _read_curves(table: Table, names: list[str], progress: Progress) -> Floats:
    if not table.rows:
        raise InputError(f"{table.origin} has no customers")
    single = all(table.as_written(name) == pl.Float32 for name in names)
    matrix = np.empty((table.rows, len(names)), np.float32 if single else np.float64)
    done = 0
    for batch in table.batches(dict.fromkeys(names, pl.Float32() if single else NUMBER)):
        for column in batch.frame:
            valid = column.is_between(0, 1).fill_null(False)
            batch.refuse(column.name, ~valid, "a conversion must lie between 0 and 1")
        rows = slice(done, done := done + len(batch.rows))
        matrix[rows] = batch.frame.to_numpy()
        progress(f"reading {table.origin}", done / table.rows)
    return matrix
