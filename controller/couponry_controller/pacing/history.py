"""What past days teach about today."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from couponry.arrays import Floats
from couponry.method.days import FIRST_REAL_DAY
from couponry_controller.pacing.stored import Array


@dataclass
class PastArm:
    version: str
    offers: float
    crowd: Array
    """Per price: purchases predicted for the day's customers, over those for the bundle's."""
    ratios: Array
    """Per price: purchases made, over those predicted for the day's customers."""


@dataclass
class PastDay:
    number: int
    hourly: Array
    arms: dict[str, PastArm]


def remember(past: list[PastDay], day: PastDay, days: int) -> list[PastDay]:
    """Add `day`. Trial days and real days never push each other out."""
    others = [old for old in past if _is_real(old.number) != _is_real(day.number)]
    return [*others, *(old for old in past if 0 < day.number - old.number < days), day]


def like_days(past: list[PastDay], today: int, days: int) -> list[PastDay]:
    """Of the last `days` days, the weekdays for a weekday and the weekend for a weekend day."""
    recent = [day for day in past if 0 < today - day.number <= days]
    return [day for day in recent if _is_weekend(day.number) == _is_weekend(today)] or recent


def past_arms(days: list[PastDay], arm: str, version: str) -> list[PastArm]:
    return [day.arms[arm] for day in days if arm in day.arms and day.arms[arm].version == version]


def usual_factors(arms: list[PastArm], width: int) -> tuple[Floats, Floats]:
    """The mean `crowd` and `ratios`, with each day weighted by its offers."""
    if not arms:
        return np.ones(width), np.ones(width)
    weights = [arm.offers for arm in arms]
    crowd, ratios = np.average([(arm.crowd, arm.ratios) for arm in arms], 0, weights)
    return crowd, ratios


def _is_real(number: int) -> bool:
    return number >= FIRST_REAL_DAY


def _is_weekend(number: int) -> bool:
    return _is_real(number) and date.fromordinal(number).weekday() >= 5
