"""The controller's Prometheus metrics. Only the leader reports cities and engines."""

import time
from collections.abc import Callable, Iterator

from prometheus_client import Counter, Gauge, Histogram
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from couponry.errors import Unavailable
from couponry.method.money import MICROS, label
from couponry.v1.admin_pb2 import CityStatus, GetStatusResponse
from couponry.v1.engine_pb2 import REASON_ALLOCATED

LEADING = Gauge("couponry_controller_leading", "1 while this controller is the leader.")
REPORTS = Counter("couponry_controller_reports", "Purchases and refunds.", ["kind", "outcome"])
FAILED_TICKS = Counter("couponry_controller_failed_ticks", "Ticks that the ledger failed.")
TICK_SECONDS = Histogram(
    "couponry_controller_tick_seconds",
    "From the start of a tick to its snapshot.",
    buckets=(0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10),
)

_GAUGES = {
    "engines": ("Connected engine workers.", []),
    "engine_stale_seconds": ("The longest that any engine has left a snapshot unanswered.", []),
    "day_elapsed": ("The share of the city's day that has passed.", ["city"]),
    "allocating": ("0 while everyone gets the list price: paused, shadow or capped.", ["city"]),
    "floor": ("The floor on the average price.", ["city"]),
    "cap": ("The cap on coupon spend.", ["city"]),
    "average_price": ("The day's average price paid.", ["city"]),
    "spend": ("The day's coupon spend.", ["city"]),
    "lambda": ("A paced arm's λ.", ["city", "arm"]),
    "day_offers": ("The day's offers.", ["city", "price"]),
    "day_purchases": ("The day's purchases, net of full refunds.", ["city", "price"]),
    "pcoc": ("The day's predicted over observed purchases.", ["city", "price"]),
}

_Sample = tuple[str, list[str], float]


class StatusCollector(Collector):
    def __init__(self, status: Callable[[], GetStatusResponse]) -> None:
        self._status = status

    def describe(self) -> Iterator[GaugeMetricFamily]:
        for name, (text, labels) in _GAUGES.items():
            yield GaugeMetricFamily(f"couponry_{name}", text, labels=labels)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        try:
            status = self._status()
        except Unavailable:
            return
        families = dict(zip(_GAUGES, self.describe(), strict=True))
        families["engines"].add_metric([], len(status.engines))
        stalest = max((engine.stale_seconds for engine in status.engines), default=0)
        families["engine_stale_seconds"].add_metric([], stalest)
        for city in status.cities:
            for name, labels, value in _samples(city):
                families[name].add_metric([city.name, *labels], value)
        yield from families.values()


def _samples(city: CityStatus) -> Iterator[_Sample]:
    yield "day_elapsed", [], (time.time() - city.day_start) / (city.day_end - city.day_start)
    yield "allocating", [], city.mode == REASON_ALLOCATED
    yield "spend", [], city.sales.spend_micros / MICROS
    if city.floor_micros:
        yield "floor", [], city.floor_micros / MICROS
    if city.cap_micros:
        yield "cap", [], city.cap_micros / MICROS
    if city.sales.purchases:
        yield "average_price", [], city.sales.revenue_micros / city.sales.purchases / MICROS
    for arm in city.arms:
        if arm.HasField("lambda_value"):
            yield "lambda", [arm.name], arm.lambda_value
    for price in city.prices:
        labels = [label(price.price_micros / MICROS)]
        yield "day_offers", labels, price.offers
        yield "day_purchases", labels, price.purchases
        if price.HasField("pcoc"):
            yield "pcoc", labels, price.pcoc
