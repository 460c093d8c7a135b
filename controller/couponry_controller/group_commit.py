"""Lets reports that wait together share one transaction, with no timer."""

import asyncio
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Generic, TypeVar

from couponry.errors import Overloaded, Unavailable
from couponry.limits import MAX_BATCH
from couponry_controller.ledger.sales import Outcome

RowT = TypeVar("RowT")

_MAX_WAITING_CALLS = 256


class GroupCommit(Generic[RowT]):
    def __init__(self, writer: Executor, record: Callable[[list[RowT]], list[Outcome]]) -> None:
        self._writer, self._record = writer, record
        self._waiting: deque[tuple[list[RowT], asyncio.Future[list[Outcome]]]] = deque()
        self._committing: asyncio.Task[None] | None = None

    async def commit(self, rows: list[RowT]) -> list[Outcome]:
        """A call that is cancelled, or passes its deadline, while it waits is never written."""
        if len(self._waiting) >= _MAX_WAITING_CALLS:
            raise Overloaded("the ledger is behind; send the report again later")
        outcomes: asyncio.Future[list[Outcome]] = asyncio.get_running_loop().create_future()
        self._waiting.append((rows, outcomes))
        if self._committing is None or self._committing.done():
            self._committing = asyncio.create_task(self._commit_all())
        return await outcomes

    async def _commit_all(self) -> None:
        while self._waiting:
            rows: list[RowT] = []
            callers = []
            while self._waiting and len(rows) < MAX_BATCH:
                own, caller = self._waiting.popleft()
                if not caller.done():
                    callers.append((slice(len(rows), len(rows) + len(own)), caller))
                    rows += own
            if not callers:
                return
            recording = asyncio.wrap_future(self._writer.submit(self._record, rows))
            await asyncio.wait([recording])
            failure = recording.exception()
            if isinstance(failure, Unavailable):  # the rest would each wait out a deadline in turn
                callers += [
                    (slice(0), self._waiting.popleft()[1]) for _ in range(len(self._waiting))
                ]
            for part, caller in callers:
                if caller.done():
                    continue
                if failure:
                    caller.set_exception(failure)
                else:
                    caller.set_result(recording.result()[part])
