"""A city's pacing, tick by tick.

- Pacers steer the shadow cost; λ is only its name under the city's rule.
- The cost moves only on a tick that brings a purchase or refund, or a change of settings. So λ
  holds through a gap in the purchase feed, and through a restart.
- Times are shares of the day, so a trial day of seconds behaves like a real one.
"""

import math
from collections.abc import Mapping

from couponry.arrays import Floats
from couponry.config import CityConfig
from couponry.method.days import Day
from couponry.method.ladder import Ladder
from couponry_controller.pacing.arm import ArmPacing
from couponry_controller.pacing.arrivals import HOURS, Arrivals, Shape
from couponry_controller.pacing.history import (
    PastArm,
    PastDay,
    like_days,
    past_arms,
    remember,
    usual_factors,
)
from couponry_controller.pacing.inputs import Sample, Traffic
from couponry_controller.pacing.memory import Today, load
from couponry_controller.pacing.standing import Budget
from couponry_controller.pacing.uptake import Feed, Sales
from couponry_controller.totals import DayTotals

_OUTAGE = 1 / 96  # a restart that takes this much of a day may have lost traffic summaries
_HORIZON_OF_REMAINING = 0.3
_HORIZON_OF_SEEN = 3.0
_HORIZON_HEAD_START = 500.0  # customers


class CityPacing:
    """To change a setting or a bundle, or to restart, build a new one from the old one's `dump`."""

    def __init__(
        self,
        config: CityConfig,
        ladder: Ladder,
        samples: Mapping[str, Sample],
        state: bytes | None = None,
    ) -> None:
        """`samples` has the bundle's held-out curves for each paced arm."""
        self._config, self._ladder = config, ladder
        self._budget = Budget(config, ladder)
        self.rule = self._budget.rule
        """What engines apply. With a spend cap, its floor is the list price."""
        self._arms = {name: ArmPacing(self._budget, samples[name]) for name in self._budget.paced}
        self._state = load(state, ladder.micros)
        self._like_days: list[PastDay] = []
        self._shape = Shape([])
        self._ticked = False

    def observe(self, day: int, now: float, arm: str, traffic: Traffic) -> None:
        """Take in an engine's summary. One for another day, arm or ladder is ignored."""
        today = self._state.today
        if not today or today.number != day or arm not in today.sales:
            return
        customers = float(traffic.offers.sum())
        fits = len(traffic.offers) == len(self._ladder) and math.isfinite(traffic.expected.sum())
        if customers > 0 and fits:
            today.uncounted += customers
            today.sales[arm].offer(customers, traffic)
            if arm in self._arms:
                self._arms[arm].observe(customers, traffic.curves)

    def tick(self, day: Day, now: float, totals: DayTotals) -> None:
        today, time = self._state.today, day.elapsed(now)
        rebudgeted, started = False, set[str]()
        if today is None or today.number != day.number:
            today = self._start_day(day, time, totals)
            started = self._adopt_settings(today, totals)
        elif not self._ticked:
            rebudgeted = today.budget != self._budget.key
            started = self._adopt_settings(today, totals)
            if time - today.arrivals.time > _OUTAGE:
                self._look_away(today, time, _OUTAGE)
        self._ticked = True
        time = max(time, today.arrivals.time)  # a clock may step back

        silence = today.feed.advance(time, totals, day.end - day.start)
        new: dict[str, Floats] = {}
        if silence is not None:
            new = self._settle(today, time, silence, totals)
        elif self._config.max_daily_spend and today.feed.just_reported:
            # A summary may arrive after its own purchases, and must not trip the hard stop.
            self._settle(today, time, time - today.arrivals.time, totals)
        for name, arm in self._arms.items():
            arm.learn(today.arms[name], time)

        if self._muted or self.cap_reached(day, now, totals):
            self._look_away(today, time, 0.0)
            return
        today.arrivals.advance(time, today.uncounted, self._shape)
        today.uncounted = 0.0
        if self._config.pacer != "fixed" and (new or (rebudgeted and today.feed.reports)):
            self._pace_cap(today, totals)
            for name in self._arms.keys() - started if self._config.min_average_price else ():
                self._pace_floor(today, name, totals, silence or 0.0, new.get(name))

    def lam(self, arm: str) -> float:
        """A paced arm's λ under `rule`. Valid after the first tick."""
        assert self._state.today, "no tick yet"
        return self._budget.lam(self._state.today.arms[arm].cost)

    def cap_reached(self, day: Day, now: float, totals: DayTotals) -> bool:
        """Whether recorded spend, with that expected of open offers, has reached the cap."""
        cap, today = self._config.max_daily_spend, self._state.today
        sales = today.sales if today and today.number == day.number else {}
        return cap is not None and self._budget.committed(totals, sales) >= cap

    def dump(self) -> bytes:
        return self._state.dump()

    @property
    def _muted(self) -> bool:
        return self._config.paused or self._config.shadow

    def _start_day(self, day: Day, time: float, totals: DayTotals) -> Today:
        state = self._state
        if (ended := state.today) and ended.arrivals.customers:
            arms = {
                name: arm.finish(ended.arms[name], ended.sales[name])
                for name, arm in self._arms.items()
                if name in ended.arms and ended.sales[name].offers
            }
            record = PastDay(ended.number, ended.arrivals.by_hour(), arms)
            state.past = remember(state.past, record, self._config.history_days)
        feed = Feed(time)
        feed.advance(time, totals, day.end - day.start)
        feed.delay, feed.weight = ended.feed.delay if ended else 0.0, 0.0
        state.today = Today(day.number, Arrivals(time), feed)
        return state.today

    def _adopt_settings(self, today: Today, totals: DayTotals) -> set[str]:
        """Bring the day in line with the arms and the budget. Return the arms that start anew."""
        self._like_days = like_days(self._state.past, today.number, self._config.history_days)
        self._shape = Shape([day.hourly for day in self._like_days])
        today.arms = {
            name: state
            for name, state in today.arms.items()
            if name in self._arms and self._arms[name].resumes(state)
        }
        started = self._arms.keys() - today.arms.keys()
        for name in sorted(started | (self._config.arms.keys() - today.sales.keys())):
            _, ratios = usual_factors(self._past(name), len(self._ladder))
            sales = Sales.start(ratios, self._ladder, totals.get(name, {}))
            if earlier := today.sales.get(name):  # the old bundle's offers are still open
                sales.open, sales.fresh = earlier.open, earlier.fresh
            today.sales[name] = sales
        rebudgeted, today.budget = today.budget != self._budget.key, self._budget.key
        for name, arm in self._arms.items():
            if name in started:
                today.arms[name] = arm.start(self._past(name), today.arrivals.time)
            if name in started or rebudgeted:
                customers = self._shape.customers * self._budget.paced[name]
                arm.plan(today.arms[name], self._past(name), customers)
            if self._config.pacer != "pid":
                today.arms[name].pid = None
        if started or rebudgeted:
            self._pace_cap(today, totals)
        return started

    def _past(self, arm: str) -> list[PastArm]:
        if arm not in self._arms:
            return []
        return past_arms(self._like_days, arm, self._arms[arm].sample.version)

    def _settle(
        self, today: Today, time: float, span: float, totals: DayTotals
    ) -> dict[str, Floats]:
        """Set `span` more of the day's offers against the totals. Return each arm's new sales."""
        waits = span / max(today.feed.delay, 1e-12)
        comparable, new = time > today.blind_until and not self._muted, {}
        for name, sales in today.sales.items():
            new[name] = sales.report(self._ladder, totals.get(name, {}), waits, comparable)
            sales.report_refunds(self._ladder, totals.get(name, {}), span)
        return new

    def _look_away(self, today: Today, time: float, longer: float) -> None:
        """Skip a stretch for which engines report no offers, though purchases go on."""
        today.arrivals.time, today.uncounted = time, 0.0
        today.blind_until = time + longer + 3 * today.feed.delay

    def _pace_cap(self, today: Today, totals: DayTotals) -> None:
        if cap := self._config.max_daily_spend:
            left = cap - self._budget.committed(totals, today.sales)
            customers = today.arrivals.remaining(self._shape)
            allowance = self._budget.allowance(left, customers, today.sales)
            for name, arm in self._arms.items():
                arm.spend(today.arms[name], today.sales[name], allowance)

    def _pace_floor(
        self, today: Today, name: str, totals: DayTotals, span: float, new: Floats | None
    ) -> None:
        budget, arm, state = self._budget, self._arms[name], today.arms[name]
        standing, before = budget.standing(name, totals, today.sales), state.floor_cost
        if self._config.pacer == "pid":
            arm.pid(state, standing, today.arrivals.time, span)
        else:
            share, arrivals = budget.paced[name], today.arrivals
            horizon, per_tick = share * self._horizon(arrivals), share * arrivals.last_tick
            arm.forecast(state, today.sales[name], standing, horizon, per_tick)
        # No forecast of better sales outweighs a day below the floor that is selling only below it.
        if new is not None and not new[budget.prices >= budget.floor].any():
            shortfall = float(new @ (budget.floor - budget.prices))
            if shortfall > 0 and budget.recorded_slack(totals.get(name, {})) < 0:
                arm.nudge(state, before, shortfall, standing.purchases)

    def _horizon(self, arrivals: Arrivals) -> float:
        """The number of the city's customers over whom to make up the slack.

        Too few costs a little revenue, while too many misses the floor if traffic stops early.
        """
        horizon = min(
            _HORIZON_OF_REMAINING * arrivals.remaining_at_least(self._shape),
            _HORIZON_OF_SEEN * arrivals.customers + _HORIZON_HEAD_START,
        )
        # The first hour's few customers say little about how many will follow.
        unknown = max(1 - HOURS * arrivals.usual, 0.0) * (1 - arrivals.time)
        return max(horizon, unknown * _HORIZON_HEAD_START)
