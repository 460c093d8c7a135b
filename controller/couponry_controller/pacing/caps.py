"""What a day may spend under its daily cap and its campaign's sum.

The sum is shared out so that every customer still to come gets the same allowance. With 9,000 left,
1,000 more customers today and 8,000 on later days, the rest of today may spend 1,000. This is
worked out again from the ledger on every tick, so money that is left over or overspent moves to the
later days by itself.

The `fixed` pacer sets its cost once, from the traffic of past days. With no past days, only the
hard stop (`Caps.reached`) keeps it within a cap.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import dropwhile
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

from couponry.arrays import Floats
from couponry.config import CityConfig
from couponry_controller.pacing import constants
from couponry_controller.pacing.arrivals import Arrivals, HourlyProfile
from couponry_controller.pacing.history import is_weekend

_WEEK = 7


class CapStatus(NamedTuple):
    """A cap that stops offers, because `spent + held` has reached `limit`. Amounts are money."""

    cap: Literal["max_daily_spend", "max_total_spend", "campaign_day"]
    """The setting. `campaign_day` is the most that one day may take of a campaign's sum."""
    limit: float
    spent: float
    """The spend that the ledger has recorded against this cap."""
    held: float
    """The expected cost of offers that are still open."""


class Spend(NamedTuple):
    """What the ledger has recorded for some days, and the expected cost of their open offers."""

    spent: float
    held: float

    @property
    def committed(self) -> float:
        return self.spent + self.held


@dataclass(frozen=True)
class RemainingBudget:
    left: float
    """What to spend on the rest of today's customers."""
    later: float
    """Of all the customers still to come under this limit, the share who come on later days."""


class Caps:
    def __init__(
        self,
        config: CityConfig,
        day: int,
        volumes: Mapping[int, float],
        profile: HourlyProfile,
        usable_shares: Floats | None = None,
    ) -> None:
        """`usable_shares` is for offers that the campaign's end cuts short, and so cost less.

        It has the share of their usual cost on the last day, on the day before it, and so on.
        """
        self.day, self._profile = day, profile
        self._daily = config.max_daily_spend or math.inf
        days = config.campaign_days(day)
        self._total = config.max_total_spend if day in days else None
        days = range(day, days.stop if self._total else day + 1)
        coming = coming_volumes(volumes, days) if self._total and profile.customers else None
        self._known = coming is not None
        # With no history, every day is assumed to be like this one, and counts as 1.
        coming = np.ones(len(days)) if coming is None else coming
        self._usual = float(coming[0])
        if usable_shares is not None:
            last = usable_shares[: len(coming) - 1]
            coming[len(coming) - len(last) :] *= last[::-1]
        self._later: Floats = np.r_[0.0, np.sort(coming[1:]).cumsum()][::-1]
        """The customers of later days: of all those days, of all but the busiest, and so on."""
        steered = config.pacer != "fixed" and any(a.paced and a.share for a in config.arms.values())
        self._leeway = constants.CAMPAIGN_LEEWAY if steered else 1.0

    def remaining_budgets(
        self, arrivals: Arrivals, committed: float, earlier: float
    ) -> list[RemainingBudget]:
        """Return what is left under each cap that is in force.

        `committed` is today's spend with what its open offers hold, and `earlier` is the same for
        the campaign's earlier days.
        """
        remaining_budgets = (
            [RemainingBudget(self._daily - committed, 0.0)] if self._daily < math.inf else []
        )
        if self._total:
            left = self._total * (1 - constants.CAMPAIGN_RESERVE) - earlier - committed
            whole = arrivals.whole(self._profile) if self._known else 1.0
            customers = max(whole * (1 - self._profile.passed(arrivals.time)), 1e-9)
            later = self._later_customers(whole)
            share = float(later[0] / (later[0] + customers))
            remaining_budgets.append(
                RemainingBudget(self._todays_part(left, customers, later), share)
            )
        return remaining_budgets

    def share(self, arrivals: Arrivals | None, earlier: float) -> float | None:
        """Return the whole day's part of the campaign's sum. A busier day gets more."""
        if not self._total:
            return None
        whole = self._usual
        if self._known:
            whole = max(whole, arrivals.whole(self._profile) if arrivals else 1.0)
        left = max(self._total - earlier, 0.0)
        return min(self._todays_part(left, whole, self._later_customers(whole)), self._daily)

    def reached(self, arrivals: Arrivals | None, today: Spend, earlier: Spend) -> CapStatus | None:
        """Return the cap that spend and open offers have reached, if there is one."""
        caps = [CapStatus("max_daily_spend", self._daily, *today)]
        if self._total:
            spent, held = today.spent + earlier.spent, today.held + earlier.held
            caps.insert(0, CapStatus("max_total_spend", self._total, spent, held))
            share = self.share(arrivals, earlier.committed) or 0.0
            caps.append(CapStatus("campaign_day", self._leeway * share, *today))
        return next((cap for cap in caps if cap.spent + cap.held >= cap.limit), None)

    def _later_customers(self, whole: float) -> Floats:
        """Return `_later`, given that today has `whole` customers.

        A day that is far too busy to be a peak, such as a launch, is taken for the new level of
        traffic. Otherwise it would be given nearly the whole sum.
        """
        peak = constants.HIGHEST_PEAK * self._usual
        if whole <= peak:
            return self._later
        lasting = min(whole / max(peak, 1e-9) / constants.HIGHEST_PEAK, 1.0) * whole
        later: Floats = np.maximum(self._later, lasting * np.arange(len(self._later))[::-1])
        return later

    def _todays_part(self, left: float, customers: float, later: Floats) -> float:
        """Return the part of `left` that goes to this many of today's customers."""
        if self._daily >= left:
            return left * customers / (customers + float(later[0]))
        # Suppose that the daily cap binds on the k busiest later days. The other days then share
        # what is left. The true k is the one that gives each of their customers the most.
        capped = np.arange(len(later)) * self._daily
        return float(((left - capped) / (customers + later)).max()) * customers


def coming_volumes(volumes: Mapping[int, float], days: range) -> Floats | None:
    """Return the customers expected on each of `days`, or None if there is no history.

    Each weekday is expected to be like the same weekday of the last weeks, scaled to the level of
    the latest days. Medians are used, so that a peak which came once is not expected again.
    """
    reach = range(days.start - _WEEK * constants.WEEKS_REMEMBERED, days.start)
    known = [day for day in reach if day in volumes]
    least = constants.TEST_TRAFFIC_SHARE * max((volumes[day] for day in known), default=0.0)
    past = {day: volumes[day] for day in dropwhile(lambda day: volumes[day] <= least, known)}
    if not past:
        return None

    def usual(day: int) -> float:
        alike = [volume for other, volume in past.items() if is_weekend(other) == is_weekend(day)]
        kind = median(alike or past.values())
        own = [volume for other, volume in past.items() if (day - other) % _WEEK == 0]
        if len(own) == 1:
            return min(own[0], kind * constants.LONE_WEEKDAY_LIMIT or math.inf)
        return median([*own, kind])

    week = [usual(days.start + ahead) for ahead in range(_WEEK)]
    pairs = ((volume, week[(day - days.start) % _WEEK]) for day, volume in past.items())
    levels = [volume / expected for volume, expected in pairs if volume and expected]
    if not levels:
        return None
    coming: Floats = np.resize(week, len(days)) * median(levels[-constants.LEVEL_DAYS :])
    return coming
