"""Tallies of new offers, kept cheaply while answering and summed up for the leader and metrics."""

from collections import Counter

import numpy as np

from couponry.client.backend import reason_name
from couponry.formats.tokens import Issue
from couponry.v1.engine_pb2 import REASON_ALLOCATED, REASON_UNPLANNED
from couponry.v1.sync_pb2 import TrafficSummary
from couponry_engine import metrics
from couponry_engine.crowd import Crowd, Decisions
from couponry_engine.served_city import City

_SAMPLE_ROWS = 256


class _Tally:
    def __init__(self, city: City, modelled: bool) -> None:
        self.city, self.modelled = city, modelled
        self.places, self.reasons, self.curves = bytearray(), bytearray(), bytearray()
        self.missing = np.zeros(city.packer.width, np.int64)
        self.unknown: Counter[str] = Counter()


class Traffic:
    def __init__(self) -> None:
        self._tallies: dict[tuple[str, str, int, object], _Tally] = {}
        self._rng = np.random.default_rng()

    def add(self, city: City, issue: Issue, crowd: Crowd, decisions: Decisions) -> None:
        key = city.name, issue.arm, issue.day, city.layout
        tally = self._tallies.get(key) or self._tallies.setdefault(
            key, _Tally(city, bool(issue.model_version))
        )
        tally.places += decisions.offered.astype(np.int8).tobytes()
        tally.reasons += decisions.reasons.tobytes()
        curves = decisions.curves if crowd.eligible is None else decisions.curves * crowd.eligible
        tally.curves += curves.tobytes()
        missing = np.isnan(crowd.features)
        if np.count_nonzero(missing):
            tally.missing += missing.sum(axis=0, dtype=np.int32)
            tally.unknown.update(name for names in crowd.unknown if names for name in names)

    def drain(self) -> list[TrafficSummary]:
        """Count the tallies in the metrics, and return what the pacers need of them."""
        tallies, self._tallies = self._tallies, {}
        summaries = []
        for (_, arm, day, _), tally in tallies.items():
            _count(arm, tally)
            if summary := self._summarise(arm, day, tally):
                summaries.append(summary)
        return summaries

    def _summarise(self, arm: str, day: int, tally: _Tally) -> TrafficSummary | None:
        """Offers that were forced to the list price say nothing about the arm's strategy."""
        width = len(tally.city.ladder)
        reasons = np.frombuffer(tally.reasons, np.int8)
        rows = np.flatnonzero((reasons == REASON_ALLOCATED) | (reasons == REASON_UNPLANNED))
        if not len(rows):
            return None
        places = np.frombuffer(tally.places, np.int8)[rows]
        curves = np.frombuffer(tally.curves, np.float32).reshape(-1, width)
        sample = self._rng.choice(rows, min(len(rows), _SAMPLE_ROWS), replace=False)
        return TrafficSummary(
            city=tally.city.name,
            arm=arm,
            day=day,
            ladder_micros=tally.city.ladder.micros,
            offers=np.bincount(places, minlength=width).tolist(),
            expected=np.bincount(places, curves[rows, places], minlength=width).tolist(),
            curves=curves[sample].astype("<f4").tobytes() if tally.modelled else b"",
        )


def _count(arm: str, tally: _Tally) -> None:
    city, features = tally.city.name, tally.city.packer.schema.features
    for reason, count in enumerate(np.bincount(np.frombuffer(tally.reasons, np.int8)).tolist()):
        if count:
            metrics.OFFERS.labels(city, arm, reason_name(reason)).inc(count)
    for place in np.flatnonzero(tally.missing).tolist():
        metrics.MISSING.labels(city, features[place].name).inc(int(tally.missing[place]))
    for name, count in tally.unknown.items():
        metrics.UNKNOWN.labels(city, name).inc(count)
