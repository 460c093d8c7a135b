"""The engine's end of the Sync stream: find the leader, take snapshots, send acks and traffic."""

import asyncio
import itertools
import logging
import random
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import grpc

import couponry
from couponry.errors import InputError, Unavailable
from couponry.limits import MAX_BUNDLE_BYTES, MAX_MESSAGE_BYTES
from couponry.serving.processes import cancel
from couponry.transport.channels import needs_lookup, open_channel
from couponry.transport.credentials import Credentials
from couponry.v1 import sync_pb2 as pb
from couponry.v1.controller_pb2_grpc import ControllerServiceStub
from couponry_engine.sync.failure_log import FailureLog
from couponry_engine.sync.loader import Loader
from couponry_engine.sync.state import State

log = logging.getLogger(__name__)

_SILENCE_SECONDS = 3.0  # the leader sends a heartbeat every second
_FETCH_SECONDS = 120.0


class Subscription:
    def __init__(
        self, engine_id: str, addresses: Sequence[str], credentials: Credentials, state: State
    ) -> None:
        self._hello = pb.Hello(engine_id=engine_id, release=couponry.__version__)
        self._credentials, self._metadata = credentials, credentials.metadata
        self._state, self._loader = state, Loader(state)
        self._channels = {name: open_channel(name, credentials, grpc.aio) for name in addresses}
        self._opened_at = dict.fromkeys(addresses, time.monotonic())
        # Both queues are bounded. Traffic is dropped when no leader takes it for a long time.
        self._snapshots: asyncio.Queue[pb.Snapshot] = asyncio.Queue(1)
        self._outbox: asyncio.Queue[pb.SyncRequest] = asyncio.Queue(64)
        self._failures = FailureLog()
        self.ready = asyncio.Event()

    def report(self, traffic: pb.TrafficReport) -> None:
        """Queue a report, in as many messages as it needs."""
        reports, size = [pb.TrafficReport()], 0
        for field, entries in traffic.ListFields():
            for entry in entries:
                if size > MAX_MESSAGE_BYTES // 2:
                    reports.append(pb.TrafficReport())
                    size = 0
                getattr(reports[-1], field.name).append(entry)
                size += entry.ByteSize()
        for report in reports if size else ():
            _put_newest(self._outbox, pb.SyncRequest(traffic=report))

    async def flush(self, seconds: float) -> None:
        """Give the messages that are still queued a moment to leave."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._outbox.join(), seconds)

    async def run(self) -> None:
        """Try each controller in turn, forever. Only the leader accepts the stream."""
        try:
            for address in itertools.cycle(list(self._channels)):
                try:
                    await self._follow(address, ControllerServiceStub(self._channels[address]))
                except grpc.aio.AioRpcError as error:
                    cause = f"{error.code().name}: {error.details()}"
                    may_pass = error.code().name in ("UNAVAILABLE", "CANCELLED")
                    self._failures.add(address, cause, time.monotonic(), may_pass)
                except TimeoutError:
                    cause = "the stream went silent"
                    self._failures.add(address, cause, time.monotonic(), may_pass=False)
                    # Keepalive would take several times as long to give up on the connection.
                    await self._reopen(address)
                except Unavailable as error:
                    self._failures.add(address, str(error), time.monotonic(), may_pass=True)
                if needs_lookup(address, self._opened_at[address]):
                    await self._reopen(address)
                await asyncio.sleep(random.uniform(0.05, 0.25))
        finally:
            for channel in self._channels.values():
                await channel.close()

    async def _reopen(self, address: str) -> None:
        old, self._opened_at[address] = self._channels[address], time.monotonic()
        self._channels[address] = open_channel(address, self._credentials, grpc.aio)
        await old.close()

    async def _follow(self, address: str, stub: Any) -> None:
        """Follow one controller's stream until it fails."""
        call, tasks = stub.Sync(metadata=self._metadata), []
        try:
            async with asyncio.timeout(_SILENCE_SECONDS):
                with suppress(asyncio.InvalidStateError):  # if refused, the read gives the cause
                    await call.write(pb.SyncRequest(hello=self._hello))
                self._handle(await call.read())
            self._failures.clear()
            log.info("following", extra={"controller": address, "epoch": self._state.epoch})
            tasks = [
                asyncio.create_task(work)
                for work in (self._receive(call), self._apply_snapshots(stub), self._send(call))
            ]
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                if not task.cancelled():
                    task.result()
        finally:
            await cancel(*tasks)
            call.cancel()

    def _handle(self, message: Any) -> None:
        if message is grpc.aio.EOF:
            raise Unavailable("the controller ended the stream")
        if not self._state.hear(message.epoch, time.monotonic()):
            raise Unavailable(f"its epoch {message.epoch} has been superseded")
        if message.HasField("snapshot") and self._state.accept_sequence(message.snapshot.sequence):
            _put_newest(self._snapshots, message.snapshot)

    async def _receive(self, call: Any) -> None:
        while True:
            async with asyncio.timeout(_SILENCE_SECONDS):
                self._handle(await call.read())

    async def _apply_snapshots(self, stub: Any) -> None:
        """Apply each snapshot. One that waits for a download is dropped when a newer arrives."""
        snapshot = await self._snapshots.get()
        tasks: list[asyncio.Task[Any]] = []
        try:
            while True:
                applying = asyncio.create_task(self._apply_and_ack(snapshot, stub))
                tasks = [applying, next_snapshot := asyncio.create_task(self._snapshots.get())]
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                if applying.done():
                    applying.result()
                await cancel(applying)
                snapshot = await next_snapshot
        finally:
            await cancel(*tasks)

    async def _apply_and_ack(self, snapshot: pb.Snapshot, stub: Any) -> None:
        await self._loader.apply(snapshot, partial(self._fetch, stub))
        self.ready.set()
        ack = pb.Ack(sequence=snapshot.sequence, refusals=self._state.refusals)
        _put_newest(self._outbox, pb.SyncRequest(ack=ack))

    async def _send(self, call: Any) -> None:
        with suppress(asyncio.InvalidStateError):  # the call has ended
            while True:
                message = await self._outbox.get()
                try:
                    await call.write(message)
                finally:
                    self._outbox.task_done()

    async def _fetch(self, stub: Any, version: str) -> bytes:
        request, data = pb.FetchArtifactRequest(version=version), bytearray()
        try:
            async for part in stub.FetchArtifact(
                request, timeout=_FETCH_SECONDS, metadata=self._metadata
            ):
                data += part.chunk
                if len(data) > 2 * MAX_BUNDLE_BYTES:
                    raise InputError(f"artifact {version} is too large")
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                raise InputError(error.details()) from error
            raise  # the connection is at fault, so subscribe again and get a new snapshot
        return bytes(data)


def _put_newest(queue: "asyncio.Queue[Any]", item: Any) -> None:
    """Add an item, dropping the oldest if the queue is full."""
    if queue.full():
        queue.get_nowait()
        queue.task_done()
    queue.put_nowait(item)
