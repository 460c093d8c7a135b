"""Plays a synthetic shop's weeks into a ledger and a decision log. They end as today begins.

The simulator runs the production engine, pacer, ledger and retraining on its own clock. Afterwards
the servers and every command take those weeks for the city's past.
"""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from couponry.allocation.days import DAY_SECONDS, LocalDays
from couponry.config import CityConfig
from couponry.errors import InputError
from couponry.progress import Progress, silent
from couponry_cli.demo.records import ACTIONS, LeaderRecords, stored_config
from couponry_cli.output import print_table
from couponry_controller.ledger import city_days, reading
from couponry_controller.ledger.database import Database
from couponry_controller.ledger.stores import connect
from couponry_controller.page import spending
from couponry_controller.page.periods import Period
from couponry_evaluation.returning import MENU
from couponry_evaluation.simulation import Scenario
from couponry_evaluation.simulation.returning_world import ReturningWorld
from couponry_evaluation.simulation.service_system import CITY, ServiceSystem
from couponry_evaluation.simulation.weeks import PlayedDay, play_days
from couponry_learning.simulated import retrain_simulated


@dataclass(frozen=True)
class PastWeek:
    """The fields are the keys of each of the `weeks` of `couponry demo --shop --json`."""

    first_day: str
    last_day: str
    offers: int
    orders: int
    gross: float
    spend: float
    """Orders, gross and spend are the ledger's, after refunds."""
    model_version: str | None
    """The model that served the week's last day."""
    true_gain: float
    """What the week's offers are expected to add to the objective, with their later effects and
    before refunds. Only the simulator knows this."""


def play_past_weeks(
    scenario: Scenario,
    seed: int,
    folder: Path,
    new_city: CityConfig | None = None,
    say: Callable[[str], None] = print,
    progress: Progress = silent,
) -> list[PastWeek]:
    """Play the scenario's customers into `ledger.db` and `decisions` in `folder`.

    `new_city` is added to a new ledger, with the customers' earlier orders. Without it, the ledger
    must have the city `CITY` already, whose own settings then apply in place of the scenario's.
    """
    store = str(folder / "ledger.db")
    if not (city := new_city):
        with reading(store) as database:
            city = stored_config(database)
    _check_playable(city, scenario)
    today = LocalDays(city.timezone, city.day_starts_at).day_at(time.time())
    first_day = today.number - scenario.days
    world = ReturningWorld(_starting_on(first_day, scenario), seed)
    days: list[PlayedDay] = []
    with (
        closing(ServiceSystem(folder, first_day, None)) as system,
        closing(connect(store)) as database,
    ):
        records = LeaderRecords(database, system)
        if city_days.load(database, CITY, range(first_day, first_day + 1)):
            raise InputError(f"the city {CITY!r} has had its weeks; begin again with a new ledger")
        system.restart(city, 0.0)
        records.launch(city, today.start - scenario.days * DAY_SECONDS)
        earlier_orders = world.past_orders()
        if new_city:
            system.import_orders(*earlier_orders)

        def retrain(system: ServiceSystem) -> None:
            progress(f"retraining after day {len(days)}", len(days) / scenario.days)
            records.retraining(result := retrain_simulated(system))
            action = ACTIONS[result.outcome].replace("_", " ")
            say(f"After day {len(days)}, retrain: {action}: {result.why}")

        for day in play_days(scenario, world, system, retrain):
            days.append(day)
            offers = np.bincount(day.coupon_indexes, minlength=len(MENU)).tolist()
            records.day(dict(zip(MENU.names, offers, strict=True)))
            progress(f"day {len(days)} of {scenario.days}", len(days) / scenario.days)
        system.finish_day()
        starts = range(0, len(days), 7)
        return [_sum_up(database, city, first_day + n, days[n : n + 7]) for n in starts]


def print_weeks(weeks: list[PastWeek]) -> None:
    rows = [
        [
            week.first_day,
            *(f"{figure:,.0f}" for figure in (week.offers, week.orders, week.gross, week.spend)),
            f"{week.spend / (week.gross or 1):.1%}",
            week.model_version or "none yet",
        ]
        for week in weeks
    ]
    print_table(["Week from", "Offers", "Orders", "Gross", "Spend", "Rate", "Model"], rows)


def _check_playable(city: CityConfig, scenario: Scenario) -> None:
    if city.model:
        raise InputError(f"the city {CITY!r} has a model already; begin again with a new ledger")
    if city.menu != MENU:
        raise InputError("the synthetic customers know only none, ten (10% off) and twenty (20%)")
    if unknown := sorted({*city.features} - {*scenario.request_features}):
        sent = ", ".join(scenario.request_features)
        raise InputError(f"the synthetic customers have no feature {unknown[0]!r}, only {sent}")


def _starting_on(day: int, scenario: Scenario) -> Scenario:
    """A scenario starts on a Monday. Turn its week, so that its busy days stay where they are."""
    if not (week := scenario.weekly_traffic):
        return scenario
    weekday = date.fromordinal(day).weekday()
    return scenario.changed(weekly_traffic=week[weekday:] + week[:weekday])


def _sum_up(database: Database, city: CityConfig, first: int, days: list[PlayedDay]) -> PastWeek:
    period, true_gain = Period(first, first + len(days) - 1), 0.0
    for day in days:
        values = city.budget.rate_rule(MENU, day.truth.typical_order()).value(day.truth)
        offered = values[np.arange(len(values)), day.coupon_indexes]
        true_gain += float((offered - values[:, MENU.baseline]).sum())
    booked = spending.of_period(database, CITY, period).total
    return PastWeek(
        period.first_name,
        period.last_name,
        booked.offers or 0,
        booked.orders,
        booked.gross,
        booked.spend,
        days[-1].model_version,
        true_gain,
    )
