"""The controller's Prometheus metrics. Only the leader reports cities and engines."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from prometheus_client import Counter, Gauge, Histogram
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from couponry.errors import Unavailable
from couponry.formats.status import plain_status
from couponry.v1.admin_pb2 import GetStatusResponse

LEADING = Gauge("couponry_controller_leading", "1 while this controller is the leader.")
REPORTS = Counter("couponry_controller_reports", "Purchases and refunds.", ["kind", "outcome"])
FAILED_TICKS = Counter("couponry_controller_failed_ticks", "Ticks that the ledger failed.")
TICK_SECONDS = Histogram(
    "couponry_controller_tick_seconds",
    "From the start of a tick to its snapshot.",
    buckets=(0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10),
)
DAILY_STEP_FAILED = Gauge(
    "couponry_daily_step_failed", "1 if the latest run of a daily step failed.", ["city", "step"]
)
DAILY_STEP_AGE = Gauge(
    "couponry_daily_step_age_seconds", "The time since a daily step last began.", ["city", "step"]
)

_BY_CITY, _BY_ARM, _BY_CAP = ["city"], ["city", "arm"], ["city", "cap"]
# A ladder's series have the label `price`, and those of any other menu have `coupon`.
_BY_COUPON = ["city", "price", "coupon"]
_GAUGES = {
    "engines": ("Connected engine workers.", []),
    "engine_stale_seconds": ("The longest that any engine has left a snapshot unanswered.", []),
    "customer_store_ready": ("1 while the store has a market whole and is updated.", ["market"]),
    "customer_store_backlog": ("Batches of changed customers that wait for the store.", []),
    "day_failed_look_ups": ("The day's offers made without the customer store.", _BY_CITY),
    "day_held_back": ("The day's offers in which a limit held a coupon back.", ["city", "limit"]),
    "day_elapsed": ("The share of the city's day that has passed.", _BY_CITY),
    "allocating": ("0 while everyone gets the baseline.", _BY_CITY),
    "floor": ("The floor on the average price.", _BY_CITY),
    "max_discount_rate": ("The most of gross that may be spent.", _BY_CITY),
    "cap": ("The cap on the day's spend.", _BY_CITY),
    "stopping_cap": ("The amount of the cap that stops offers, while one does.", _BY_CAP),
    "stopping_cap_held": ("What open offers hold of the cap that stops offers.", _BY_CAP),
    "above_terms": ("The day's discounts beyond what the coupons' terms allow.", _BY_CITY),
    "average_price": ("The day's average price paid.", _BY_CITY),
    "spend": ("The day's discounts and costs of sending.", _BY_CITY),
    "gross": ("The day's orders before their discounts.", _BY_CITY),
    "discount_rate": ("The day's spend over its gross.", _BY_CITY),
    "campaign_budget": ("The campaign's sum.", _BY_CITY),
    "campaign_spend": ("What the campaign has spent, today included.", _BY_CITY),
    "campaign_elapsed": ("The share of the campaign's time that has passed.", _BY_CITY),
    "lambda": ("A paced arm's λ.", _BY_ARM),
    "model_age_seconds": ("The time since the city first got an arm's bundle.", _BY_ARM),
    "predicted_purchases": ("Purchases predicted for the day's settled offers.", _BY_ARM),
    "observed_purchases": ("The purchases that those offers brought.", _BY_ARM),
    "day_offers": ("The day's offers.", _BY_COUPON),
    "day_purchases": ("The day's purchases, net of full refunds.", _BY_COUPON),
    "pcoc": ("The day's predicted over observed purchases.", _BY_COUPON),
}


class _Reading(NamedTuple):
    gauge: str
    value: float | None
    labels: dict[str, str] = {}


class StatusCollector(Collector):
    """Turns the leader's status into gauges at each scrape. A standby yields none."""

    def __init__(self, status: Callable[[], GetStatusResponse]) -> None:
        self._status = status

    def describe(self) -> Iterator[GaugeMetricFamily]:
        for name, (text, labels) in _GAUGES.items():
            yield GaugeMetricFamily(f"couponry_{name}", text, labels=labels)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        try:
            status = plain_status(self._status())
        except Unavailable:
            return
        families = dict(zip(_GAUGES, self.describe(), strict=True))
        families["engines"].add_metric([], len(status["engines"]))
        stalest = max((engine["stale_seconds"] for engine in status["engines"]), default=0)
        families["engine_stale_seconds"].add_metric([], stalest)
        if store := status["customer_store"]:
            for name, market in store["markets"].items():
                families["customer_store_ready"].add_metric([name], int(market["ready"]))
            if store["backlog"] is not None:
                families["customer_store_backlog"].add_metric([], store["backlog"])
        for name, city in status["cities"].items():
            for gauge, value, labels in _readings(city, time.time()):
                if value is not None:
                    family = families[gauge]
                    family.add_sample(family.name, {"city": name, **labels}, value)
        yield from families.values()


def _readings(city: Mapping[str, Any], now: float) -> Iterator[_Reading]:
    yield _Reading("day_elapsed", (now - city["day_start"]) / (city["day_end"] - city["day_start"]))
    yield _Reading("allocating", city["state"] == "serving")
    yield _Reading("floor", city["min_average_price"])
    yield _Reading("cap", city["max_daily_spend"])
    for key in ("max_discount_rate", "average_price", "spend", "gross", "discount_rate"):
        yield _Reading(key, city[key])
    yield _Reading("above_terms", city["above_terms"])
    yield _Reading("day_failed_look_ups", city["failed_look_ups"])
    for name, limit in city["limits"].items():
        yield _Reading("day_held_back", limit["held_back"], {"limit": name})
    if stop := city["stopping_cap"]:
        yield _Reading("stopping_cap", stop["limit"], {"cap": stop["cap"]})
        yield _Reading("stopping_cap_held", stop["held"], {"cap": stop["cap"]})
    if campaign := city["campaign"]:
        yield _Reading("campaign_budget", campaign["max_total_spend"])
        yield _Reading("campaign_spend", campaign["spend"])
        yield _Reading("campaign_elapsed", campaign["elapsed"])
    for name, arm in city["arms"].items():
        for key in ("lambda", "predicted_purchases", "observed_purchases"):
            yield _Reading(key, arm[key], {"arm": name})
        if arm["model_since"]:
            yield _Reading("model_age_seconds", now - arm["model_since"], {"arm": name})
    for name in city["prices"] or city["coupons"]:
        coupon, labels = city["coupons"][name], {"price" if city["prices"] else "coupon": name}
        yield _Reading("day_offers", coupon["offers"], labels)
        yield _Reading("day_purchases", coupon["purchases"], labels)
        yield _Reading("pcoc", coupon["pcoc"], labels)
