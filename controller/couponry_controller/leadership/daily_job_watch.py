"""Reports the daily job's steps as metrics. The job has no port, so the leader speaks for it."""

import asyncio
import time
from contextlib import suppress

from couponry.errors import Unavailable
from couponry_controller import metrics
from couponry_controller.leadership.election import Election
from couponry_controller.ledger import results
from couponry_controller.ledger.database import Database

_WAIT_SECONDS = 30.0


async def watch_daily_job(election: Election, database: Database) -> None:
    """Run for as long as the controller does. A scrape therefore never waits for the ledger."""
    while True:
        await asyncio.sleep(_WAIT_SECONDS)
        try:
            cities = list(election.leader.cities)
        except Unavailable:  # a standby reports no city
            cities = []
        with suppress(Unavailable):  # the gauges keep their values until the next look
            await asyncio.to_thread(report_steps, database, cities, time.time())


def report_steps(database: Database, cities: list[str], now: float) -> None:
    """Set the gauges for each step that has ever started in these cities, and drop all others."""
    runs = {city: results.latest(database, city) for city in cities}
    metrics.DAILY_STEP_FAILED.clear()
    metrics.DAILY_STEP_AGE.clear()
    for city, steps in runs.items():
        for step, run in steps.items():
            metrics.DAILY_STEP_FAILED.labels(city, step).set(bool(run.failure or run.is_lost(now)))
            metrics.DAILY_STEP_AGE.labels(city, step).set(now - run.started_at)
