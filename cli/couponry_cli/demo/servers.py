"""A demo's controller and engines, on free ports of loopback."""

import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from couponry.client.operator import Admin
from couponry.config import Config
from couponry.errors import Unavailable
from couponry.serving.processes import spawn, stop_all
from couponry.transport.channels import CallError
from couponry_controller.leadership.leader import Trial
from couponry_controller.run import run_controller
from couponry_engine.run import run_engine


@contextmanager
def running(
    config: Config, engines: list[str], log_path: Path, trial: Trial | None = None
) -> Iterator[Admin]:
    """Start the config's controller, and an engine on each address. Wait until all serve."""
    children: list[subprocess.Popen[bytes]] = []
    with log_path.open("wb") as log, Admin(config, wait=2) as admin, ExitStack() as stack:
        stack.callback(stop_all, children)
        for address in engines:
            engine = config.engine.model_copy(update={"listen": address})
            own = config.model_copy(update={"engine": engine})
            children.append(spawn(partial(run_engine, own), log))
        children.append(spawn(partial(run_controller, config, trial), log))
        deadline = time.monotonic() + 60
        while _synced_engines(admin) < len(engines):
            if time.monotonic() > deadline or any(c.poll() is not None for c in children):
                raise Unavailable(f"the demo's servers did not start:\n{log_path.read_text()}")
            time.sleep(0.05)
        yield admin


def _synced_engines(admin: Admin) -> int:
    with suppress(CallError):
        return len([engine for engine in admin.status()["engines"] if engine["sequence"]])
    return 0


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in held]
