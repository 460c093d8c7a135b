"""Writes into the ledger what a leader and the daily job would have, during simulated days.

The simulator books orders and logs decisions, but keeps its city in memory. With these records too,
a real controller can start on its ledger, serve its last model, and show its days on the page.
"""

import time
from collections.abc import Mapping

from couponry.config import CityConfig
from couponry.config.toml_file import validate
from couponry.errors import InputError
from couponry_controller.cities.catalog import Catalog
from couponry_controller.cities.settings import settings_of
from couponry_controller.ledger import artifacts, cities, city_days, results, ticks
from couponry_controller.ledger.cities import Change, StoredCity
from couponry_controller.ledger.database import Database
from couponry_controller.ledger.lease import Lease
from couponry_evaluation.simulation.service_system import CITY, ServiceSystem
from couponry_learning.challenger import ChallengeResult

ACTIONS = {"better": "deployed", "no_better": "kept", "too_little": "nothing_to_do"}
"""What `retrain` calls each outcome of a challenge."""
_AUTHOR = "simulator"


def stored_config(database: Database) -> CityConfig:
    """Return the settings of the simulated city, which a controller has put in this ledger."""
    if not (stored := cities.load_one(database, CITY)):
        raise InputError(f"the ledger has no city {CITY!r}, and only that gets synthetic traffic")
    return validate(CityConfig, stored.settings, f"city {CITY!r}")


class LeaderRecords:
    """No controller may be running on the ledger, since this takes the leader's lease."""

    def __init__(self, database: Database, system: ServiceSystem) -> None:
        if database.is_claimed():
            raise InputError("a controller is running on this ledger; stop the servers first")
        database.claim()
        lease = Lease.acquire(database, _AUTHOR)
        assert lease, "SQLite gives the lease at once"
        self._database, self._lease, self._system = database, lease, system

    def launch(self, config: CityConfig, at: float) -> None:
        """Add the city at this time. If the ledger has it already, date its history back."""
        if cities.load_one(self._database, CITY):
            with self._lease.write() as session:
                session.run("UPDATE changes SET made_at = ? WHERE city = ?", at, CITY)
        else:
            self._change(Change(at, "add", _AUTHOR, "", "", {}, settings_of(config)))

    def day(self, offers: Mapping[str, float]) -> None:
        """Record the day that has just ended, with its number of offers of each coupon."""
        city = self._system.city
        config = city.setup.config
        limits = config.min_average_price, config.max_discount_rate, config.max_daily_spend
        record = city_days.CityDay(dict(offers), *limits)
        city_days.save(self._lease, {(CITY, city.day.number): record})
        ticks.save(self._lease, {CITY: city.checkpoint()}, [])

    def retraining(self, result: ChallengeResult) -> None:
        """Record a retraining between two days, and the bundle if it was deployed."""
        at, bundle = self._system.day_end - 1, self._system.bundle
        old = cities.changes_of(self._database, CITY)[-1].new
        if bundle and result.outcome == "better":
            artifacts.put(self._database, bundle.version, bundle.to_bytes())
            new = old | {"model": bundle.version}
            self._change(Change(at, "deploy", _AUTHOR, f"retrain: {result.why}", "", old, new))
        # The start is on the real clock, or a schedule would take the job for overdue.
        results.record_start(self._database, CITY, "retrain", time.time())
        done = {"action": ACTIONS[result.outcome], "why": result.why, "warnings": result.warnings}
        results.record_result(self._database, CITY, "retrain", at, done)

    def _change(self, change: Change) -> None:
        lineage, old = self._system.city.setup.lineage, cities.load_one(self._database, CITY)
        Catalog(self._database).store_lineage(lineage)
        stored = StoredCity(change.new, old.file_settings if old else None, lineage.version)
        cities.save(self._lease, CITY, stored, change)
