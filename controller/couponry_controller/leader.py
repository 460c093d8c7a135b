"""One term as leader: tick the cities, store the result, and only then tell the engines."""

import asyncio
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass

from couponry.config import ControllerConfig
from couponry.errors import Unavailable
from couponry.formats.tokens import Key, Keyring
from couponry.method.days import DAY_SECONDS, TrialDays
from couponry.v1 import admin_pb2, sync_pb2
from couponry_controller import metrics
from couponry_controller.catalog import Catalog
from couponry_controller.hub import Hub
from couponry_controller.intake import oldest_key_use
from couponry_controller.led_city import City
from couponry_controller.ledger import daily, keys, ticks
from couponry_controller.ledger.cities import Settings
from couponry_controller.ledger.lease import Deposed, Lease
from couponry_controller.roster import Roster
from couponry_controller.totals import DayTotals

log = logging.getLogger(__name__)

CAP_CHECK_SECONDS = 0.25
_SHORTEST_TICK = 0.05
_LONGEST_REPORT = 10.0
_KEY_NOTICE_SECONDS = 5.0  # every engine and controller can verify with a key before it signs


@dataclass(frozen=True)
class Trial:
    """Days of `seconds` each, starting when a leader first sees `id`."""

    id: str
    seconds: float


class Leader:
    def __init__(
        self, name: str, lease: Lease, catalog: Catalog, settings: ControllerConfig
    ) -> None:
        self.name, self.lease, self._settings = name, lease, settings
        self.hub, self.roster = Hub(lease.epoch), Roster(lease, catalog)
        self.cities: dict[str, City] = {}
        self._unservable: set[str] = set()
        self._told_to_stop: set[str] = set()
        self._trial: TrialDays | None = None
        self._tick_seconds = settings.tick_seconds
        self._keyring = Keyring([])
        self._turn = asyncio.Lock()  # ticks and changes never interleave

    async def take_over(self, in_file: Mapping[str, Settings], trial: Trial | None) -> None:
        await asyncio.to_thread(self._load, in_file, trial)
        await self._tick()

    def _load(self, in_file: Mapping[str, Settings], trial: Trial | None) -> None:
        setups = self.roster.open(in_file, self.name)
        if not self._load_keys().keys:
            keys.add(self.lease, time.time())
        if trial:
            self._trial = ticks.trial_days(self.lease, trial.id, trial.seconds, time.time())
            scaled = self._tick_seconds * trial.seconds / DAY_SECONDS
            self._tick_seconds = max(scaled, _SHORTEST_TICK)
        saved = ticks.load(self.lease.database)
        for name, setup in setups.items():
            if setup:
                self.cities[name] = City(setup, self._trial, saved.get(name), time.time())
            else:
                self._unservable.add(name)

    async def run(self) -> None:
        """Tick, and between ticks watch the caps and the ends of days, until deposed."""
        due, last_cause = time.monotonic() + self._tick_seconds, ""
        while True:
            await asyncio.sleep(max(min(due - time.monotonic(), CAP_CHECK_SECONDS), 0.005))
            try:
                async with self._turn:
                    day_ended = any(time.time() >= city.day.end for city in self.cities.values())
                    if day_ended or time.monotonic() >= due:
                        due = time.monotonic() + self._tick_seconds
                        await self._tick()
                        last_cause = ""
                    else:
                        await self._check_caps()
            except Deposed:
                raise
            except Unavailable as error:  # engines keep the last λ that was stored
                self._stop_capped_cities()
                metrics.FAILED_TICKS.inc()
                if str(error) != last_cause:
                    log.error("tick failed", extra={"cause": (last_cause := str(error))})

    async def _tick(self) -> None:
        started, now = time.monotonic(), time.time()
        days = {name: city.day_at(now).number for name, city in self.cities.items()}
        totals = await asyncio.to_thread(daily.totals_of, self.lease.database, days)
        checkpoints, points = {}, []
        for name, city in self.cities.items():
            city.tick(totals[name], now)
            checkpoints[name] = city.checkpoint()
            points.append(city.trace_point(now))
            await asyncio.sleep(0)  # purchases and heartbeats go on during a long tick
        await asyncio.to_thread(self._store, checkpoints, list(filter(None, points)))
        self._publish()
        metrics.TICK_SECONDS.observe(time.monotonic() - started)

    async def _latest_totals(self, days: Mapping[str, int]) -> dict[str, DayTotals]:
        """The ledger's totals of this moment, or the last that were read if it cannot be."""
        try:
            return await asyncio.to_thread(daily.totals_of, self.lease.database, days)
        except Unavailable:
            return {name: self.cities[name].totals if name in self.cities else {} for name in days}

    def _store(self, saved: dict[str, ticks.Checkpoint], points: list[ticks.TracePoint]) -> None:
        ticks.save(self.lease, saved, points)
        self._keyring = self._load_keys()

    def _load_keys(self) -> Keyring:
        return keys.load(self.lease.database, oldest_key_use(self._settings, time.time()))

    async def _check_caps(self) -> None:
        days = {n: c.day.number for n, c in self.cities.items() if c.setup.config.max_daily_spend}
        if days:
            totals = await asyncio.to_thread(daily.totals_of, self.lease.database, days)
            for name in days:
                self.cities[name].check_cap(totals[name], time.time())
            self._stop_capped_cities()

    def _stop_capped_cities(self) -> None:
        if any(c.cap_reached and n not in self._told_to_stop for n, c in self.cities.items()):
            self._publish()

    def _publish(self) -> None:
        snapshot = sync_pb2.Snapshot(
            cities=[city.snapshot() for city in self.cities.values()],
            keys=[
                sync_pb2.TokenKey(id=key.id, secret=key.secret, signs_from=key.signs_from)
                for key in self._keyring.keys
            ],
            report_seconds=min(self._tick_seconds, _LONGEST_REPORT),
        )
        # A bare name makes engines refuse the city, and so keep what they have of it.
        snapshot.cities.extend(sync_pb2.CitySnapshot(name=name) for name in self._unservable)
        self.hub.publish(snapshot)
        self._told_to_stop = {name for name, city in self.cities.items() if city.cap_reached}

    def observe(self, report: sync_pb2.TrafficReport) -> None:
        now = time.time()
        for summary in report.summaries:
            if city := self.cities.get(summary.city):
                city.observe(summary, now)

    async def change(self, request: admin_pb2.ChangeCityRequest) -> int:
        """Store a change and publish it. Returns the sequence number that carries it."""
        async with self._turn:
            setup = await asyncio.to_thread(self.roster.change, request)
            old, now = self.cities.get(setup.name), time.time()
            city = City(setup, self._trial, old.checkpoint() if old else None, now)
            # The change is stored, so it must take effect even if the ledger now fails.
            totals = await self._latest_totals({setup.name: city.day.number})
            city.tick(totals[setup.name], now)
            self.cities[setup.name] = city
            self._unservable.discard(setup.name)
            self._publish()
            await asyncio.to_thread(self._store, {setup.name: city.checkpoint()}, [])
            return self.hub.sequence

    async def remove(self, request: admin_pb2.ChangeCityRequest) -> int:
        async with self._turn:
            if await asyncio.to_thread(self.roster.remove, request):
                self.cities.pop(request.city, None)
                self._unservable.discard(request.city)
            self._publish()
            return self.hub.sequence

    async def rotate_key(self) -> Key:
        async with self._turn:
            key = await asyncio.to_thread(keys.add, self.lease, time.time() + _KEY_NOTICE_SECONDS)
            self._keyring = Keyring([*self._keyring.keys, key])
            self._publish()
            return key

    async def status(self) -> admin_pb2.GetStatusResponse:
        async with self._turn:
            days = {name: city.day.number for name, city in self.cities.items()}
            totals = await self._latest_totals(days)
            return admin_pb2.GetStatusResponse(
                leader=self.name,
                epoch=self.lease.epoch,
                sequence=self.hub.sequence,
                cities=[self.cities[name].status(totals[name]) for name in sorted(days)],
                engines=self.hub.statuses(),
            )
