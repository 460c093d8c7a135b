"""Weeks of a shop whose customers come back, and whose model is learnt from its own offers.

The production engine, pacer and ledger serve each day, and the model is retrained between days.
The world knows what every offer is truly worth, on its day and ever after. So the gain over no
coupons is a sum over the offers that were made, and has no noise from who happened to buy.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xgboost

from couponry.allocation.curves import Curves
from couponry.allocation.solver import pace
from couponry.arrays import Floats, Ints
from couponry.config import CityConfig, PacerName
from couponry.errors import InputError, NothingLogged
from couponry.progress import Progress, silent
from couponry_evaluation.live.experiment import experiment
from couponry_evaluation.live.owner import for_owner
from couponry_evaluation.returning import MENU
from couponry_evaluation.simulation.play import play_day
from couponry_evaluation.simulation.returning_world import ReturningWorld
from couponry_evaluation.simulation.scenario import Scenario
from couponry_evaluation.simulation.service_system import CITY, ServiceSystem
from couponry_export.offers import Selection

LEGEND = """\
The customers are synthetic. Gains are in the city's objective, over giving no coupons, with the
holdout and all exploring counted. "On the day" is what a shop sees if it judges visit by visit.
"Long run" adds what the week's offers change in all later orders. "Attainable" is the long-run gain
of a model that knows all that history features and baskets can tell, with no holdout."""
_TREES = {"max_depth": 4, "eta": 0.2, "min_child_weight": 100, "max_bin": 64}
_TREE_COUNT = 40


@dataclass(frozen=True)
class Week:
    """The gains are shares of what the same customers would bring in a week with no coupons."""

    visits: int
    orders: int
    discount_rate: float
    gain_on_the_day: float
    gain: float
    attainable_gain: float
    model_version: str | None
    """The model that served the week's last day."""
    later_orders: float | None
    """The later orders per extra order that this model counts, on average."""


@dataclass(frozen=True)
class Run:
    """One seed. The fields are the keys of `couponry simulate --json`."""

    seed: int
    usual_week: float
    """The city's objective in a week with no coupons."""
    weeks: list[Week]
    experiment: dict[str, Any]
    """What `experiment` makes of the ledger at the end; see `for_owner`."""


@dataclass(frozen=True)
class PlayedDay:
    truth: Curves
    known: Floats
    """What the engine knew of each visitor: their features, and last their basket."""
    coupon_indexes: Ints
    orders: int
    model_version: str | None
    later_orders: float | None


def play_weeks(
    scenario: Scenario,
    seed: int,
    retrain: Callable[[ServiceSystem], object],
    pacer: PacerName = "forecast",
    progress: Progress = silent,
) -> Run:
    """Play a scenario with returning customers. `retrain` may deploy a model on the system."""
    world, city = ReturningWorld(scenario, seed), scenario.city(pacer)
    with (
        TemporaryDirectory(prefix="couponry-simulate-") as folder,
        closing(ServiceSystem(Path(folder), scenario.first_day, None)) as system,
    ):
        system.restart(city, 0.0)
        system.import_orders(*world.past_orders())
        days: list[PlayedDay] = []
        for day in play_days(scenario, world, system, retrain):
            days.append(day)
            progress(f"seed {seed}, day {len(days)} of {scenario.days}", len(days) / scenario.days)
        try:
            result = experiment(system.finish_day(), Selection(CITY), now=system.day_end)
        except NothingLogged:
            raise InputError(
                "no offer was made that could be judged; give more customers"
            ) from None
    purchases, gross, spend = world.usual_day
    usual_day = float(city.budget.rate_rule(MENU).objective_of((purchases, gross, spend)))
    return Run(seed, 7 * usual_day, _judge(days, city, usual_day), for_owner(result))


def play_days(
    scenario: Scenario,
    world: ReturningWorld,
    system: ServiceSystem,
    retrain: Callable[[ServiceSystem], object],
) -> Iterator[PlayedDay]:
    """Play the scenario's days on a system that has been started, and yield each as it ends."""
    for day in range(scenario.days):
        if day and day % scenario.retrain_days == 0:
            retrain(system)
        customers, bundle = world.begin_day(day), system.bundle
        offered = play_day(system, day, customers, scenario.tick_seconds).coupon_indexes
        world.end_day(customers, offered)
        visits = customers.visits
        known = np.column_stack([system.history, *visits.features.values(), visits.curves.baskets])
        orders = len(customers.orders(0, offered).rows)
        later = (bundle and bundle.metrics.later_effect) or {}
        version = bundle.version if bundle else None
        yield PlayedDay(customers.truth, known, offered, orders, version, later.get("used"))


def _judge(days: list[PlayedDay], city: CityConfig, usual_day: float) -> list[Week]:
    """Sum up each week. `usual_day` is the objective of a day with no coupons."""
    truth = Curves.joined([day.truth for day in days])
    offered = np.concatenate([day.coupon_indexes for day in days])
    cap = min(len(days) * (city.max_daily_spend or np.inf), city.max_total_spend or np.inf)
    budget = replace(city.budget, max_spend=cap if cap < np.inf else None)
    rule = (budget.cap_rule if city.has_cap else budget.rate_rule)(MENU, truth.typical_order())
    informed = _expected_from(np.concatenate([day.known for day in days]), truth)
    best = pace(informed, rule, budget.limits, truth).choices

    values, rows = rule.value(truth), np.arange(len(truth))
    gains = values - values[:, [MENU.baseline]]
    made = truth.at(offered)
    columns = (
        gains[rows, offered] - rule.later_value(made)[:, 0],
        gains[rows, offered],
        gains[rows, best],
    )
    edges = np.cumsum([0, *(len(day.truth) for day in days)])
    weeks = []
    for start in range(0, len(days), 7):
        some = days[start : start + 7]
        own = slice(edges[start], edges[start + len(some)])
        usual = usual_day * len(some)
        on_the_day, long_run, attainable = (float(each[own].sum() / usual) for each in columns)
        weeks.append(
            Week(
                int(own.stop - own.start),
                sum(day.orders for day in some),
                float(made.spend[own].sum() / made.gross[own].sum()),
                on_the_day,
                long_run,
                attainable,
                some[-1].model_version,
                some[-1].later_orders,
            )
        )
    return weeks


def _expected_from(known: Floats, truth: Curves) -> Curves:
    """Return the curves of an ideal model, which sees no more of a visitor than the engine does.

    Boosted trees are fitted to the true curves, which have none of the noise of purchases. Each
    half of the visits is predicted from the other.
    """
    assert truth.later is not None
    baskets, halves = known[:, -1:], np.arange(len(known)) % 2 == 0
    # With the baseline's value taken off, the trees spend their splits on what coupons change.
    tables = np.stack([truth.conversions, truth.gross / baskets, truth.later / baskets], axis=1)
    coupons = np.arange(len(MENU)) != MENU.baseline
    tables[:, :, coupons] -= tables[:, :, [MENU.baseline]]
    labels, fitted = tables.reshape(len(known), -1), np.empty((len(known), tables[0].size))
    for half in halves, ~halves:
        matrix = xgboost.QuantileDMatrix(known[~half], labels[~half], max_bin=64)
        fitted[half] = xgboost.train(_TREES, matrix, _TREE_COUNT).inplace_predict(known[half])
    tables = fitted.reshape(tables.shape)
    tables[:, :, coupons] += tables[:, :, [MENU.baseline]]
    conversions, gross, later = tables.transpose(1, 0, 2)
    amounts = baskets * gross.clip(0) / conversions.clip(1e-6)
    discounts = amounts * truth.discounts / truth.baskets
    return Curves(
        conversions.clip(1e-6, 1), amounts, discounts, truth.sending, None, later * baskets
    )


def table(runs: list[Run]) -> tuple[list[str], list[list[str]]]:
    """Return a header, and a row for each week with the means over the seeds."""
    figures = {
        "Visits": ("visits", ",.0f"),
        "Orders": ("orders", ",.0f"),
        "Rate": ("discount_rate", ".1%"),
        "On the day": ("gain_on_the_day", "+.2%"),
        "Long run": ("gain", "+.2%"),
        "Attainable": ("attainable_gain", "+.2%"),
    }
    rows = [
        [
            str(number),
            *(
                f"{np.mean([getattr(w, key) for w in weeks]):{spec}}"
                for key, spec in figures.values()
            ),
        ]
        for number, weeks in enumerate(zip(*(run.weeks for run in runs), strict=True), 1)
    ]
    return ["Week", *figures], rows
