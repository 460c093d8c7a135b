"""Training on a Dask cluster, whose workers read a Parquet log that no one machine could hold.

The client holds only a random sample. From it come the schema, the ladder, the rows that choose
and the rows that report; the workers boost on every other row.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import xgboost

from couponry.arrays import Ints
from couponry.errors import InputError
from couponry.formats.schema import Schema
from couponry.progress import Progress
from couponry_training.logs import MIN_ROWS, Log, LogColumns, read_log
from couponry_training.models.boosting import BINS, MAX_ROUNDS, MOST_RUNS, PATIENCE, Task
from couponry_training.models.rows import Division, Rows, Weighting
from couponry_training.tables import ReadOptions, Source
from couponry_training.tables.sources import files_of

try:
    import dask.array
    import distributed
    import xgboost.dask
except ImportError as error:
    raise InputError(
        "training on Dask needs the extra: pip install '.[dask]' in the checkout"
    ) from error

SAMPLE_ROWS = 400_000
_PIECE_ROWS = 250_000
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class _Piece:
    """Consecutive rows of the log, and the worker that reads them."""

    files: list[Path]
    rows: range
    worker: str

    def read(self) -> pl.DataFrame:
        return _scan(self.files).slice(self.rows.start, len(self.rows)).collect()


@dataclass(frozen=True)
class _Reading:
    """How a worker turns its piece into rows."""

    columns: LogColumns
    options: ReadOptions
    schema: Schema
    weighting: Weighting
    padding: pl.DataFrame
    """Rows that make any piece a valid log, even one that holds a single price."""


class Cluster:
    """Call `sample`, then `load`; it is then a `Trainer`."""

    def __init__(self, client: Any, log: Source, columns: LogColumns, options: ReadOptions) -> None:
        self._client, self._origin, self._columns, self._options = client, log, columns, options
        files = _parquet_files(log)
        workers = sorted(client.nthreads())
        if not workers:
            raise InputError("the Dask cluster has no workers")
        self.rows: int = _scan(files).select(pl.len()).collect().item()
        count = len(workers) * max(math.ceil(self.rows / _PIECE_ROWS / len(workers)), 1)
        ends = np.linspace(0, self.rows, count + 1).astype(int)
        self._pieces = [
            _Piece(files, range(ends[n], ends[n + 1]), workers[n % len(workers)])
            for n in range(count)
        ]
        self.count = self._runs = 0

    def sample(self, seed: int) -> Log:
        rng = np.random.default_rng(seed)
        self._sampled = np.sort(rng.choice(self.rows, min(SAMPLE_ROWS, self.rows), replace=False))
        parts = [self._submit(p, _sample, p, _within(p, self._sampled)) for p in self._pieces]
        frame = pl.concat(self._client.gather(parts))
        try:
            log = read_log(frame, self._columns, self._options)
        except InputError as error:
            raise InputError(f"in a sample of {self._origin}: {error}") from error
        extremes = [find(v) for v in (log.prices, log.purchased) for find in (np.argmin, np.argmax)]
        self._padding, self._schema = frame[[*range(MIN_ROWS), *map(int, extremes)]], log.schema
        return log

    def load(self, sample: Division, weighting: Weighting, progress: Progress) -> None:
        progress("the workers are reading the log", 0)
        reading = _Reading(self._columns, self._options, self._schema, weighting, self._padding)
        held_out = [self._sampled[part.places] for part in (sample.choosing, sample.reporting)]
        self._loaded = [
            self._submit(p, _load, p, reading, *(_within(p, rows) for rows in held_out))
            for p in self._pieces
        ]
        summaries = self._client.gather(
            [
                self._submit(p, _summary, rows)
                for p, rows in zip(self._pieces, self._loaded, strict=True)
            ]
        )
        self._sizes = [sizes for sizes, _ in summaries]
        self.hashes: Ints = np.concatenate([hashes for _, hashes in summaries])
        self.count = sum(fitting for fitting, _ in self._sizes)
        self._progress = progress

    def boost(self, task: Task) -> xgboost.Booster:
        self._progress(f"fitting {task.name} on the cluster", self._runs / MOST_RUNS)
        self._runs += 1
        fitting = self._matrix(task, 0, None)
        trained = xgboost.dask.train(
            self._client,
            task.settings,
            fitting,
            MAX_ROUNDS,
            evals=[(self._matrix(task, 1, fitting), "stopping")],
            early_stopping_rounds=PATIENCE,
            verbose_eval=False,
        )
        booster: xgboost.Booster = trained["booster"]
        return booster

    def _matrix(self, task: Task, part: int, bins_from: Any) -> Any:
        width = len(self._schema.features) + task.with_price
        blocks: dict[str, list[Any]] = {"data": [], "label": [], "weight": [], "base_margin": []}
        for piece, loaded, sizes in zip(self._pieces, self._loaded, self._sizes, strict=True):
            if not sizes[part]:
                continue
            arrays = self._submit(piece, _arrays, loaded, part, task)
            for key, found in blocks.items():
                shape = (sizes[part], width) if key == "data" else (sizes[part],)
                block = self._submit(piece, getitem, arrays, key)
                found.append(dask.array.from_delayed(block, shape, np.float32))
        joined = {key: dask.array.concatenate(found) for key, found in blocks.items()}
        return xgboost.dask.DaskQuantileDMatrix(self._client, **joined, max_bin=BINS, ref=bins_from)

    def _submit(self, piece: _Piece, function: Any, *arguments: Any) -> Any:
        return self._client.submit(
            function, *arguments, workers=piece.worker, allow_other_workers=True, pure=False
        )


@contextmanager
def connect(
    address: str, log: Source, columns: LogColumns, options: ReadOptions
) -> Iterator[Cluster]:
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    try:
        with client, client.as_current():
            yield Cluster(client, log, columns, options)
    except (pl.exceptions.PolarsError, FileNotFoundError) as error:
        raise InputError(
            f"cannot read {log} as one table: {str(error).splitlines()[0]}; the files must have "
            "the same columns and types, and every worker must see them at the same path"
        ) from error
    except (distributed.KilledWorker, ModuleNotFoundError) as error:
        raise InputError(
            f"a worker failed; each needs Couponry installed and memory for its rows: {error}"
        ) from error


def _parquet_files(log: Source) -> list[Path]:
    if not isinstance(log, str | os.PathLike):
        raise InputError("training on Dask takes the path of a Parquet log, not a frame")
    files = [file.resolve() for file in files_of(log)]
    for file in files:
        with file.open("rb") as raw:
            if raw.read(4) != b"PAR1":
                raise InputError(f"training on Dask reads only Parquet, and {file} is not")
    return files


def _scan(files: list[Path]) -> pl.LazyFrame:
    return pl.scan_parquet(files, glob=False, hive_partitioning=len(files) > 1)


def _within(piece: _Piece, rows: Ints) -> Ints:
    """Those of the log's `rows` that lie in `piece`, counted from its start."""
    return rows[(rows >= piece.rows.start) & (rows < piece.rows.stop)] - piece.rows.start


def _sample(piece: _Piece, rows: Ints) -> pl.DataFrame:
    return piece.read()[rows]


def _load(
    piece: _Piece, reading: _Reading, choosing: Ints, reporting: Ints
) -> tuple[Rows, Rows, Ints]:
    """The piece's rows that fit, its rows that choose, and a hash of every row."""
    padded = pl.concat([piece.read(), reading.padding])
    try:
        log = read_log(padded, reading.columns, reading.options, reading.schema)
    except InputError as error:
        raise InputError(
            f"counting from row {piece.rows.start + 1:,} of the log: {error}"
        ) from error
    rows = reading.weighting.rows(log)[: len(piece.rows)]
    hashes = log.hashes[: len(rows)]
    return rows[np.delete(rows.places, np.append(choosing, reporting))], rows[choosing], hashes


def _summary(loaded: tuple[Rows, Rows, Ints]) -> tuple[tuple[int, int], Ints]:
    return (len(loaded[0]), len(loaded[1])), loaded[2]


def _arrays(loaded: tuple[Rows, Rows, Ints], part: int, task: Task) -> dict[str, Any]:
    rows = loaded[:2][part]
    targets = {key: values.astype(np.float32) for key, values in task.targets(rows).items()}
    return {"data": rows.inputs(task.with_price), **targets}
