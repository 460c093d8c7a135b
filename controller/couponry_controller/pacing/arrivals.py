"""How many customers have come today, and how many are still to come.

Times are shares of the day, and an hour is a 24th of it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from couponry.arrays import Floats
from couponry_controller.pacing import constants
from couponry_controller.pacing.stored import Array

HOURS = 24
_EDGES = np.linspace(0, 1, HOURS + 1)


class Shape:
    """The usual day: customers in each hour. With no past days, it is flat and of unknown size."""

    def __init__(self, days: list[Floats]) -> None:
        """Each of `days` has NaN for the hours that were not watched."""
        hourly = np.zeros(HOURS)
        if days:
            known = np.isfinite(days).sum(axis=0)
            hourly = np.nansum(days, axis=0) / np.maximum(known, 1)
            hourly[known == 0] = hourly.sum() / max(np.count_nonzero(known), 1)
        self.customers = float(hourly.sum())
        even = constants.EMPTY_HOURS_SHARE / HOURS
        shares = hourly / self.customers + even if self.customers else np.ones(HOURS)
        self._passed = np.r_[0, shares.cumsum() / shares.sum()]

    def passed(self, time: float) -> float:
        """The share of a usual day's customers who have come by `time`."""
        return float(np.interp(time, _EDGES, self._passed))


@dataclass
class Arrivals:
    time: float
    hourly: Array = field(default_factory=lambda: np.zeros(HOURS))
    watched: Array = field(default_factory=lambda: np.zeros(HOURS))
    """For how long each hour's customers were counted."""
    customers: float = 0.0
    usual: float = 0.0
    """The share of a usual day's customers who come in the time that was watched."""
    recent_customers: float = 0.0
    recent_usual: float = 0.0
    last_tick: float = 0.0
    """The customers of the latest tick."""

    def advance(self, time: float, customers: float, shape: Shape) -> None:
        """Count the customers who came since the last call."""
        span = time - self.time
        usual = shape.passed(time) - shape.passed(self.time)
        first, last = (min(int(edge * HOURS), HOURS - 1) for edge in (self.time, time))
        for hour in range(first, last + 1):
            overlap = min(time, (hour + 1) / HOURS) - max(self.time, hour / HOURS)
            self.hourly[hour] += customers * (overlap / span if first < last else 1)
            self.watched[hour] += overlap
        kept = math.exp(-span / constants.LULL_MEMORY)
        self.recent_customers = self.recent_customers * kept + customers
        self.recent_usual = self.recent_usual * kept + usual
        self.customers += customers
        self.usual += usual
        self.time, self.last_tick = time, customers

    def rewind(self, time: float, shape: Shape) -> None:
        """Forget having watched the time after `time`, which a wrong clock skipped."""
        self.watched = np.clip(time - _EDGES[:-1], 0.0, self.watched)
        self.usual = float(np.diff([shape.passed(edge) for edge in _EDGES]) @ self.watched) * HOURS
        recent = min(constants.LULL_MEMORY / max(self.usual, 1e-9), 1.0)
        self.recent_customers, self.recent_usual = recent * self.customers, recent * self.usual
        self.time = time

    def whole(self, shape: Shape) -> float:
        """The day's customers, if all of it is as busy as it has been so far."""
        evidence = constants.VOLUME_EVIDENCE
        if shape.customers:
            return (self.customers + evidence * shape.customers) / (self.usual + evidence)
        return self.customers / max(self.usual, evidence)

    def remaining(self, shape: Shape) -> float:
        return self.whole(shape) * (1 - shape.passed(self.time))

    def horizon(self, shape: Shape) -> float:
        """The number of customers over whom to make up the slack. It heeds a recent lull."""
        lately = self.recent_customers / max(self.recent_usual, 1e-9)
        at_least = min(self.whole(shape), lately) * (1 - shape.passed(self.time))
        horizon = min(
            constants.HORIZON_OF_REMAINING * at_least,
            constants.HORIZON_OF_SEEN * self.customers + constants.HORIZON_HEAD_START,
        )
        # The first hour's few customers say little about how many will follow.
        unknown = max(1 - HOURS * self.usual, 0.0) * (1 - self.time)
        return max(horizon, unknown * constants.HORIZON_HEAD_START)

    def by_hour(self) -> Floats:
        """Customers in each whole hour, or NaN where less than half of it was watched."""
        shares = self.watched * HOURS
        return np.where(shares >= 0.5, self.hourly / np.maximum(shares, 0.5), np.nan)
