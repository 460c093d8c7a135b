"""The controller process: wires the ledger, the election and the ports together."""

import asyncio
import gc
import logging
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from prometheus_client import REGISTRY

from couponry.allocation.days import DAY_SECONDS
from couponry.config import Config
from couponry.customers.store import StoreAddress
from couponry.errors import InputError, Unavailable
from couponry.formats.status import unreachable_text
from couponry.serving.access import Access
from couponry.serving.json_logging import start_logging
from couponry.serving.listener import Listener, check_free
from couponry.serving.processes import cancel, run_beside, run_until_stopped
from couponry.serving.web import metrics_page, serve_pages
from couponry.v1.admin_pb2_grpc import add_AdminServiceServicer_to_server
from couponry.v1.controller_pb2_grpc import add_ControllerServiceServicer_to_server
from couponry_controller.api.admin import AdminService
from couponry_controller.api.service import ControllerService
from couponry_controller.cities.catalog import Catalog, log_warnings
from couponry_controller.cities.compatibility import controller_too_old
from couponry_controller.customers.embedded import EmbeddedStore
from couponry_controller.leadership.daily_job_watch import watch_daily_job
from couponry_controller.leadership.day_recorder import record_days
from couponry_controller.leadership.election import Election
from couponry_controller.leadership.leader import Trial
from couponry_controller.ledger.database import Database
from couponry_controller.ledger.migrations import migrate
from couponry_controller.ledger.sqlite import Sqlite
from couponry_controller.ledger.stores import connect
from couponry_controller.metrics import StatusCollector
from couponry_controller.orders.intake import Intake
from couponry_controller.page import Site

log = logging.getLogger(__name__)

_HEALTH_SECONDS = 1.0
_LOOPBACK = "127.", "[::1]:", "localhost:"
# A caller that reconnects looks its name up again, and so finds controllers that are new.
_CONNECTION_AGE = [("grpc.max_connection_age_ms", 30_000)]
_SERVICES = ["couponry.v1.ControllerService", "couponry.v1.AdminService"]


def run_controller(config: Config, trial: Trial | None = None) -> None:
    start_logging("controller")
    access = Access(config.security)
    access.check_listener(config.controller.listen)
    check_free(config.controller.listen)
    with closing(connect(config.controller.store)) as database:
        database.claim()
        run_until_stopped(lambda stop: _Controller(config, access, database).serve(trial, stop))


class _Controller:
    def __init__(self, config: Config, access: Access, database: Database) -> None:
        self._settings, self._access, self._database = config.controller, access, database
        self._loop = asyncio.get_running_loop()
        self._loop.set_default_executor(ThreadPoolExecutor(8, "ledger"))  # also caps connections
        self._catalog = Catalog(database)
        self._file_cities = self._catalog.read_file_cities(config)
        name = f"{socket.gethostname()}:{self._settings.listen.rpartition(':')[2]}"
        own_store = StoreAddress.from_config(config)
        if not (own_store or self._settings.listen.startswith(_LOOPBACK)):
            for city in (city for city, own in config.cities.items() if own.needs_customer_store):
                log_warnings(city, unreachable_text(["other hosts"]))
        ledger_file = database.path if isinstance(database, Sqlite) else None
        self._embedded_store = EmbeddedStore(ledger_file)
        find_store = (lambda: own_store) if own_store else self._embedded_store.ensure_running
        self._election = Election(name, database, self._catalog, self._settings, find_store)
        self._intake = Intake(database, self._settings)

        self._listener = Listener(access, _SERVICES, _CONNECTION_AGE)
        self._admin = AdminService(access, self._election, self._catalog)
        service = ControllerService(access, self._intake, self._election, self._catalog)
        # The generated types expect generators for streams, but these use `read` and `write`.
        add_ControllerServiceServicer_to_server(service, self._listener.server)  # type: ignore[arg-type]
        add_AdminServiceServicer_to_server(self._admin, self._listener.server)  # type: ignore[arg-type]

    async def serve(self, trial: Trial | None, stop: asyncio.Event) -> None:
        site = Site(self._election, self._database)
        REGISTRY.register(StatusCollector(site.status))
        pages = {**site.pages, "/metrics": metrics_page(REGISTRY)}
        with serve_pages(self._settings.http_listen, self._access, pages) as url:
            self._admin.status_page = url
            await self._listener.prepare(self._settings.probe_listen)
            await self._listener.start(self._settings.listen)
            log.info("listening", extra={"address": self._settings.listen, "status_page": url})
            gc.freeze()  # the garbage collector then skips all that start-up has loaded
            working = asyncio.create_task(self._work(trial, stop))
            try:
                await run_beside(stop, working)
            finally:
                await self._listener.set_serving(False)
                await cancel(working)  # hands the lease over, and ends the streams
                await self._listener.stop()
                self._database.interrupt()
                self._intake.close()
                self._embedded_store.close()
                log.info("stopped")

    async def _work(self, trial: Trial | None, stop: asyncio.Event) -> None:
        await self._open_ledger()
        self._intake.open = True
        await self._listener.set_serving(True)
        background = [
            asyncio.create_task(self._report_ledger_health(stop)),
            asyncio.create_task(self._keep_file_bundles()),
            asyncio.create_task(record_days(self._election)),
            asyncio.create_task(watch_daily_job(self._election, self._database)),
        ]
        try:
            await self._election.run(self._file_cities, trial)
        finally:
            await cancel(*background)

    async def _report_ledger_health(self, stop: asyncio.Event) -> None:
        """Report this controller as not serving for as long as it cannot reach its ledger."""
        while True:
            await asyncio.sleep(_HEALTH_SECONDS)
            try:
                await asyncio.to_thread(_ping, self._database)
            except Unavailable:
                await self._listener.set_serving(False)
            else:
                await self._listener.set_serving(not stop.is_set())

    async def _keep_file_bundles(self) -> None:
        while True:
            await asyncio.sleep(DAY_SECONDS / 24)
            with suppress(Unavailable):
                await asyncio.to_thread(self._catalog.keep_file_bundles)

    async def _open_ledger(self) -> None:
        """Migrate the ledger, and store the config file's bundles.

        With PostgreSQL this retries, since the server may come up later, and older controllers may
        stop. With SQLite, a failure ends the process.
        """
        while True:
            try:
                oldest = await asyncio.to_thread(self._database.oldest_controller_format)
                for city, requirement in self._catalog.file_requirements.items():
                    if requirement.format > oldest:
                        raise Unavailable(controller_too_old(city, requirement))
                await asyncio.to_thread(migrate, self._database)
                return await asyncio.to_thread(self._catalog.store_file_bundles)
            except Unavailable as error:
                if not self._database.shared:
                    raise InputError(str(error)) from error
                log.warning("waiting for the ledger", extra={"cause": str(error)})
                await asyncio.sleep(1)


def _ping(database: Database) -> None:
    with database.read() as session:
        session.run("SELECT epoch FROM lease")
