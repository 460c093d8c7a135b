"""Outgoing gRPC connections that notice dead peers and move on to live ones."""

import itertools
import json
import time
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import grpc

from couponry.client.credentials import Credentials

StubT = TypeVar("StubT")
ReplyT = TypeVar("ReplyT")

KEEPALIVE: list[tuple[str, Any]] = [
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 3_000),
    ("grpc.http2.ping_timeout_ms", 3_000),
    ("grpc.http2.max_pings_without_data", 0),
]
_OPTIONS = [
    *KEEPALIVE,
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.min_reconnect_backoff_ms", 2_000),  # despite its name, the time allowed to connect
    ("grpc.max_reconnect_backoff_ms", 1_000),
    ("grpc.dns_min_time_between_resolutions_ms", 1_000),
    ("grpc.service_config", json.dumps({"loadBalancingConfig": [{"round_robin": {}}]})),
]
# A server that is shutting down cancels the calls that it has not yet picked up.
_UNANSWERED = ("UNAVAILABLE", "CANCELLED", "DEADLINE_EXCEEDED")


class CallError(Exception):
    """A failed call, or one failed row of a batch."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(f"{code.name}: {message}")
        self.code, self.message = code, message


def open_channel(address: str, credentials: Credentials, api: Any = grpc) -> Any:
    """Open a channel with `api`, which is `grpc` or `grpc.aio`."""
    if credentials.authority is None:
        return api.insecure_channel(address, _OPTIONS)
    tls = grpc.ssl_channel_credentials(
        credentials.authority, credentials.private_key, credentials.certificate
    )
    name = credentials.server_name
    named = [("grpc.ssl_target_name_override", name)] if name else []
    return api.secure_channel(address, tls, _OPTIONS + named)


class Replicas(Generic[StubT]):
    """Blocking calls that take turns over some addresses, and retry until their deadline."""

    def __init__(
        self,
        addresses: str | Sequence[str],
        stub: Callable[[grpc.Channel], StubT],
        credentials: Credentials,
    ) -> None:
        self._addresses = [addresses] if isinstance(addresses, str) else list(addresses)
        self._channels = [open_channel(address, credentials) for address in self._addresses]
        self._stubs = [stub(channel) for channel in self._channels]
        self._turns = itertools.count()
        self._metadata = credentials.metadata

    def call(
        self,
        method: Callable[[StubT], Callable[..., ReplyT]],
        request: Any,
        timeout: float,
        attempt_timeout: float | None = None,
    ) -> ReplyT:
        """`attempt_timeout` leaves time to try another replica when one has frozen."""
        deadline, first, count = time.monotonic() + timeout, next(self._turns), len(self._stubs)
        for attempt in itertools.count():
            allowed = min(deadline - time.monotonic(), attempt_timeout or timeout)
            try:
                stub = self._stubs[(first + attempt) % count]
                return method(stub)(request, timeout=allowed, metadata=self._metadata)
            except grpc.RpcError as error:
                code, message = error.code(), error.details() or ""
            pause = min(0.01 * 2 ** (attempt // count), 0.25) if (attempt + 1) % count == 0 else 0
            # Retries would feed an overload, so each replica is asked only once.
            another_may_have_room = code.name == "RESOURCE_EXHAUSTED" and attempt + 1 < count
            out_of_time = time.monotonic() + pause + 0.005 >= deadline
            if out_of_time or not (code.name in _UNANSWERED or another_may_have_room):
                break
            time.sleep(pause)
        if code.name in _UNANSWERED:
            message = f"no answer from {', '.join(self._addresses)}: {message}"
        raise CallError(code, message)

    def close(self) -> None:
        for channel in self._channels:
            channel.close()
