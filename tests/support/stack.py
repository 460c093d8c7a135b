"""Controllers and engines as real processes on loopback."""

import itertools
import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from datetime import UTC, datetime

from prometheus_client.parser import text_string_to_metric_families

from couponry import CallError, Client, Credentials
from couponry.client.operator import Admin
from couponry.config import load_config

COUPONRY = [sys.executable, "-m", "couponry_cli"]
RANDOM_LADDER = "ladder = [8, 10, 12, 14, 16]\narms.explore.strategy = 'random'"
RANDOM_MENU = """
coupons.none = {}
coupons.ten = {percent_off = 10, max_discount = 8}
coupons.five = {amount_off = 5, min_basket = 30}
coupons.letter = {send_cost = 0.6}
arms.explore.strategy = "random"
"""

# Below the ephemeral range, so that no outgoing connection takes a port while its server restarts.
_ports = itertools.cycle(random.SystemRandom().sample(range(15_000, 32_000), 17_000))


def free_address():
    for port in itertools.islice(_ports, 1000):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"127.0.0.1:{port}"
    raise RuntimeError("no free port")


def wait_until(condition, seconds=30, every=0.03):
    """Return the first true value of `condition()`. A failed call counts as false."""
    deadline, last = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if last := condition():
                return last
        except (CallError, OSError) as error:
            last = error
        time.sleep(every)
    raise AssertionError(f"still {last!r} after {seconds} s")


def couponry(*arguments, code=0, **options):
    command = [*COUPONRY, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return done


def city_table(model=None, name="town", floor=13.0, more=""):
    """A city whose day does not turn during a test."""
    hour = (datetime.now(UTC).hour + 12) % 24
    lines = [f'[cities."{name}"]', f'day_starts_at = "{hour:02d}:00"']
    lines += [f"model = '{model}'"] if model else []
    lines += [f"min_average_price = {floor}"] if floor else []
    return "\n".join([*lines, more, ""])


def scrape(address):
    """Every sample on a metrics port, as (name, labels, value)."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}/metrics", timeout=10) as response:
        families = text_string_to_metric_families(response.read().decode())
    return [(s.name, s.labels, s.value) for family in families for s in family.samples]


def metric(address, name, **labels):
    return sum(v for n, own, v in scrape(address) if n == name and labels.items() <= own.items())


class Server:
    def __init__(self, kind, number, folder):
        self.kind, self.address, self.http = kind, free_address(), free_address()
        self.config, self.log = (folder / f"{kind}{number}.{end}" for end in ("toml", "log"))
        self.process = None
        self.environment = None
        """That of another release, to run its code."""

    def start(self, *arguments):
        with self.log.open("ab") as log:
            command = [*COUPONRY, self.kind, "--config", self.config, *map(str, arguments)]
            self.process = subprocess.Popen(command, stderr=log, env=self.environment)

    def restart(self):
        """Return once the new process takes calls."""
        event = "ready" if self.kind == "engine" else "listening"
        starts = len(self.events(event))
        self.stop()
        self.start()
        wait_until(lambda: len(self.events(event)) > starts, 60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(20) == 0

    def events(self, name):
        lines = [line for line in self.log.read_text().splitlines() if line.startswith("{")]
        return [event for event in map(json.loads, lines) if event["event"] == name]


class Stack:
    """`controller`, `engine` and `security` are extra lines for those tables."""

    def __init__(self, folder, cities, store="ledger.db", controllers=1, engines=1, **tables):
        self.folder, self.store = folder, store if "://" in store else str(folder / store)
        self.controllers = [Server("controller", n, folder) for n in range(controllers)]
        self.engines = [Server("engine", n, folder) for n in range(engines)]
        self.controller, self.engine = self.controllers[0], self.engines[0]
        self.config, self._tables = self.controller.config, tables
        self.write_configs(cities)
        self.admin = Admin(load_config(self.config), wait=1)
        self.client = self.new_client(self.engines)

    def write_configs(self, cities, dial=None):
        dial = dial or [controller.address for controller in self.controllers]
        controller_lines = self._tables.get("controller", "tick_seconds = 0.3")
        for server in (*self.controllers, *self.engines):
            controller = server if server.kind == "controller" else self.controller
            engine = server if server.kind == "engine" else self.engine
            server.config.write_text(
                f"[controller]\nlisten = '{controller.address}'\nstore = '{self.store}'\n"
                f"http_listen = '{controller.http}'\n{controller_lines}\n"
                f"[engine]\nlisten = '{engine.address}'\nhttp_listen = '{engine.http}'\n"
                f"controller = {json.dumps(dial)}\n{self._tables.get('engine', '')}\n"
                f"[security]\n{self._tables.get('security', '')}\n{cities}",
                encoding="utf-8",
            )

    def new_client(self, engines):
        return Client(
            [engine.address for engine in engines],
            [controller.address for controller in self.controllers],
            credentials=Credentials.from_config(load_config(self.config).security, "backend"),
            timeout=5,
            report_timeout=6,
        )

    def start(self, *controller_arguments, workers=1):
        for engine in self.engines:
            engine.start()
        for controller in self.controllers:
            controller.start(*controller_arguments)
        self.wait_for_workers(workers * len(self.engines))
        for engine in self.engines:
            wait_until(lambda engine=engine: len(engine.events("ready")) >= workers)
        return self

    def wait_for_workers(self, count):
        def following():
            return sum(engine["sequence"] > 0 for engine in self.admin.status()["engines"]) == count

        wait_until(following, 60)

    def city(self, name="town"):
        return self.admin.status()["cities"][name]

    def leader(self):
        port = wait_until(self.admin.status)["leader"].rpartition(":")[2]
        return next(c for c in self.controllers if c.address.endswith(f":{port}"))

    def run(self, *arguments):
        return json.loads(couponry(*arguments, "--config", self.config, "--json").stdout)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.close()
        self.admin.__exit__()
        started = [server for server in (*self.engines, *self.controllers) if server.process]
        for server in started:
            if server.process.poll() is None:
                os.kill(server.process.pid, signal.SIGCONT)
                server.process.terminate()
        for server in started:
            with suppress(subprocess.TimeoutExpired):
                server.process.wait(10)
            server.kill()
        for server in started:
            assert "Traceback" not in server.log.read_text(), server.log.read_text()[-3000:]
