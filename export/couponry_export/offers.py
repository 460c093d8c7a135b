"""A city's logged offers, each with what was paid for it, in memory that does not grow.

Offers are joined with the ledger a piece at a time and dealt into temporary files by a hash of the
customer. Each share is then small enough to load, and holds all the offers of its customers.
"""

import math
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from couponry.config import Config
from couponry.errors import InputError
from couponry.formats.decisions import COLUMNS
from couponry.method.days import FIRST_REAL_DAY, day_name, day_number
from couponry.progress import Progress, silent
from couponry_controller.ledger import first_kept_day, read_purchases
from couponry_export.day_files import DayFiles, add_features, day_folders

ROWS_IN_MEMORY, CELLS_IN_MEMORY = 200_000, 8_000_000
_KEY = ["issuer", "serial"]
_PURCHASES = pl.Schema(dict.fromkeys([*_KEY, "price_micros", "refunded_micros"], pl.Int64))


@dataclass(frozen=True)
class Selection:
    """Which of a city's decisions to read."""

    city: str
    since: str | None = None
    until: str | None = None
    """The first and last day, written like 2026-03-01 or trial-1."""
    folders: Sequence[Path] = ()
    """Decision logs to read in place of the config's."""


class Offers:
    def __init__(self, config: Config, selection: Selection, progress: Progress = silent) -> None:
        self._store, self._city = config.controller.store, selection.city
        self._progress = progress
        self.warnings: list[str] = []
        self.left_out: Counter[str] = Counter()
        """Offers that the reader did not use, by cause."""

        roots = list(selection.folders)
        if not roots:
            if not config.engine.decision_log:
                raise InputError("the config has no decision log; name one with --decision-log")
            roots = [Path(config.engine.decision_log)]
        folders = day_folders(roots, selection.city)
        progress("finding decisions", 0.0)
        self.days = {
            day: DayFiles.inspect(folders[day]) for day in self._choose(list(folders), selection)
        }
        self.features: dict[str, pl.DataType] = {}
        for files in self.days.values():
            add_features(self.features, files.features)
        self._steps, self._done = 2 * max(self._rows(self.days), 1), 0

    def by_customer(self, days: Sequence[int], with_features: bool) -> Iterator[pl.DataFrame]:
        """Yield the offers of `days` in time order, each customer's all in one frame.

        `purchases` (not counting those refunded in full) and `paid_micros` (net) are added.
        """
        columns = pl.Schema({**COLUMNS, **(self.features if with_features else {})})
        size = min(ROWS_IN_MEMORY, CELLS_IN_MEMORY // len(columns))
        share = pl.col("customer_id").hash() % max(math.ceil(self._rows(days) / size), 1)
        with tempfile.TemporaryDirectory(prefix="couponry-") as name:
            spill = Path(name)
            pieces = (piece for day in days for piece in self._joined(day, columns, size, spill))
            lengths: defaultdict[Path, list[int]] = defaultdict(list)
            for piece in pieces:
                for (part,), rows in piece.group_by(share):
                    data = rows.write_ipc(None, compression="lz4").getbuffer()
                    with (path := spill / str(part)).open("ab") as file:
                        lengths[path].append(file.write(data))
                self._advance("joining purchases", len(piece))
            for path in sorted(lengths):
                with path.open("rb") as file:
                    offers = pl.concat([pl.read_ipc(file.read(n)) for n in lengths[path]])
                self._advance("grouping by customer", len(offers))
                yield offers.unique(_KEY).sort("offered_at", *_KEY)  # a file may have been copied

    def keep(self, offers: pl.DataFrame, condition: pl.Expr, cause: str) -> pl.DataFrame:
        """Filter `offers`, and count the others as left out for `cause`."""
        kept = offers.filter(condition)
        self.left_out += Counter({cause: len(offers) - len(kept)})
        return kept

    def nothing_left(self) -> InputError:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in self.left_out.items())
        return InputError(f"{self._city!r} has no offer to use; left out: {causes or 'none'}")

    def _choose(self, logged: list[int], selection: Selection) -> list[int]:
        first = day_number(selection.since) if selection.since else logged[0]
        last = day_number(selection.until) if selection.until else logged[-1]
        days = [day for day in logged if first <= day <= last]
        if not days:
            raise InputError(f"no decisions on those days; the log covers {day_span(logged)}")
        if days[0] < FIRST_REAL_DAY <= days[-1]:
            trial_asked = selection.since and first < FIRST_REAL_DAY
            same_kind = [day for day in days if (day < FIRST_REAL_DAY) == bool(trial_asked)]
            others = sorted(set(days) - set(same_kind))
            self.warnings.append(f"Left out {day_span(others)}: trial and real days do not mix.")
            days = same_kind
        kept_from = first_kept_day(self._store, self._city)
        if removed := [day for day in days if day < kept_from]:
            cause = f"the ledger no longer has the purchases of {day_span(removed)}"
            if removed == days:
                raise InputError(f"{cause}; see retention_days")
            self.warnings.append(f"Left out some days: {cause}.")
        return days[len(removed) :]

    def _joined(
        self, day: int, columns: pl.Schema, size: int, spill: Path
    ) -> Iterator[pl.DataFrame]:
        path = spill / "purchases.csv"
        with path.open("wb") as file:
            pl.DataFrame(schema=_PURCHASES).write_csv(file)
            for batch in read_purchases(self._store, self._city, day):
                rows = [
                    (
                        s.issuer,
                        s.serial,
                        s.basket_micros - s.discount_micros,
                        s.refunded_micros or int(s.returned),
                    )
                    for s in batch
                ]
                pl.DataFrame(rows, _PURCHASES, orient="row").write_csv(file, include_header=False)
        purchases = pl.scan_csv(path, schema=_PURCHASES, glob=False)
        paid = (pl.col("price_micros") - pl.col("refunded_micros")).clip(0)
        kept = (paid > 0) | (pl.col("refunded_micros") == 0)  # a free purchase is a purchase

        for piece in self.days[day].pieces(columns, size):
            sold = (
                purchases.join(piece.lazy().select(_KEY), on=_KEY, how="semi")
                .group_by(_KEY)
                .agg(purchases=kept.sum(), paid_micros=paid.sum())
                .collect(engine="streaming")
            )
            joined = piece.join(sold, on=_KEY, how="left")
            yield joined.with_columns(pl.col("purchases", "paid_micros").fill_null(0))

    def _rows(self, days: Iterable[int]) -> int:
        return sum(sum(self.days[day].rows.values()) for day in days)

    def _advance(self, step: str, rows: int) -> None:
        self._done += rows
        self._progress(step, self._done / self._steps)


def day_span(days: Sequence[int]) -> str:
    return day_name(days[0]) + (f" to {day_name(days[-1])}" if len(days) > 1 else "")
