"""One city under a leader: its day, its pacing, and what engines and operators see. No I/O."""

from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from couponry.method.days import DAY_SECONDS, FIRST_REAL_DAY, Day, LocalDays, TrialDays, day_name
from couponry.method.money import MICROS, label, to_micros
from couponry.v1 import admin_pb2, engine_pb2, sync_pb2
from couponry_controller.city_setup import Setup
from couponry_controller.ledger.ticks import Checkpoint, TracePoint
from couponry_controller.pacing import CityPacing, Sample, Traffic
from couponry_controller.totals import DayTotals, Totals, total

_TRACE_POINTS = 288  # a day
_SHORTEST_TRIAL_OFFER = 10.0  # seconds, so that a person or a test has time to use it


class Exposure(BaseModel):
    """The day's offers as engines reported them, by price in micros."""

    day: Day = Day(0, 0, 0)
    offers: dict[int, float] = {}
    expected: dict[str, dict[int, float]] = {}
    """Predicted purchases, for each arm with a model."""


class City:
    def __init__(
        self, setup: Setup, trial: TrialDays | None, saved: Checkpoint | None, now: float
    ) -> None:
        self.setup, config = setup, setup.config
        self._calendar = trial or LocalDays(config.timezone, config.day_starts_at)
        self._offer_seconds = 60 * config.offer_minutes
        if trial:
            shortest = min(self._offer_seconds, _SHORTEST_TRIAL_OFFER)
            self._offer_seconds = max(self._offer_seconds * trial.seconds / DAY_SECONDS, shortest)
        self._paced = {
            arm.name: Sample(arm.model_version, setup.bundles[arm.model_version].curves)
            for arm in setup.arms
            if config.arms[arm.name].paced
        }
        self._pacing = CityPacing(config, setup.ladder, self._paced, saved and saved.state)
        self._exposure = Exposure.model_validate_json(saved.exposure) if saved else Exposure()
        self._traced: tuple[int, int] | None = None
        self.totals: DayTotals = {}
        self.cap_reached = False
        # A day that has had offers runs to its end, so a new time zone cannot renew its budget.
        begun = self._exposure.day if self._exposure.offers and not trial else None
        self.day = begun if begun and begun.number >= FIRST_REAL_DAY else self._calendar.day_at(now)
        self.day = self.day_at(now)

    def day_at(self, now: float) -> Day:
        if now < self.day.end:
            return self.day
        following = self._calendar.day_at(now)
        return (
            following
            if following.number > self.day.number
            else replace(self.day, end=following.end)
        )

    def observe(self, summary: sync_pb2.TrafficSummary, now: float) -> None:
        """Summaries for another ladder, and any that do not add up, are passed over."""
        prices = self.setup.ladder.micros
        offers, expected = np.array(summary.offers), np.array(summary.expected)
        if tuple(summary.ladder_micros) != prices or len(summary.curves) % (4 * len(prices)):
            return
        curves = np.frombuffer(summary.curves, "<f4").reshape(-1, len(prices))
        if not (len(offers) == len(expected) == len(prices) and 0 <= expected.sum() < np.inf):
            return
        if not (0 < offers.sum() < np.inf and ((curves >= 0) & (curves <= 1)).all()):
            return
        self._pacing.observe(summary.day, now, summary.arm, Traffic(offers, expected, curves))
        if summary.day == self._exposure.day.number:
            _accumulate(self._exposure.offers, prices, offers.tolist())
            if expected.any():
                predicted = self._exposure.expected.setdefault(summary.arm, {})
                _accumulate(predicted, prices, expected.tolist())

    def tick(self, totals: DayTotals, now: float) -> None:
        """`totals` are those of `day_at(now)`."""
        self.day = self.day_at(now)
        if self._exposure.day.number != self.day.number:
            self._exposure = Exposure()
        self._exposure.day = self.day
        self._pacing.tick(self.day, now, totals)
        self.check_cap(totals, now)

    def check_cap(self, totals: DayTotals, now: float) -> None:
        """Take newer totals of the same day."""
        self.totals, self.cap_reached = totals, self._pacing.cap_reached(self.day, now, totals)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self._pacing.dump(), self._exposure.model_dump_json())

    def trace_point(self, now: float) -> TracePoint | None:
        """A point for the status page's plots, if one is due."""
        slot = self.day.number, int(self.day.elapsed(now) * _TRACE_POINTS)
        if slot == self._traced:
            return None
        self._traced, sold = slot, total(self.totals.values())
        values = {
            "average_price": sold.average_price,
            "floor": self.setup.config.min_average_price,
            "spend": sold.spend_micros / MICROS,
            "cap": self.setup.config.max_daily_spend,
            "lambda": {arm: self._pacing.lam(arm) for arm in self._paced},
            "offers": {label(p / MICROS): count for p, count in self._exposure.offers.items()},
        }
        return TracePoint(self.setup.name, self.day.number, now, values)

    @property
    def _mode(self) -> engine_pb2.Reason.ValueType:
        if self.setup.config.paused:
            return engine_pb2.REASON_PAUSED
        if self.setup.config.shadow:
            return engine_pb2.REASON_SHADOW
        return engine_pb2.REASON_CAP_REACHED if self.cap_reached else engine_pb2.REASON_ALLOCATED

    def _lam(self, arm: str) -> float | None:
        return self._pacing.lam(arm) if arm in self._paced else None

    def snapshot(self) -> sync_pb2.CitySnapshot:
        setup, rule = self.setup, self._pacing.rule
        snapshot = sync_pb2.CitySnapshot(
            name=setup.name,
            schema_version=setup.lineage.version,
            ladder_micros=setup.ladder.micros,
            floor=rule.floor,
            objective=rule.objective,
            unit_cost=rule.unit_cost,
            day=self.day.number,
            day_end=self.day.end,
            offer_seconds=self._offer_seconds,
            mode=self._mode,
            salt=setup.config.salt,
            arms=[arm for arm in setup.arms if arm.share > 0],
            segments=setup.segments,
        )
        for arm in snapshot.arms:
            arm.lambda_value = self._lam(arm.name) or 0.0
        return snapshot

    def status(self, totals: DayTotals) -> admin_pb2.CityStatus:
        config = self.setup.config
        floor, cap = config.min_average_price, config.max_daily_spend
        largest = max(self._paced, key=lambda arm: config.arms[arm].share, default="")
        arms = [
            admin_pb2.ArmStatus(
                name=arm.name,
                strategy=arm.strategy,
                share=arm.share,
                model_version=arm.model_version,
                lambda_value=self._lam(arm.name),
                sales=_sales(total([totals.get(arm.name, {})])),
            )
            for arm in self.setup.arms
        ]
        return admin_pb2.CityStatus(
            name=self.setup.name,
            day=day_name(self.day.number),
            day_start=self.day.start,
            day_end=self.day.end,
            mode=self._mode,
            floor_micros=None if floor is None else to_micros(floor),
            cap_micros=None if cap is None else to_micros(cap),
            pacer=config.pacer,
            sales=_sales(total(totals.values())),
            lambda_value=self._lam(largest),
            arms=arms,
            prices=[self._price_status(price, totals) for price in self.setup.ladder.micros],
        )

    def _price_status(self, price: int, totals: DayTotals) -> admin_pb2.PriceStatus:
        name = label(price / MICROS)
        sold = {arm: by_name[name] for arm, by_name in totals.items() if name in by_name}
        expected = self._exposure.expected
        made = sum(t.purchases + t.fully_refunded for arm, t in sold.items() if arm in expected)
        return admin_pb2.PriceStatus(
            price_micros=price,
            offers=round(self._exposure.offers.get(price, 0)),
            purchases=sum(t.purchases for t in sold.values()),
            pcoc=sum(arm.get(price, 0) for arm in expected.values()) / made if made else None,
        )


def _accumulate(sums: dict[int, float], prices: tuple[int, ...], amounts: list[float]) -> None:
    for price, amount in zip(prices, amounts, strict=True):
        sums[price] = sums.get(price, 0.0) + amount


def _sales(sold: Totals) -> admin_pb2.Sales:
    return admin_pb2.Sales(
        purchases=sold.purchases, revenue_micros=sold.revenue_micros, spend_micros=sold.spend_micros
    )
