"""The demo of the paper's ladder, over real processes and gRPC: serve, retrain, serve."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from couponry.allocation.rule import Rule
from couponry.allocation.solver import solve
from couponry.client.backend import Client
from couponry.client.operator import Admin
from couponry.config import Config
from couponry.progress import Progress
from couponry_cli.demo.servers import free_addresses, running
from couponry_cli.demo.shoppers import play_day
from couponry_controller.leadership.leader import Trial
from couponry_evaluation.synthetic import SyntheticCity
from couponry_export.offers import Selection
from couponry_learning.challenger import RetrainConfig
from couponry_learning.retraining import retrain
from couponry_learning.training_data import FirstLog
from couponry_training.training import train

CITY, FLOOR, OFFER_SECONDS = "demo", 13.0, 1.0
_LOG_ROWS = 3_000
_CUSTOMERS_PER_SECOND = 3000
_SENSITIVITY_SHIFT = 0.4  # The demo's customers are more sensitive to price than the log's.
_ENOUGH_OF_A_DAY = 0.6  # With less than this share of a day left, the demo waits for the next.


def run_ladder(
    folder: Path, day_seconds: float, seed: int, progress: Progress, say: Callable[[str], None]
) -> dict[str, Any]:
    """Return the figures of the day after retraining, with the day before under `first_day`."""
    city, rng = SyntheticCity(), np.random.default_rng(seed)
    log = city.log(_LOG_ROWS, rng)
    say(f"Training on a synthetic log of only {_LOG_ROWS:,} randomised offers.")
    train(log, progress=progress).write(folder / "model")

    say("Starting a controller and two engines.")
    controller, *engines = free_addresses(3)
    config = _config(folder, controller, engines[0])
    with (
        running(config, engines, folder / "servers.log", Trial("demo", day_seconds)) as admin,
        Client(engines, controller, timeout=10) as client,
    ):
        say(f"Status page: {admin.status()['status_page']}")
        say("Playing a day, with an adaptive arm and customers thriftier than those in the log.")
        first_day = _play(city, client, admin, rng, progress)
        say("Retraining on that day's offers.")
        time.sleep(OFFER_SECONDS + 1)  # the last offers expire, and reach the decision log
        retrain_config = RetrainConfig(first_log=FirstLog(log))
        done = retrain(admin, config, Selection(CITY), retrain_config, progress=progress)
        say(f"{done.action.replace('_', ' ').capitalize()}: {done.why}. Playing another day.")
        last_day = _play(city, client, admin, rng, progress)
    retraining = {"action": done.action, "why": done.why}
    return {"synthetic": True, **last_day, "first_day": first_day, "retraining": retraining}


def _config(folder: Path, controller: str, engine: str) -> Config:
    city = {
        "model": str(folder / "model"),
        "min_average_price": FLOOR,
        "offer_minutes": OFFER_SECONDS / 60,
        "arms": {"main": {"strategy": "adaptive"}},
    }
    log = {"decision_log": str(folder / "decisions"), "decision_log_seconds": 1}
    return Config.model_validate(
        {
            "controller": {"listen": controller, "store": str(folder / "ledger.db")},
            "engine": {"listen": engine, **log},
            "cities": {CITY: city},
        }
    )


def _play(
    city: SyntheticCity, client: Client, admin: Admin, rng: np.random.Generator, progress: Progress
) -> dict[str, Any]:
    """Play one compressed day, and return its figures."""
    today = first = _a_day_with_time_left(admin)
    count = int(_CUSTOMERS_PER_SECOND * (first["day_end"] - first["day_start"]))
    customers = city.customers(count, rng, _SENSITIVITY_SHIFT)
    truth = city.curves(customers)

    def show(done: float) -> None:
        nonlocal today
        now = admin.status()["cities"][CITY]
        today = now if now["day"] == first["day"] else today
        progress(
            f"{today['purchases']:,} purchases at {today['average_price'] or 0:.3f} on average, "
            f"floor {FLOOR:g}, λ {today['lambda']:.3f}",
            done,
        )

    day = play_day(client, CITY, city.table(customers), truth, first["day_end"], rng, show)
    rule, truth = Rule(city.ladder, FLOOR), truth[: len(day.prices)]
    mix = solve(truth.mean(axis=0)[None], rule).upper_bound * len(truth)
    best = solve(truth, rule)
    conversions = truth[np.arange(len(truth)), np.searchsorted(rule.prices, day.prices)]
    expected = float(conversions @ (day.prices + best.lam * (day.prices - FLOOR)))
    revenue = float(day.prices @ day.purchased)
    p50, p99 = np.percentile(day.latencies, [50, 99]) * 1000
    return {
        "customers": len(truth),
        "purchases": int(day.purchased.sum()),
        "min_average_price": FLOOR,
        "average_price": revenue / int(day.purchased.sum()),
        "revenue": revenue,
        "unpersonalised_revenue": mix,
        "share_of_attainable_gain": (expected - mix) / (best.upper_bound - mix),
        "first_lambda": first["lambda"],
        "last_lambda": today["lambda"],
        "latency_p50_ms": float(p50),
        "latency_p99_ms": float(p99),
    }


def _a_day_with_time_left(admin: Admin) -> dict[str, Any]:
    while True:
        today: dict[str, Any] = admin.status()["cities"][CITY]
        left = today["day_end"] - time.time()
        if left >= _ENOUGH_OF_A_DAY * (today["day_end"] - today["day_start"]):
            return today
        time.sleep(max(left, 0.05))
