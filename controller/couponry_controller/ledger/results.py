"""The `daily_steps` table: what each step of the daily job last did for each city."""

import json
from typing import Any, NamedTuple

from couponry_controller.ledger.database import BULK_SECONDS, Database

STEP_SECONDS = 4 * 3600.0
"""A step is stopped after this long. One that has no end on record by then was killed."""


class StepRun(NamedTuple):
    """The latest run of a step. One that fails or is still running keeps the earlier result."""

    started_at: float = 0.0
    finished_at: float | None = None
    failure: str | None = None
    result: dict[str, Any] | None = None
    result_at: float | None = None

    def is_lost(self, now: float) -> bool:
        """Whether the run was killed before it could record its end."""
        return self.finished_at is None and now - self.started_at > STEP_SECONDS


def latest(database: Database, city: str) -> dict[str, StepRun]:
    """Return the latest run of the steps `retrain` and `results`, if they have ever started."""
    with database.read() as session:
        rows = session.run(
            f"SELECT step, {', '.join(StepRun._fields)} FROM daily_steps WHERE city = ?", city
        )
    return {
        step: StepRun(started_at, finished_at, failure, json.loads(result or "null"), result_at)
        for step, started_at, finished_at, failure, result, result_at in rows
    }


def record_start(database: Database, city: str, step: str, now: float) -> None:
    _save(database, city, step, started_at=now, finished_at=None)


def record_failure(database: Database, city: str, step: str, now: float, cause: str) -> None:
    _save(database, city, step, finished_at=now, failure=cause.replace("\0", ""))


def record_result(
    database: Database, city: str, step: str, now: float, result: dict[str, Any]
) -> None:
    text = json.dumps(result)
    _save(database, city, step, finished_at=now, failure=None, result=text, result_at=now)


def _save(database: Database, city: str, step: str, **columns: Any) -> None:
    with database.write(BULK_SECONDS) as session:
        row = city, step, *columns.values()
        session.upsert("daily_steps", ["city", "step", *columns], 2, [row])
