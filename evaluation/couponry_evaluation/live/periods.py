"""When a city's customers were dealt into arms in one and the same way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from couponry.config import CityConfig


@dataclass(frozen=True)
class Period:
    shares: dict[str, float]
    salt: str = ""
    start: float = -math.inf
    end: float = math.inf


def period_of(settings: CityConfig | None) -> Period:
    if settings is None:
        return Period({})
    shares = {name: arm.share for name, arm in settings.arms.items() if arm.share > 0}
    return Period(shares, settings.salt)


def latest_test(history: Sequence[tuple[float, CityConfig | None]]) -> Period | None:
    """The last stretch of `history` with two or more arms at unchanged shares and salt."""
    periods: list[Period] = []
    for made_at, settings in history:
        new = replace(period_of(settings), start=made_at)
        if not periods:
            periods.append(new)
        elif (new.shares, new.salt) != (periods[-1].shares, periods[-1].salt):
            periods[-1:] = [replace(periods[-1], end=made_at), new]
    return next((period for period in reversed(periods) if len(period.shares) > 1), None)
