"""The scenario file. Hours count from the start of the city's day."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from couponry.config import CityConfig, Objective, PacerName, PidGains
from couponry.config.toml_file import Section, read_toml, validate
from couponry.errors import InputError, suggestion
from couponry_evaluation.synthetic import Shape

MAX_CUSTOMERS = 20_000_000
_SHIPPED = Path(__file__).parent / "scenarios"
_FROM_SIX = (
    *(3, 6, 7, 5.5, 5, 6, 6.5, 5.5, 5, 5, 6, 7.5),
    *(7.5, 6, 5, 4, 3, 2, 1, 0.6, 0.4, 0.4, 0.6, 1.5),
)


class Period(Section):
    from_hour: float = Field(default=0.0, ge=0, lt=24)
    """When it begins."""
    hours: float = Field(default=24.0, gt=0, le=24)
    """How long it lasts."""

    @property
    def start(self) -> float:
        return self.from_hour * 3600

    @property
    def end(self) -> float:
        return (self.from_hour + self.hours) * 3600


class Surge(Period):
    traffic: float = Field(default=1.0, gt=0, le=100)
    """Customers, as a multiple of the usual number."""
    crowd_shift: float = Field(default=0.0, ge=-3, le=3)
    """How much more sensitive to price they are, in standard deviations."""


class Refunds(Section):
    share: float = Field(default=0.0, ge=0, lt=1)
    """The share of purchases that are refunded."""
    partial: float = Field(default=0.0, ge=0, le=1)
    """The share of refunds that return half of the price, not all of it."""
    delay_minutes: float = Field(default=60.0, ge=0)
    """The mean time from purchase to refund."""


class FloorChange(Section):
    at_hour: float = Field(gt=0, lt=24)
    """When the floor changes. The whole day is judged against the new one."""
    by: float = Field(gt=-1)
    """The change, as a share of the floor."""


class Scenario(Section):
    description: str = ""
    """A line for reports."""
    customers: int = Field(default=500_000, ge=1, le=MAX_CUSTOMERS)
    """Customers in a usual day. Surges add to them."""
    hourly_traffic: list[Annotated[float, Field(ge=0, le=1e12)]] = Field(
        default=list(_FROM_SIX), min_length=1, max_length=1440
    )
    """Relative traffic in equal parts of the day. The default is a day from 06:00."""
    synthetic: Shape | None = None
    """The demand of a synthetic city. With no bundle or curves, it is `logit`."""
    bundle: str | None = None
    """A bundle, whose sample of curves the customers are drawn from."""
    curves: str | None = None
    """A table of curves to draw the customers from, as `couponry score` writes it."""
    min_average_price: float | None = Field(default=None, gt=0)
    """The floor."""
    max_daily_spend: float | None = Field(default=None, gt=0)
    """A cap on coupon spend."""
    objective: Objective = "revenue"
    """What to maximise."""
    unit_cost: float = Field(default=0.0, ge=0)
    """The cost of one sale, for the `profit` objective."""
    safe_days: float | None = Field(default=None, ge=0.5, lt=1)
    """The safety margin, as in a city's config."""
    pid: PidGains = PidGains()
    """Gains for the `pid` pacer."""
    start_error: float = Field(default=0.0, gt=-1, le=10)
    """How far the bundle's λ is from the day's, as a share. It has no effect without a floor."""
    price_bias: float = Field(default=0.0, gt=-1, lt=1)
    """True conversion is this share above the model's at the lowest price, and below at the top."""
    distinct_curves: int | None = Field(default=None, ge=1)
    """The model tells only this many kinds of customer apart."""
    purchase_delay_minutes: float = Field(default=0.0, ge=0)
    """The mean time from an offer to its purchase's report."""
    refunds: Refunds = Refunds()
    """Refunds, on every day."""
    surges: list[Surge] = []
    """Times at which the measured day's crowd is not the usual one."""
    feed_gap: Period | None = None
    """No purchase is reported. The backlog then arrives, in order, over ten minutes."""
    outage: Period | None = None
    """The controller is down. Engines hold λ for their default time, then offer the list price."""
    floor_change: FloorChange | None = None
    """An operator changes the floor, if there is one."""
    past_days: int = Field(default=0, ge=0, le=28)
    """Usual days that the pacer plays, and learns from, before the measured one."""
    tick_seconds: float = Field(default=60.0, ge=1, le=3600)
    """How often the pacer steers."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if sum(map(bool, (self.synthetic, self.bundle, self.curves))) > 1:
            raise ValueError("give only one of synthetic, bundle and curves")
        if not (self.min_average_price or self.max_daily_spend):
            raise ValueError("give a budget: min_average_price, max_daily_spend or both")
        if not any(self.hourly_traffic):
            raise ValueError("hourly_traffic has no traffic in any hour")
        if self.outage and not self.outage.from_hour:
            raise ValueError("an outage needs a from_hour after 0, or engines never get a λ")
        return self

    @property
    def final_floor(self) -> float | None:
        """The floor that the measured day is judged against."""
        change = self.floor_change.by if self.floor_change else 0.0
        return self.min_average_price and self.min_average_price * (1 + change)

    def changed(self, **settings: Any) -> "Scenario":
        """A checked copy with other values for some keys."""
        return validate(Scenario, _overlaid(self.model_dump(), settings), "scenario")

    def city(self, pacer: PacerName, floor: float | None) -> CityConfig:
        shared = {"max_daily_spend", "objective", "unit_cost", "safe_days", "pid"}
        settings = {"model": "simulated", "pacer": pacer, "min_average_price": floor}
        return validate(CityConfig, self.model_dump(include=shared) | settings, "scenario")


def shipped_scenarios() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_scenario(name_or_file: str | Path, **settings: Any) -> Scenario:
    """Read a shipped scenario by name, or a file, with `settings` laid over its keys.

    Paths in a file are relative to it.
    """
    name, path = str(name_or_file), Path(name_or_file)
    if name in shipped_scenarios():
        path = _SHIPPED / f"{name}.toml"
    elif not (path.suffix or path.exists()):
        hint = suggestion(name, shipped_scenarios()) or "; see couponry simulate --list"
        raise InputError(f"{name!r} is neither a shipped scenario nor a file{hint}")
    table = read_toml(path)
    for key in ("bundle", "curves"):
        if isinstance(source := table.get(key), str):
            table[key] = str(path.absolute().parent / Path(source.replace("\\", "/")).expanduser())
    return validate(Scenario, _overlaid(table, settings), name)


def _overlaid(table: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """A new source of customers replaces the old one."""
    sources = dict.fromkeys(("synthetic", "bundle", "curves"))
    return table | (sources if sources.keys() & settings.keys() else {}) | settings
