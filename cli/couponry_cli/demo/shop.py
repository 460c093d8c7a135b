"""The demo of a shop: weeks of returning customers, the owner's verdict, and the owner's page."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import tomli_w

from couponry.config import CityConfig, load_config
from couponry.progress import Progress, part
from couponry_cli.daily import steps
from couponry_cli.demo.past_weeks import PastWeek, play_past_weeks
from couponry_cli.demo.servers import free_addresses, running
from couponry_controller.cities.settings import settings_of
from couponry_controller.ledger import results
from couponry_controller.ledger.stores import connect
from couponry_evaluation.simulation import Scenario, load_scenario
from couponry_evaluation.simulation.service_system import CITY

CONFIG_FILE = "couponry.toml"
_CURRENCY = "EUR"
_PLAYED = 0.95  # the share of the progress bar that the weeks take


@dataclass(frozen=True)
class ShopResult:
    """The fields are the keys of `couponry demo --shop --json`."""

    weeks: list[PastWeek]
    true_gain: float
    """The sum of the weeks' `true_gain`."""
    owner: dict[str, Any]
    """The same as `owner` of `couponry experiment --json`."""
    synthetic: bool = True


def run_shop(
    folder: Path, weeks: int, seed: int, progress: Progress, say: Callable[[str], None]
) -> ShopResult:
    """Play the weeks, and leave a config, a ledger and a decision log in `folder`."""
    scenario = load_scenario("demo-shop", days=7 * weeks)
    say(_introduction(scenario))
    city = CityConfig.model_validate(settings_of(scenario.city()) | {"currency": _CURRENCY})
    played = play_past_weeks(scenario, seed, folder, city, say, part(progress, 0, _PLAYED))

    controller, engine = free_addresses(2)
    servers = {
        "controller": {"listen": controller, "store": "ledger.db"},
        "engine": {"listen": engine, "controller": controller, "decision_log": "decisions"},
    }
    (folder / CONFIG_FILE).write_text(tomli_w.dumps(servers), encoding="utf-8")
    config = load_config(folder / CONFIG_FILE)
    progress("comparing with the holdout", _PLAYED)
    with closing(connect(config.controller.store)) as database:
        results.record_start(database, CITY, "results", time.time())
        owner = steps.results(config, CITY)
        results.record_result(database, CITY, "results", time.time(), owner)
    return ShopResult(played, sum(week.true_gain for week in played), owner)


@contextmanager
def serving(folder: Path, weeks: list[PastWeek]) -> Iterator[str]:
    """Run a controller and an engine on what `run_shop` left. Yield the page for those weeks."""
    config = load_config(folder / CONFIG_FILE)
    with running(config, [config.engine.listen], folder / "servers.log") as admin:
        period = urlencode({"from": weeks[0].first_day, "to": weeks[-1].last_day})
        yield f"{admin.status()['status_page']}/?{period}"


def _introduction(scenario: Scenario) -> str:
    return f"""\
A synthetic shop: {scenario.customers:,} returning customers, for {scenario.days} days on a \
simulated clock.
  Coupons   ten (10% off) and twenty (20% off), for up to {scenario.max_discount_rate:.0%} of \
gross, at a margin of {scenario.margin:.0%}
  Given     {scenario.imported_days} days of earlier orders, but no log of offers and no model
  Features  order history, and from_ad, which mostly marks those who respond to coupons
  Test      {scenario.holdout:.0%} of customers never get a coupon; the horizon is \
{scenario.horizon_days} days
Its customers respond strongly, so that a verdict comes soon. Yours may not: see docs/gain.md.
"""
