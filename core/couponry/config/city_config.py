"""A city's settings: its budget, day, pacer, arms and segments."""

import math
import re
from datetime import time
from functools import cache
from typing import Annotated, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, Field, field_validator, model_validator

from couponry.config.gains import PidGains
from couponry.config.toml_file import Section
from couponry.errors import InputError, suggestion
from couponry.limits import MAX_ARMS
from couponry.method.objective import Objective

PacerName = Literal["forecast", "pid", "fixed"]
Strategy = Literal["ldm-ir", "ldm", "random", "manual", "offline-ip"]

_timezones = cache(available_timezones)


def check_name(name: str) -> str:
    """Names go into tokens, folder names and metric labels."""
    if not re.fullmatch(r"\w(?:[\w .-]{0,62}\w)?", name):
        raise InputError(
            f"{name[:80]!r} is not a valid name: use up to 64 letters, digits and underscores, "
            "with hyphens, dots or spaces between them"
        )
    return name


Name = Annotated[str, AfterValidator(check_name)]


class Condition(Section):
    at_least: float | None = None
    """Matches a numeric feature at or above this value."""
    below: float | None = None
    """Matches a numeric feature below this value."""
    one_of: list[str | float] = []
    """Matches a categorical feature with one of these values."""

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if bool(self.one_of) == (self.at_least is not None or self.below is not None):
            raise ValueError("give either one_of, or at_least and/or below")
        return self


class Segment(Section):
    name: Name
    """The segment's name in prices, logs and reports."""
    when: dict[str, Condition] = {}
    """A condition per feature; all must hold. A missing value matches none."""


class ArmConfig(Section):
    strategy: Strategy = "ldm-ir"
    """How the arm picks a price."""
    share: float = Field(default=1.0, ge=0, le=1)
    """The share of customers in this arm. A city's shares add up to 1."""
    model: str | None = None
    """A bundle for this arm alone, in place of the city's."""
    prices: dict[str, float] = {}
    """For `manual`: a ladder price per segment. Everyone else gets the list price."""

    @property
    def paced(self) -> bool:
        return self.strategy in ("ldm", "ldm-ir")


class CityConfig(Section):
    model: str | None = None
    """The bundle's folder. A city with only `random` and `manual` arms needs none."""
    min_average_price: float | None = Field(default=None, gt=0)
    """The floor on the day's average price paid."""
    max_daily_spend: float | None = Field(default=None, gt=0, le=1e12)
    """A cap on the day's coupon spend, beside or in place of the floor."""
    objective: Objective = "revenue"
    """What to maximise."""
    unit_cost: float = Field(default=0.0, ge=0)
    """The cost of one sale, for the `profit` objective."""
    timezone: str = "UTC"
    """An IANA time zone."""
    day_starts_at: time = time(6)
    """The local time at which totals start again. A change waits for the current day to end."""
    pacer: PacerName = "forecast"
    """What steers λ through the day."""
    pid: PidGains = PidGains()
    """Gains for the `pid` pacer."""
    safe_days: float | None = Field(default=None, ge=0.5, lt=1)
    """Aim above the floor, so as to end at or above it on this share of days."""
    history_days: int = Field(default=7, ge=1, le=28)
    """How many past days set the starting λ and the traffic shape (the paper's T0)."""
    offer_minutes: float = Field(default=30.0, gt=0, le=1440)
    """How long an offer is valid."""
    paused: bool = False
    """Offer everyone the list price."""
    shadow: bool = False
    """Log each decision, but offer the list price."""
    exploration: Literal["counted", "separate"] = "counted"
    """Whether paced arms make up for what the other arms spend, or each holds the floor alone."""
    salt: str = ""
    """Changing it deals customers into arms afresh."""
    arms: dict[Name, ArmConfig] = Field(default={"main": ArmConfig()}, max_length=MAX_ARMS)
    """The strategies that share the city's traffic."""
    segments: list[Segment] = Field(default=[], max_length=64)
    """Groups of customers, for `manual` arms and reports. The first match wins."""
    ladder: list[float] = []
    """The prices of a city with no model."""
    features: dict[str, Literal["numeric", "categorical"]] = {}
    """Features to accept and log, beyond those of the city's bundles."""

    @field_validator("timezone")
    @classmethod
    def _is_a_timezone(cls, name: str) -> str:
        if name not in _timezones():
            raise ValueError(f"unknown time zone {name!r}{suggestion(name, _timezones())}")
        return name

    @field_validator("day_starts_at", mode="before")
    @classmethod
    def _is_a_local_time(cls, value: object) -> object:
        if isinstance(value, time) and value.tzinfo is None:
            return value
        if isinstance(value, str) and re.fullmatch(r"\d?\d(:\d\d){1,2}", value):
            return time(*map(int, value.split(":")))  # type: ignore[arg-type]
        raise ValueError('write a local time such as "06:00"')

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        total = sum(arm.share for arm in self.arms.values())
        if not math.isclose(total, 1, abs_tol=1e-6):
            raise ValueError(f"the arms' shares add up to {total:g}, not 1")
        segments = [segment.name for segment in self.segments]
        for name, arm in self.arms.items():
            if arm.strategy not in ("random", "manual") and not (arm.model or self.model):
                raise ValueError(f"arm {name!r} ({arm.strategy}) needs a model")
            if arm.paced and not (self.min_average_price or self.max_daily_spend):
                raise ValueError("give a budget: min_average_price, max_daily_spend or both")
            if bool(arm.prices) != (arm.strategy == "manual"):
                raise ValueError(f"arm {name!r}: a manual arm needs prices, and no other takes any")
            for segment in arm.prices.keys() - segments:
                raise ValueError(
                    f"arm {name!r} prices the unknown segment {segment!r}"
                    f"{suggestion(segment, segments)}"
                )
        if not (self.ladder or self.model or any(arm.model for arm in self.arms.values())):
            raise ValueError("a city with no model needs a ladder")
        return self
