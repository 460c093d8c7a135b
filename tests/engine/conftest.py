"""The controller's snapshots and the engine's answers, joined in memory."""

import asyncio
import time
from contextlib import closing

import numpy as np
import polars as pl
import pytest

from couponry import Bundle
from couponry.formats import decisions as log_format
from couponry.formats.schema import Lineage
from couponry.storage import open_folder
from couponry.v1 import engine_pb2 as pb
from couponry.v1 import sync_pb2
from couponry_controller.cities.catalog import Catalog
from couponry_controller.cities.running_city import Books, City
from couponry_controller.customers.embedded import EmbeddedStore
from couponry_controller.ledger import artifacts
from couponry_controller.ledger.migrations import migrate
from couponry_controller.ledger.stores import connect
from couponry_engine.offers.allocator import Allocator
from couponry_engine.reporting.decision_log import DecisionLog
from couponry_engine.reporting.traffic import Traffic
from couponry_engine.sync.loader import Loader
from couponry_engine.sync.state import State
from couponry_evaluation.synthetic import SyntheticShop
from couponry_training import train
from tests.engine.shops import FLOOR
from tests.engine.with_store import Shop
from tests.support.stack import wait_until
from tests.support.store import answers_ping


class Engine:
    def __init__(self, database, folder):
        self.database, self.catalog, self.lineage = database, Catalog(database), Lineage()
        self.state, self.traffic, self.log = (
            State(60),
            Traffic(),
            DecisionLog(open_folder(folder).write, 60),
        )
        self.loader = Loader(self.state)
        self.allocator, self.folder = Allocator(self.state, self.traffic, self.log), folder

    def upload(self, bundle):
        return self.catalog.upload(Bundle.of(bundle).to_bytes())

    def snapshot(self, names=("town",), **settings):
        """Return what a leader would send for these settings, for a city of each name."""
        if not settings.keys() & {"max_discount_rate", "max_daily_spend"}:
            settings["min_average_price"] = FLOOR
        setup = self.catalog.setup("town", settings, self.lineage)
        self.catalog.store_lineage(setup.lineage)
        self.lineage, city = setup.lineage, City(setup, None, None, time.time())
        city.tick(Books({}), time.time())
        snapshot = sync_pb2.Snapshot(keys=[{"id": 1, "secret": b"k" * 32}])
        for name in names:
            snapshot.cities.append(city.snapshot())
            snapshot.cities[-1].name = name
        return snapshot

    def serve(self, **settings):
        return self.apply(self.snapshot(**settings))

    def apply(self, snapshot):
        self.state.hear(1, time.monotonic())
        asyncio.run(self.loader.apply(snapshot, self.fetch))
        assert not self.state.refusals
        return self

    async def fetch(self, version):
        return artifacts.get(self.database, version)

    def ask(self, *requests, later=0):
        """Return an `Offer` or an error for each dict of request fields, `later` seconds on."""
        full = [pb.AllocateRequest(**{"city": "town", "customer_id": "c", **r}) for r in requests]
        answers = self.allocator.allocate(full, time.time() + later)
        return [a if isinstance(a, Exception) else pb.Offer.FromString(a) for a in answers]

    def ask_many(self, count, **request):
        """Send the same request for `count` different customers."""
        return self.ask(*({"customer_id": f"c{n}", **request} for n in range(count)))

    def logged(self, version="1"):
        """Close the decision log, check its format version, and return its rows."""
        assert self.logged_metadata()[log_format.VERSION_KEY] == version
        return pl.concat(map(pl.read_parquet, self._log_files()), how="diagonal")

    def logged_metadata(self):
        self.log.close()
        return pl.read_parquet_metadata(self._log_files()[0])

    def _log_files(self):
        return sorted(self.folder.glob("town/*/*.parquet"))


@pytest.fixture
def engine(tmp_path, ladder_model):
    with closing(connect(str(tmp_path / "ledger.db"))) as database:
        migrate(database)
        engine = Engine(database, tmp_path / "decisions")
        engine.model = engine.upload(ladder_model)
        yield engine.serve(model=engine.model)


@pytest.fixture(scope="package")
def shop_bundles():
    """A bundle for each form. The coupons are none, ten, five (on 30 or more) and twenty."""
    shops = {form: SyntheticShop(form, features=6) for form in ("basket", "amount")}
    return {
        form: train(shop.log(6000, np.random.default_rng(0)), **shop.columns, family="linear")
        for form, shop in shops.items()
    }


@pytest.fixture
def shoppers():
    """Features, baskets, and the requests that give them."""
    shop, rng = SyntheticShop(features=6), np.random.default_rng(1)
    features = shop.customers(400, rng).astype(np.float32)
    baskets, rows = shop.baskets(features, rng), shop.table(features).to_dicts()
    requests = [
        {"customer_id": f"c{n}", "numeric": row, "basket_micros": round(basket * 1e6)}
        for n, (row, basket) in enumerate(zip(rows, baskets.tolist(), strict=True))
    ]
    return features, baskets, requests


@pytest.fixture(scope="module")
def store():
    with closing(EmbeddedStore(None)) as embedded:
        address = embedded.ensure_running()
        with address.connect(5) as client:
            wait_until(lambda: answers_ping(client))
            yield address, client


@pytest.fixture
def shop(engine, store):
    engine.lineage = type(engine.lineage)()
    with asyncio.Runner() as loop:
        shop = Shop(engine, *store, loop)
        yield shop
        loop.run(shop.look_up.close())
