"""A city's settings: its budget, day, pacer, arms and segments."""

import math
import re
from datetime import date, time
from functools import cache
from typing import TYPE_CHECKING, Annotated, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from couponry.allocation.days import FIRST_REAL_DAY
from couponry.allocation.ladder import Ladder
from couponry.allocation.menu import Form, Menu
from couponry.allocation.money import label
from couponry.allocation.objective import Objective
from couponry.config.currency import check_whole_coins, coin_micros
from couponry.config.gains import PidGains
from couponry.config.menu_file import CouponTerms, coupons_of
from couponry.config.toml_file import Section
from couponry.errors import InputError, suggestion
from couponry.limits import MAX_ARMS, MAX_LIMITS, MAX_OFFER_DAYS, MAX_PER_CUSTOMER

if TYPE_CHECKING:
    from couponry.allocation.budget import Budget

PacerName = Literal["forecast", "pid", "fixed"]
Strategy = Literal["ldm-ir", "ldm", "random", "manual", "offline-ip", "adaptive", "holdout"]

_LONGEST_CAMPAIGN_DAYS = 731  # two years, with a leap day

_timezones = cache(available_timezones)


def check_name(name: str) -> str:
    """Refuse a name that is not safe in a token, a folder name and a metric label."""
    if not re.fullmatch(r"\w(?:[\w .-]{0,62}\w)?", name):
        raise InputError(
            f"{name[:80]!r} is not a valid name: use up to 64 letters, digits and underscores, "
            "with hyphens, dots or spaces between them"
        )
    return name


def _local_time(value: object) -> time:
    if isinstance(value, time) and value.tzinfo is None:
        return value
    if isinstance(value, str) and re.fullmatch(r"\d?\d(:\d\d){1,2}", value):
        return time(*map(int, value.split(":")))  # type: ignore[arg-type]
    raise ValueError('write a local time such as "06:00"')


Name = Annotated[str, AfterValidator(check_name)]
LocalTime = Annotated[time, BeforeValidator(_local_time)]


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

    def __str__(self) -> str:
        if self.one_of:
            return " or ".join(v if isinstance(v, str) else label(v) for v in self.one_of)
        bounds = {"at least": self.at_least, "below": self.below}
        return " and ".join(f"{word} {label(n)}" for word, n in bounds.items() if n is not None)


class Segment(Section):
    name: Name
    """The segment's name in prices, logs and reports."""
    when: dict[str, Condition] = {}
    """A condition per feature; all must hold. A missing value matches none."""


class Limit(Section):
    name: Name | None = None
    """Its name in `status` and the decision log. Default: `limit 1`, `limit 2` and so on."""
    coupons: list[str] = Field(default=[], max_length=256)
    """The coupons that it counts and holds back. Default: every coupon but the baseline."""
    max_uses: int | None = Field(default=None, ge=1, le=MAX_PER_CUSTOMER)
    """The most orders that one customer may place with these coupons."""
    max_offers: int | None = Field(default=None, ge=1, le=MAX_PER_CUSTOMER)
    """The most offers of these coupons that one customer may get, used or not."""
    days: float | None = Field(default=None, gt=0, le=36_500)
    """The rolling window in which uses and offers count. Default: ever."""
    when: dict[str, Condition] = {}
    """Only customers who meet every condition may get these coupons. A missing value meets none."""

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if not (self.max_uses or self.max_offers):
            if not self.when:
                raise ValueError("a limit needs max_uses, max_offers or when")
            if self.days:
                raise ValueError("days is the window of max_uses or max_offers: give one of them")
        return self

    def __str__(self) -> str:
        """Put the limit in words, such as "any coupon: at most 1 use in 30 days"."""
        counts = {"use": self.max_uses, "offer": self.max_offers}
        most = " and ".join(f"{n} {noun}{'s' * (n > 1)}" for noun, n in counts.items() if n)
        window = f"in {label(self.days)} day{'s' * (self.days != 1)}" if self.days else "ever"
        rules = [f"at most {most} {window}"] if most else []
        rules += [f"only if {name} is {condition}" for name, condition in self.when.items()]
        return f"{', '.join(self.coupons) or 'any coupon'}: {', '.join(rules)}"


class ArmConfig(Section):
    strategy: Strategy = "ldm-ir"
    """How the arm picks a coupon."""
    share: float = Field(default=1.0, ge=0, le=1)
    """The share of customers in this arm. A city's shares add up to 1."""
    model: str | None = None
    """A bundle for this arm alone, in place of the city's."""
    prices: dict[str, float] = {}
    """For `manual`: a ladder price per segment. Everyone else gets the list price."""
    coupons: dict[str, str] = {}
    """For `manual`, in place of `prices`: a coupon's name per segment. Others get the baseline."""
    max_exploration_cost: float | None = Field(default=None, gt=0, lt=1)
    """For `adaptive`: the most of the objective that exploring may give up, so 0.01 for 1%."""

    @property
    def needs_model(self) -> bool:
        return self.strategy not in ("random", "manual", "adaptive", "holdout")

    @property
    def paced(self) -> bool:
        """Whether the arm has a λ that a pacer adjusts."""
        return self.strategy in ("ldm", "ldm-ir", "adaptive")


class CityConfig(Section):
    model: str | None = None
    """The bundle's folder. Only `ldm-ir`, `ldm` and `offline-ip` arms need one."""
    min_average_price: float | None = Field(default=None, gt=0)
    """The floor on the day's average price paid."""
    max_discount_rate: float | None = Field(default=None, ge=0)
    """In place of a floor: the most of the day's gross that may be spent, so 0.05 for 5%."""
    max_daily_spend: float | None = Field(default=None, gt=0, le=1e12)
    """A cap on the day's spend, up to 10^12, beside or in place of a floor or a rate."""
    max_total_spend: float | None = Field(default=None, gt=0, le=1e15)
    """A campaign's sum, up to 10^15, paced from `starts` to `ends`. Other limits may go with it."""
    starts: date | None = None
    """The first day with coupons. Before it, everyone gets the baseline."""
    ends: date | None = None
    """The last day with coupons. After it, everyone gets the baseline."""
    objective: Objective = "revenue"
    """What to maximise. For a menu with no money, the default is `conversions`."""
    unit_cost: float = Field(default=0.0, ge=0)
    """The cost of one sale, for the `profit` objective."""
    margin: float | None = None
    """For `profit`, in place of `unit_cost`: the share of gross left after the cost of goods."""
    currency: str | None = None
    """An ISO 4217 code, such as `EUR`. Prices and terms are then whole numbers of its coins."""
    timezone: str = "UTC"
    """An IANA time zone."""
    day_starts_at: LocalTime = time(6)
    """The local time at which totals start again. A change waits for the current day to end."""
    pacer: PacerName = "forecast"
    """The algorithm that adjusts λ through the day."""
    pid: PidGains = PidGains()
    """Gains for the `pid` pacer."""
    safe_days: float | None = Field(default=None, ge=0.5, lt=1)
    """Aim inside the floor or rate, so as to keep it on this share of days."""
    history_days: int = Field(default=7, ge=1, le=28)
    """How many past days set the starting λ and the traffic shape (the paper's T0)."""
    offer_minutes: float = Field(default=30.0, gt=0, le=MAX_OFFER_DAYS * 1440)
    """How long an offer is valid: up to 90 days, so 20160 for an e-mail that lasts two weeks."""
    paused: bool = False
    """Offer everyone the baseline."""
    shadow: bool = False
    """Log each decision, but offer the baseline."""
    exploration: Literal["counted", "separate"] = "counted"
    """With `counted`, paced arms make up for other arms' spend; else each keeps the rate alone."""
    salt: str = ""
    """Changing it assigns customers to arms again, independently of their arms so far."""
    arms: dict[Name, ArmConfig] = Field(default={"main": ArmConfig()}, max_length=MAX_ARMS)
    """The strategies that share the city's traffic."""
    segments: list[Segment] = Field(default=[], max_length=64)
    """Groups of customers, for `manual` arms and reports. The first match wins."""
    market: Name | None = None
    """Cities of one market share customers, limits' counts and the holdout. Default: the city."""
    history: bool = False
    """Add each customer's history features to their requests."""
    horizon_days: int | None = Field(default=None, ge=1, le=365)
    """Days of later effects that `retrain` and `experiment` count. Default: the offer's day."""
    limits: list[Limit] = Field(default=[], max_length=MAX_LIMITS)
    """What one customer may get. A coupon is offered only if every limit on it allows that."""
    ladder: list[float] = []
    """The prices of a city with no model."""
    coupons: dict[str, CouponTerms] = {}
    """In place of `ladder`: the menu of a city with no model, baseline first, as in a menu file."""
    form: Form | None = None
    """What is known of an order under `coupons`. By default `basket`, if a coupon needs one."""
    list_price: float | None = Field(default=None, gt=0)
    """Under `coupons`, the size of every order, if it is fixed."""
    features: dict[str, Literal["numeric", "categorical"]] = {}
    """Features to accept and log, beyond those of the city's bundles."""

    @field_validator("currency")
    @classmethod
    def _is_a_currency(cls, code: str | None) -> str | None:
        if code is not None:
            coin_micros(code := code.strip().upper())
        return code

    @field_validator("timezone")
    @classmethod
    def _is_a_timezone(cls, name: str) -> str:
        if name not in _timezones():
            raise ValueError(f"unknown time zone {name!r}{suggestion(name, _timezones())}")
        return name

    @field_validator("starts", "ends", mode="before")
    @classmethod
    def _is_a_date(cls, value: object) -> object:
        if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
            value = date.fromisoformat(value)
        if value is None or (type(value) is date and value.toordinal() >= FIRST_REAL_DAY):
            return value
        raise ValueError("write a date such as 2026-03-01; each day begins at day_starts_at")

    @property
    def coin_micros(self) -> int:
        """The currency's smallest coin, or 0 if the city names no currency."""
        return coin_micros(self.currency) if self.currency else 0

    @property
    def needs_customer_store(self) -> bool:
        return self.history or bool(self.limits)

    @property
    def holdout_share(self) -> float:
        return sum(arm.share for arm in self.arms.values() if arm.strategy == "holdout")

    @property
    def named_limits(self) -> dict[str, Limit]:
        return {limit.name or f"limit {n}": limit for n, limit in enumerate(self.limits, 1)}

    @property
    def has_rate(self) -> bool:
        """Whether spend is limited to a share of gross. A floor on the average price does that."""
        return self.min_average_price is not None or self.max_discount_rate is not None

    @property
    def has_cap(self) -> bool:
        return bool(self.max_daily_spend or self.max_total_spend)

    @property
    def budget(self) -> "Budget":
        """The limits on one day. No day of a campaign may spend more than its whole sum."""
        # Imported here because it loads NumPy, which commands such as `status` do not need.
        from couponry.allocation.budget import Budget

        return Budget(
            self.min_average_price,
            self.max_discount_rate,
            min(filter(None, (self.max_daily_spend, self.max_total_spend)), default=None),
            self.objective if "objective" in self.model_fields_set else None,
            self.unit_cost,
            self.margin,
        )

    @property
    def menu(self) -> Menu | None:
        """The ladder or menu that these settings give, if any. Bundles bring their own."""
        if not self.coupons:
            return Ladder.of(self.ladder) if self.ladder else None
        coupons = coupons_of(self.coupons)
        needs_basket = self.has_rate or any(
            coupon.discounts or coupon.min_basket for coupon in coupons
        )
        default: Form = "list_price" if self.list_price else "basket" if needs_basket else "none"
        return Menu(coupons, self.form or default, self.list_price or 0.0)

    def campaign_days(self, today: int) -> range:
        """The numbers of the days with coupons. In a trial, its first day stands for `starts`."""
        first = self.starts.toordinal() if self.starts else FIRST_REAL_DAY
        last = (self.ends or date.max).toordinal()
        return range(first, last + 1) if today >= FIRST_REAL_DAY else range(1, last - first + 2)

    @model_validator(mode="after")
    def _arms_are_consistent(self) -> Self:
        total = sum(arm.share for arm in self.arms.values())
        if not math.isclose(total, 1, abs_tol=1e-6):
            raise ValueError(f"the arms' shares add up to {total:g}, not 1")
        segments = [segment.name for segment in self.segments]
        for name, arm in self.arms.items():
            if arm.needs_model and not (arm.model or self.model):
                raise ValueError(
                    f"arm {name!r} ({arm.strategy}) needs a model: set model, or start without "
                    f'one by setting arms.{name}.strategy to "adaptive"'
                )
            if arm.paced and not (self.has_rate or self.has_cap):
                raise ValueError(
                    "give a budget: min_average_price, max_discount_rate, max_daily_spend or "
                    "max_total_spend"
                )
            if bool(arm.prices) + bool(arm.coupons) != (arm.strategy == "manual"):
                raise ValueError(
                    f"arm {name!r}: a manual arm needs prices or else coupons, "
                    "and no other takes any"
                )
            if arm.max_exploration_cost and arm.strategy != "adaptive":
                raise ValueError(f"arm {name!r}: only an adaptive arm takes max_exploration_cost")
            for segment in (arm.prices.keys() | arm.coupons.keys()) - set(segments):
                raise ValueError(
                    f"arm {name!r} prices the unknown segment {segment!r}"
                    f"{suggestion(segment, segments)}"
                )
        return self

    @model_validator(mode="after")
    def _limits_have_their_own_names(self) -> Self:
        if len(self.named_limits) < len(self.limits):
            raise ValueError("two limits have the same name")
        return self

    @model_validator(mode="after")
    def _has_one_menu(self) -> Self:
        if self.ladder and self.coupons:
            raise ValueError("give a ladder or coupons, not both")
        if (self.form or self.list_price) and not self.coupons:
            raise ValueError("form and list_price go with coupons; a bundle brings its own")
        if not (self.menu or self.model or any(arm.model for arm in self.arms.values())):
            raise ValueError("a city with no model needs a ladder or coupons")
        if menu := self.menu:
            check_whole_coins(menu, self.currency)
        return self

    @model_validator(mode="after")
    def _budget_is_consistent(self) -> Self:
        if self.max_discount_rate is not None or self.margin is not None:
            _ = self.budget  # raises if the rate or the margin is invalid
        if self.starts and self.ends and self.ends < self.starts:
            raise ValueError(f"the campaign ends on {self.ends}, before it starts on {self.starts}")
        if self.max_total_spend:
            if not (self.starts and self.ends):
                raise ValueError("max_total_spend needs the dates starts and ends")
            if (self.ends - self.starts).days >= _LONGEST_CAMPAIGN_DAYS:
                raise ValueError(f"a campaign lasts at most {_LONGEST_CAMPAIGN_DAYS} days")
        return self
