"""Plays the parts of engine and controller around the production pacer."""

from dataclasses import dataclass

import numpy as np

from couponry.arrays import Floats, Ints
from couponry.config import EngineConfig, PacerName
from couponry.method.days import DAY_SECONDS, Day
from couponry_controller.pacing import CityPacing, Sample, Traffic
from couponry_evaluation.simulation.feed import PurchaseFeed
from couponry_evaluation.simulation.scenario import Scenario
from couponry_evaluation.simulation.world import Crowd, World

_ARM = "main"
_SUMMARY_ROWS = 256
_PAST_TICK_SECONDS = 600.0  # past days only teach, so they need no finer steering


@dataclass(frozen=True)
class Played:
    places: Ints
    """The place on the ladder that each customer was offered."""
    ticks: Floats
    lams: Floats
    """λ from each tick on, or NaN while everyone got the list price."""


def play(scenario: Scenario, world: World, pacer: PacerName) -> Played:
    """Play the past days, then the measured one."""
    controller = _Controller(scenario, world, pacer)
    usual = scenario.changed(
        feed_gap=None,
        outage=None,
        floor_change=None,
        tick_seconds=max(scenario.tick_seconds, _PAST_TICK_SECONDS),
    )
    for number, crowd in enumerate(world.past, start=1):
        _play_day(usual, controller, crowd, number)
    return _play_day(scenario, controller, world.today, len(world.past) + 1)


class _Controller:
    def __init__(self, scenario: Scenario, world: World, pacer: PacerName) -> None:
        self._scenario, self._pacer = scenario, pacer
        self._samples = {_ARM: Sample("simulated", world.sample)}
        self.ladder, self.floor = world.ladder, scenario.min_average_price
        self.pacing = CityPacing(scenario.city(pacer, self.floor), self.ladder, self._samples)

    def restart(self, floor: float | None) -> None:
        city, self.floor = self._scenario.city(self._pacer, floor), floor
        self.pacing = CityPacing(city, self.ladder, self._samples, self.pacing.dump())


def _play_day(scenario: Scenario, controller: _Controller, crowd: Crowd, number: int) -> Played:
    day = Day(number, 0.0, DAY_SECONDS)
    ticks = np.arange(0.0, DAY_SECONDS, scenario.tick_seconds)
    arrived = [*crowd.times.searchsorted(ticks).tolist(), len(crowd.times)]
    # Engines do not tick with the controller: the latest summary is half a tick old.
    summarised = crowd.times.searchsorted(ticks - scenario.tick_seconds / 2).tolist()
    outage, change, hold = scenario.outage, scenario.floor_change, EngineConfig().hold_seconds
    gaps = [period for period in (scenario.feed_gap, outage) if period]
    feed = PurchaseFeed(crowd, controller.ladder, ticks, gaps)
    places = np.full(len(crowd.times), len(controller.ladder) - 1)
    steered = np.zeros(len(crowd.times), bool)
    lams = np.full(len(ticks), np.nan)

    lam: float | None = None
    sent, was_down = 0, False
    for tick, now in enumerate(ticks.tolist()):
        unsent, sent = slice(sent, summarised[tick]), summarised[tick]
        if outage and outage.start <= now < outage.end:
            was_down, lam = True, lam if now < outage.start + hold else None
        else:
            changed = change and now >= change.at_hour * 3600
            floor = scenario.final_floor if changed else scenario.min_average_price
            if was_down or floor != controller.floor:
                controller.restart(floor)
            pacing, was_down = controller.pacing, False
            if (rows := steered[unsent]).any():
                traffic = _summary(crowd.curves[unsent][rows], places[unsent][rows])
                pacing.observe(number, now, _ARM, traffic)
            totals = {_ARM: feed.totals(tick)}
            pacing.tick(day, now, totals)
            lam = None if pacing.cap_reached(day, now, totals) else pacing.lam(_ARM)
        coming = slice(arrived[tick], arrived[tick + 1])
        if lam is not None:
            lams[tick], steered[coming] = lam, True
            rule = controller.pacing.rule
            places[coming] = rule.choose(crowd.curves[coming], lam, crowd.draws[coming])
        if coming.stop > coming.start:
            feed.offer(coming.start, places[coming])
    return Played(places, ticks, lams)


def _summary(curves: Floats, places: Ints) -> Traffic:
    width = curves.shape[1]
    expected = np.bincount(places, curves[np.arange(len(places)), places], width)
    offers = np.bincount(places, minlength=width)
    sample = curves[:: (len(curves) - 1) // _SUMMARY_ROWS + 1]
    return Traffic(offers.astype(np.float64), np.asarray(expected, np.float64), sample)
