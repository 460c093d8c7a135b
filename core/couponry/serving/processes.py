"""Running a server until it is told to stop, and keeping child processes alive."""

import asyncio
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Coroutine, Mapping
from contextlib import suppress
from typing import IO, Any, NoReturn

from couponry.errors import InputError

log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_REFUSED_TO_START = 2
# While a child starts up, Ctrl-C is its parent's to handle.
_CHILD = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"import {__name__} as processes; processes.run_child()"
)


def run_until_stopped(serve: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    """Run `serve(stop)`, on uvloop where it exists. SIGINT and SIGTERM set `stop`."""

    async def main() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in _STOP_SIGNALS:
            signal.signal(
                number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop.set)
            )
        await serve(stop)

    if sys.platform == "win32":
        asyncio.run(main())
    else:
        import uvloop

        uvloop.run(main())


async def run_beside(stop: asyncio.Event, *tasks: "asyncio.Task[None]") -> None:
    """Wait for `stop`. If one of `tasks` fails first, raise its error."""
    pending: set[asyncio.Task[Any]] = {asyncio.create_task(stop.wait()), *tasks}
    while not stop.is_set():
        done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()


async def cancel(*tasks: "asyncio.Task[Any]") -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


def spawn(run: Callable[[], None], stderr: IO[bytes] | None = None) -> "subprocess.Popen[bytes]":
    """Call `run` in a new interpreter, since a fork after gRPC has started hangs.

    The child stops when its standard input closes, so even a killed parent leaves no orphan.
    """
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", _CHILD], stdin=subprocess.PIPE, stderr=stderr
    )
    assert child.stdin
    pickle.dump(run, child.stdin)
    child.stdin.flush()
    return child


def stop_all(children: Collection["subprocess.Popen[bytes]"]) -> None:
    for child in children:
        child.terminate()
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(60)
        child.kill()
        child.communicate()


def supervise(
    children: Mapping[str, Callable[[], None]], on_death: Callable[[int], None] = lambda pid: None
) -> None:
    """Keep a process running for each child until told to stop.

    A child that refuses its input at the first start stops them all. Later on, the others are
    serving, so it is tried again.
    """
    stopping: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, _: stopping.append(number))

    running: dict[str, subprocess.Popen[bytes]] = {}
    restart_at: dict[str, float] = {}
    try:
        while not stopping:
            for name, run in children.items():
                if name not in running and time.monotonic() >= restart_at.get(name, 0):
                    running[name] = spawn(run)
                    log.info("process started", extra={"child": name, "pid": running[name].pid})
                elif name in running and running[name].poll() is not None and not stopping:
                    dead = running.pop(name)
                    dead.communicate()
                    refused = dead.returncode == _REFUSED_TO_START
                    if refused and name not in restart_at:
                        sys.exit(_REFUSED_TO_START)
                    log.error("process died", extra={"child": name, "exit": dead.returncode})
                    on_death(dead.pid)
                    restart_at[name] = time.monotonic() + (3 if refused else 0)
            time.sleep(0.2)
    finally:
        stop_all(running.values())


def run_child() -> None:
    """The child's half of `spawn`."""
    run = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_follow_parent, daemon=True).start()
    try:
        run()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_REFUSED_TO_START)
    leave()


def leave() -> NoReturn:
    """End a server that has stopped. gRPC's own teardown would wait for any pending DNS lookup."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(0)


def _follow_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(60)
    os._exit(1)
