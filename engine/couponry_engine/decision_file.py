"""One file of the decision log: rows kept as raw bytes until they are written as Parquet."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from couponry.arrays import Floats, Ints
from couponry.client.backend import reason_name
from couponry.formats import decisions as log_format
from couponry.formats.schema import Feature
from couponry.formats.tokens import Issue
from couponry.method.days import day_name
from couponry.v1.engine_pb2 import Reason
from couponry_engine.crowd import Crowd, Decisions
from couponry_engine.served_city import City

_ROW = np.dtype(
    [
        *((name, "i8") for name in ("serial", "offered_at_ms", "expires_at_ms")),
        ("lambda", "f8"),
        ("propensity", "f4"),
        *((name, "i1") for name in ("arm", "segment", "reason", "chosen", "offered")),
    ]
)
_REASONS = [reason_name(number) for number in range(max(Reason.values()) + 1)]
_TEXT_OVERHEAD = 64  # bytes that Python needs for a string, beyond its characters


class DecisionFile:
    """Decisions of one city and day, under one `City.layout`."""

    def __init__(self, city: City, first: Issue) -> None:
        self._city, self._issuer, self._day = city, first.issuer, first.day
        self._rows, self._features, self._curves = bytearray(), bytearray(), bytearray()
        self._customer_ids: list[str] = []
        self._unknown: dict[str, dict[int, str]] = {}
        self.opened_at, self.size = time.monotonic(), 0

    def __len__(self) -> int:
        return len(self._customer_ids)

    def add(
        self, arm: int, issue: Issue, serials: range, crowd: Crowd, decisions: Decisions
    ) -> int:
        """Append rows, and return about how many bytes they take."""
        rows = np.empty(len(serials), _ROW)
        rows["serial"] = np.arange(serials.start, serials.stop)
        rows["offered_at_ms"], rows["expires_at_ms"] = issue.offered_at_ms, issue.expires_at_ms
        rows["lambda"], rows["propensity"] = issue.lam, decisions.propensities
        rows["arm"], rows["segment"], rows["reason"] = arm, crowd.segments, decisions.reasons
        rows["chosen"], rows["offered"] = decisions.chosen, decisions.offered
        size = rows.nbytes + crowd.features.nbytes + decisions.curves.nbytes
        size += sum(map(len, crowd.customer_ids)) + _TEXT_OVERHEAD * len(rows)
        if any(crowd.unknown):
            for row, unknown in enumerate(crowd.unknown, len(self)):
                for name, text in (unknown or {}).items():
                    self._unknown.setdefault(name, {})[row] = text
                    size += len(text) + 2 * _TEXT_OVERHEAD
        self._rows += rows.tobytes()
        self._features += crowd.features.data
        self._curves += decisions.curves.data
        self._customer_ids += crowd.customer_ids
        self.size += size
        return size

    def write(self, log_folder: Path) -> None:
        table = self._table()
        folder = log_folder / self._city.name / day_name(self._day)
        path = folder / f"{self._issuer:016x}-{table['serial'][0]:012d}.parquet"
        draft = path.with_suffix(".draft")
        folder.mkdir(parents=True, exist_ok=True)
        try:
            version = {log_format.VERSION_KEY: str(log_format.FORMAT_VERSION)}
            table.write_parquet(draft, compression="lz4", statistics=False, metadata=version)
            draft.rename(path)
        finally:
            draft.unlink(missing_ok=True)

    def _table(self) -> pl.DataFrame:
        city, rows = self._city, np.frombuffer(self._rows, _ROW)
        prices = np.array(city.ladder.micros)
        segments = [*(segment.name for segment in city.snapshot.segments), None]
        columns = {
            "issuer": np.full(len(rows), self._issuer),
            "serial": rows["serial"],
            "offered_at": rows["offered_at_ms"] / 1000,
            "expires_at": rows["expires_at_ms"] / 1000,
            "day": np.full(len(rows), self._day),
            "customer_id": self._customer_ids,
            "arm": _texts([arm.name for arm in city.arms], rows["arm"]),
            "strategy": _texts([arm.strategy for arm in city.arms], rows["arm"]),
            "segment": _texts(segments, rows["segment"]),
            "reason": _texts(_REASONS, rows["reason"]),
            "price_micros": prices[rows["offered"]],
            "decided_price_micros": prices[rows["chosen"]],
            "list_price_micros": np.full(len(rows), prices[-1]),
            "propensity": rows["propensity"],
            "lambda": rows["lambda"],
            "model_version": _texts([arm.model_version for arm in city.arms], rows["arm"]),
        }
        series = [pl.Series(name, columns[name], kind) for name, kind in log_format.COLUMNS.items()]
        modelled = np.array([arm.predictor is not None for arm in city.arms])[rows["arm"]]
        curves = np.frombuffer(self._curves, np.float32).reshape(len(rows), -1)
        for name, values in zip(city.ladder.curve_columns, curves.T, strict=True):
            series.append(pl.Series(name, np.where(modelled, values, np.nan), nan_to_null=True))
        features = np.frombuffer(self._features, "<f4").reshape(len(rows), city.packer.width)
        for feature, values in zip(city.packer.schema.features, features.T, strict=True):
            series.append(
                self._feature(feature, values).alias(log_format.FEATURE_PREFIX + feature.name)
            )
        return pl.DataFrame(series)

    def _feature(self, feature: Feature, values: Floats) -> pl.Series:
        if feature.kind == "numeric":
            return pl.Series(np.ascontiguousarray(values), nan_to_null=True)
        texts = _texts([*feature.vocabulary, None], np.nan_to_num(values, nan=-1).astype(np.intp))
        unknown = self._unknown.get(feature.name)
        return texts.scatter(list(unknown), list(unknown.values())) if unknown else texts


def _texts(choices: Sequence[str | None], places: Ints) -> pl.Series:
    """Place -1 is the last choice."""
    return pl.Series(choices, dtype=pl.String).gather(places.astype(np.int64) % len(choices))
