"""The scenario file. Hours count from the start of the first measured day."""

import math
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from couponry.allocation.menu import Form
from couponry.config import CityConfig, Objective, PacerName, PidGains
from couponry.config.menu_file import table_of
from couponry.config.toml_file import Section, read_toml, validate
from couponry.errors import InputError, suggestion
from couponry_evaluation.returning import MENU, ReturningShop
from couponry_evaluation.synthetic import Shape, SyntheticShop

MAX_CUSTOMERS = 20_000_000
LIMITS = ("min_average_price", "max_discount_rate", "max_daily_spend", "max_total_spend")
CITY_KEYS = {*LIMITS, "objective", "unit_cost", "margin", "safe_days", "pid", "offer_minutes"}
"""The keys that a scenario shares with a city's config."""
ARM = "main"
HOLDOUT = "holdout"
_SOURCES = ("synthetic", "shop", "bundle", "curves", "returning")
_ONLY_WITH_RETURNING = ("holdout", "horizon_days", "imported_days", "retrain_days")
_NOT_WITH_RETURNING = (
    *("min_average_price", "unit_cost", "model_rows", "start_error", "price_bias", "order_bias"),
    *("order_tail", "distinct_curves", "redemption", "surges", "feed_gap", "outage"),
    *("floor_change", "budget_change", "past_days"),
)
_MONDAY = date(2026, 3, 2)
_SHIPPED = Path(__file__).parent / "scenarios"
_FROM_SIX = (
    *(3, 6, 7, 5.5, 5, 6, 6.5, 5.5, 5, 5, 6, 7.5),
    *(7.5, 6, 5, 4, 3, 2, 1, 0.6, 0.4, 0.4, 0.6, 1.5),
)


class Period(Section):
    from_hour: float = Field(default=0.0, ge=0)
    """When it begins."""
    hours: float = Field(default=24.0, gt=0, le=24 * 366)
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
    """The share of refunds that return half of what was paid, not all of it."""
    delay_minutes: float = Field(default=60.0, ge=0)
    """The mean time from purchase to refund."""


class Redemption(Section):
    mean_days: float = Field(gt=0, le=365)
    """The mean time from an offer to its order, before the offer's expiry cuts it short."""
    shape: float = Field(default=1.0, ge=0.1, le=100)
    """Of that time's gamma distribution. 1 is exponential, and above 1 orders peak later."""


class LateReports(Section):
    share: float = Field(gt=0, le=1)
    """The share of customers whose orders are late. They are the most sensitive to coupons."""
    min_hours: float = Field(default=12.0, ge=0)
    """The shortest delay."""
    max_hours: float = Field(default=36.0, ge=0, le=24 * 90)
    """The longest delay. Delays are spread evenly between the two."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min_hours > self.max_hours:
            raise ValueError("min_hours is more than max_hours")
        return self


class Returning(Section):
    """One kind of returning customer. `couponry_evaluation.returning` has the model."""

    share: float = Field(default=1.0, gt=0)
    """Their part of the customers, relative to the other kinds."""
    waits: float = Field(default=0.0, ge=0, lt=1)
    """The chance that a visitor who does not buy comes back for the same need."""
    needs_when_changed: float = Field(default=1.0, ge=0, le=10)
    """The factor on the rate of needs after an order: above 1 for a habit, 0 for stocking up."""
    changed_days: float = Field(default=14.0, ge=1, le=365)
    """For how long an order changes a customer, on average."""
    stockpile: float = Field(default=0.0, ge=0, le=10)
    """How much more they order with the largest coupon, as a share of the basket."""
    expects: float = Field(default=0.0, ge=0, le=10)
    """By how much an order with a coupon lowers their log-odds of buying with none."""
    response_in_history: float = Field(default=0.8, ge=0, le=1)
    """The correlation between responding to coupons, and placing few and small orders."""
    response: float = Field(default=1.0, gt=0, le=100)
    """The factor on the effect of coupons on their log-odds of buying."""
    features: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}
    """Features of 0 or 1 that requests carry, and the share of their visits on which each is 1."""

    @property
    def shop(self) -> ReturningShop:
        of_the_people = {"share", "response_in_history", "response", "features"}
        return ReturningShop(**self.model_dump(exclude=of_the_people))


class Change(Section):
    at_hour: float = Field(gt=0)
    """When the limit changes. The whole time is judged against the new one."""
    by: float = Field(gt=-1)
    """The change, as a share of the limit."""


class Scenario(Section):
    description: str = ""
    """A line for reports."""
    customers: int = Field(default=500_000, ge=1, le=MAX_CUSTOMERS)
    """Customers in a usual day. Surges add to them. With `returning`, all the shop's customers."""
    hourly_traffic: list[Annotated[float, Field(ge=0, le=1e12)]] = Field(
        default=list(_FROM_SIX), min_length=1, max_length=1440
    )
    """Relative traffic in equal parts of the day. The default is a day from 06:00."""
    days: int = Field(default=1, ge=1, le=366)
    """The measured days, from a Monday on."""
    weekly_traffic: list[Annotated[float, Field(gt=0, le=100)]] | None = Field(
        default=None, min_length=7, max_length=7
    )
    """Each weekday's customers as a multiple of `customers`, from Monday on."""
    synthetic: Shape | None = None
    """The demand of a synthetic city with a ladder. With no other source, it is `logit`."""
    shop: Form | None = None
    """The form of a synthetic shop with a menu."""
    bundle: str | None = None
    """A bundle, whose sample of curves the customers are drawn from."""
    curves: str | None = None
    """A table of curves to draw the customers from, as `couponry score` writes it."""
    returning: list[Returning] | None = Field(default=None, min_length=1)
    """The kinds of customer of a shop in which they come back, and whose model is learnt."""
    holdout: float = Field(default=0.1, ge=0, lt=1)
    """With `returning`, the share of customers who never get a coupon."""
    horizon_days: int = Field(default=28, ge=0, le=365)
    """With `returning`, for how long later effects count. With 0 only the day does."""
    imported_days: int = Field(default=180, ge=0, le=730)
    """With `returning`, the days of earlier orders that are in the ledger at the start."""
    retrain_days: int = Field(default=7, ge=1)
    """With `returning`, the days from one retraining to the next."""
    min_average_price: float | None = Field(default=None, gt=0)
    """The floor."""
    max_discount_rate: float | None = None
    """The rate."""
    max_daily_spend: float | None = Field(default=None, gt=0)
    """A cap on each day's spend."""
    max_total_spend: float | None = Field(default=None, gt=0)
    """The sum of a campaign that lasts the measured days."""
    objective: Objective | None = None
    """What to maximise. By default revenue, or conversions for a menu with no money."""
    margin: float | None = None
    """For the `profit` objective, the share of gross that the cost of goods leaves."""
    unit_cost: float = Field(default=0.0, ge=0)
    """The cost of one sale, for the `profit` objective."""
    safe_days: float | None = Field(default=None, ge=0.5, lt=1)
    """The safety margin, as in a city's config."""
    pid: PidGains = PidGains()
    """Gains for the `pid` pacer."""
    strategy: Literal["ldm-ir", "adaptive"] = "ldm-ir"
    """How the arm picks a coupon."""
    max_exploration_cost: float | None = None
    """For `adaptive`, as in an arm's config."""
    model_rows: int | None = Field(default=None, ge=0)
    """For `adaptive`, the size of the model's log. With 0 the arm has no model."""
    start_error: float = Field(default=0.0, gt=-1, le=10)
    """How far the bundle's λ is from the day's, as a share. It has no effect without a rate."""
    price_bias: float = Field(default=0.0, gt=-1, lt=1)
    """Conversion is this share over the model's with the dearest coupon, under with the least."""
    order_bias: float = Field(default=0.0, gt=-1, le=10)
    """Orders turn out this share larger than was predicted, or than the basket at the offer."""
    order_tail: float | None = Field(default=None, gt=1)
    """Each order is multiplied by a Pareto draw with this index and a mean of 1."""
    distinct_curves: int | None = Field(default=None, ge=1)
    """The model tells only this many kinds of customer apart."""
    purchase_delay_minutes: float = Field(default=0.0, ge=0)
    """The mean time from an offer to its purchase's report."""
    offer_minutes: float | None = None
    """How long an offer lasts, as in a city's config."""
    redemption: Redemption | None = None
    """Customers order some time after the offer, as they do with an e-mailed coupon."""
    late_reports: LateReports | None = None
    """The orders of one group of customers are reported late."""
    refunds: Refunds = Refunds()
    """Refunds, on every day."""
    surges: list[Surge] = []
    """Times at which the crowd is not the usual one. One after the last day has no effect."""
    feed_gap: Period | None = None
    """No purchase is reported. The backlog then arrives, in order, over ten minutes."""
    outage: Period | None = None
    """The controller is down. Engines hold λ for their default time, then offer the baseline."""
    floor_change: Change | None = None
    """An operator changes the floor, if there is one."""
    budget_change: Change | None = None
    """An operator changes every other limit."""
    past_days: int = Field(default=0, ge=0, le=28)
    """Usual days that the pacer plays, and learns from, before the measured ones."""
    tick_seconds: float = Field(default=60.0, ge=1, le=4 * 3600)
    """How often the pacer steers."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if sum(bool(getattr(self, source)) for source in _SOURCES) > 1:
            raise ValueError("give only one of synthetic, shop, bundle, curves and returning")
        for key in _NOT_WITH_RETURNING if self.returning else _ONLY_WITH_RETURNING:
            if getattr(self, key) != Scenario.model_fields[key].default:
                having = "with" if self.returning else "without"
                raise ValueError(f"{key} has no meaning {having} [[returning]] customers")
        if self.returning and self.strategy != "adaptive":
            raise ValueError('returning customers begin with no model: set strategy = "adaptive"')
        if all(getattr(self, limit) is None for limit in LIMITS):
            raise ValueError(f"give a budget: any of {', '.join(LIMITS)}")
        if not any(self.hourly_traffic):
            raise ValueError("hourly_traffic has no traffic in any hour")
        if self.outage and not self.outage.from_hour:
            raise ValueError("an outage needs a from_hour after 0, or engines never get a λ")
        hours = [period.from_hour for period in (self.feed_gap, self.outage) if period]
        hours += [change.at_hour for change in (self.floor_change, self.budget_change) if change]
        if max(hours, default=0) >= 24 * self.days:
            raise ValueError(f"hour {max(hours):g} is past the end of {self.days} measured day(s)")
        if self.model_rows == 0 and self.strategy != "adaptive":
            raise ValueError("only an adaptive arm can do without a model")
        budget = self.city().budget
        if self.shop:
            budget.rate_rule(SyntheticShop(self.shop).menu)
        return self

    @property
    def first_day(self) -> int:
        """The first measured day's number. Days have dates only if the week matters."""
        dated = self.weekly_traffic or self.max_total_spend or self.returning
        return _MONDAY.toordinal() if dated else self.past_days + 1

    @property
    def request_features(self) -> list[str]:
        """The names of the features that returning customers' requests carry."""
        return sorted({name for kind in self.returning or () for name in kind.features})

    def changed(self, **settings: Any) -> "Scenario":
        """Return a validated copy with other values for some keys."""
        return validate(Scenario, _overlaid(self.model_dump(), settings), "scenario")

    def restart_times(self) -> list[float]:
        """Return when the controller restarts: after an outage, and at each change of a limit."""
        changes = [3600 * c.at_hour for c in (self.floor_change, self.budget_change) if c]
        return sorted(changes + ([self.outage.end] if self.outage else []))

    def city(self, pacer: PacerName = "forecast", seconds: float = math.inf) -> CityConfig:
        """Return the settings at a time. The days are judged against the last ones."""
        settings = self.model_dump(include=CITY_KEYS, exclude_none=True)
        for limit in LIMITS:
            change = self.floor_change if limit == "min_average_price" else self.budget_change
            if change and limit in settings and seconds >= 3600 * change.at_hour:
                settings[limit] *= 1 + change.by
        if self.max_total_spend:
            settings |= {"starts": _MONDAY, "ends": _MONDAY + timedelta(self.days - 1)}
        arm = {"strategy": self.strategy, "max_exploration_cost": self.max_exploration_cost}
        settings |= {"model": "simulated", "pacer": pacer, "arms": {ARM: arm}}
        if self.returning:
            settings |= {"model": None, "coupons": table_of(MENU.coupons), "form": MENU.form}
            settings |= {"history": True, "horizon_days": self.horizon_days or None}
            if self.request_features:
                settings["features"] = dict.fromkeys(self.request_features, "numeric")
            if self.holdout:
                held_out = {"strategy": "holdout", "share": self.holdout}
                settings["arms"] = {ARM: arm | {"share": 1 - self.holdout}, HOLDOUT: held_out}
        return validate(CityConfig, settings, "its city")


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
    """A new source of customers replaces the old one, and a floor or a rate replaces the other."""
    for alternatives in _SOURCES, LIMITS[:2]:
        if any(settings.get(key) is not None for key in alternatives):
            table = table | dict.fromkeys(alternatives)
    return table | settings
