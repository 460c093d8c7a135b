"""Deadlines for blocking calls on sockets.

A stalled proxy keeps acknowledging packets, so TCP's timeouts never fire, and the server's own
never reach us. Shutting the socket down wakes whoever waits on it.
"""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

_CHECK_SECONDS = 0.2


class Watchdog:
    def __init__(self) -> None:
        self._deadlines: dict[socket.socket, float] = {}
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._watch, name="ledger deadlines", daemon=True).start()

    @contextmanager
    def watching(self, descriptor: int, seconds: float) -> Iterator[None]:
        """Raises `TimeoutError` if the socket was cut, whatever became of the call."""
        # A descriptor of our own cannot be closed and reused for another socket meanwhile.
        with closing(socket.socket(fileno=socket.dup(descriptor))) as own:
            with self._lock:
                self.check_open()
                self._deadlines[own] = time.monotonic() + seconds
            try:
                yield
            finally:
                with self._lock:
                    if self._deadlines.pop(own, None) is None:
                        self.check_open()
                        raise TimeoutError(f"no answer in {seconds:g} s")

    def check_open(self) -> None:
        if self._closed.is_set():
            raise TimeoutError("the controller is stopping")

    def close(self) -> None:
        """Cut every call, now and from now on."""
        self._closed.set()
        self._cut(float("inf"))

    def _watch(self) -> None:
        while not self._closed.wait(_CHECK_SECONDS):
            self._cut(time.monotonic())

    def _cut(self, now: float) -> None:
        with self._lock:
            for overdue in [own for own, deadline in self._deadlines.items() if deadline <= now]:
                del self._deadlines[overdue]
                with suppress(OSError):
                    overdue.shutdown(socket.SHUT_RDWR)
