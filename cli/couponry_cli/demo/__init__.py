"""The whole loop on a synthetic city, over real processes and gRPC."""

import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from couponry.client.backend import Client
from couponry.client.channels import CallError
from couponry.client.operator import Admin
from couponry.config import Config
from couponry.errors import Unavailable
from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry.progress import Progress
from couponry.serving.processes import spawn, stop_all
from couponry_cli.demo.shoppers import play_day
from couponry_controller.leader import Trial
from couponry_controller.run import run_controller
from couponry_engine.run import run_engine
from couponry_evaluation.synthetic import SyntheticCity
from couponry_training.training import train

CITY, FLOOR = "demo", 13.0
_LOG_ROWS = 100_000
_CUSTOMERS_PER_SECOND = 3000
_CROWD_SHIFT = 0.4  # today's crowd is more sensitive to price than the log's


@dataclass(frozen=True)
class Running:
    engines: list[str]
    config: Config
    admin: Admin


def run_demo(
    folder: Path, day_seconds: float, seed: int, progress: Progress, say: Callable[[str], None]
) -> dict[str, Any]:
    city, rng = SyntheticCity(), np.random.default_rng(seed)
    say(f"Training on a synthetic log of {_LOG_ROWS:,} randomised offers.")
    bundle = train(city.log(_LOG_ROWS, rng), progress=progress)
    bundle.write(folder / "model")
    customers = city.customers(int(_CUSTOMERS_PER_SECOND * day_seconds), rng, _CROWD_SHIFT)
    truth = city.curves(customers)

    say(
        f"Held-out AUC {bundle.manifest.metrics['auc']:.3f}. Starting a controller and two engines."
    )
    with (
        _running(folder, day_seconds) as system,
        Client(system.engines, system.config.controller.listen, timeout=10) as client,
    ):
        status = system.admin.status()
        today = first = status["cities"][CITY]
        say(f"Status page: {status['status_page']}")
        say(f"Playing a day of {len(truth):,} customers, thriftier than those in the log.")

        def show(done: float) -> None:
            nonlocal today
            now = system.admin.status()["cities"][CITY]
            today = now if now["day"] == first["day"] else today
            average = f"{today['average_price'] or 0:.3f}"
            progress(
                f"{today['purchases']:,} purchases at {average} on average, floor {FLOOR:g}, "
                f"λ {today['lambda']:.3f}",
                done,
            )

        table = city.table(customers)
        day = play_day(client, CITY, table, truth, first["day_end"], rng, show)

    rule, count = Rule(city.ladder, FLOOR), len(day.prices)
    mix = solve(np.tile(truth[:count].mean(axis=0), (count, 1)), rule).objective
    revenue = float(day.prices @ day.purchased)
    p50, p99 = np.percentile(day.latencies, [50, 99]) * 1000
    return {
        "synthetic": True,
        "customers": count,
        "purchases": int(day.purchased.sum()),
        "min_average_price": FLOOR,
        "average_price": revenue / int(day.purchased.sum()),
        "revenue": revenue,
        "unpersonalised_revenue": mix,
        "first_lambda": first["lambda"],
        "last_lambda": today["lambda"],
        "latency_p50_ms": float(p50),
        "latency_p99_ms": float(p99),
    }


@contextmanager
def _running(folder: Path, day_seconds: float) -> Iterator[Running]:
    controller, *engines = free_addresses(3)

    def config(engine: str) -> Config:
        return Config.model_validate(
            {
                "controller": {"listen": controller, "store": str(folder / "ledger.db")},
                "engine": {"listen": engine, "decision_log": str(folder / "decisions")},
                "cities": {CITY: {"model": str(folder / "model"), "min_average_price": FLOOR}},
            }
        )

    children: list[subprocess.Popen[bytes]] = []
    log_path, first = folder / "servers.log", config(engines[0])
    with log_path.open("wb") as log, Admin(first, wait=2) as admin, ExitStack() as stack:
        stack.callback(stop_all, children)
        children += [spawn(partial(run_engine, config(engine)), log) for engine in engines]
        children.append(spawn(partial(run_controller, first, Trial("demo", day_seconds)), log))
        deadline = time.monotonic() + 60
        while not _both_follow(admin):
            if time.monotonic() > deadline or any(c.poll() is not None for c in children):
                raise Unavailable(f"the demo's servers did not start:\n{log_path.read_text()}")
            time.sleep(0.05)
        yield Running(engines, first, admin)


def _both_follow(admin: Admin) -> bool:
    with suppress(CallError):
        return len([engine for engine in admin.status()["engines"] if engine["sequence"]]) == 2
    return False


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in held]
