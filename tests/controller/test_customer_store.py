"""The customer store follows the ledger, and is rebuilt from it. The store is a real Valkey."""

import math
import random
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from couponry.allocation.menu import Coupon
from couponry.allocation.money import MICROS
from couponry.config import CityConfig
from couponry.customers.records import (
    CustomerRecord,
    MarketKeys,
    Ready,
    coupon_code,
    linked_account,
)
from couponry.errors import InputError
from couponry_controller.customers.embedded import EmbeddedStore
from couponry_controller.customers.sync import CustomerSync
from couponry_controller.ledger import customer_orders, daily, erasure, links, sales
from couponry_controller.ledger.customer_orders import CustomerOrder
from couponry_controller.ledger.customer_queue import Kind
from couponry_controller.ledger.lease import Deposed, Lease
from couponry_controller.ledger.sales import Refund
from couponry_controller.orders.purchase import Purchase, no_offer
from couponry_controller.totals import total
from tests.support.claims import claims
from tests.support.stack import wait_until
from tests.support.store import answers_ping

TEN = Coupon("ten", percent_off=10)
NORWAY = MarketKeys("norway")


def city(**settings):
    return CityConfig(ladder=[8, 16], arms={"main": {"strategy": "random"}}, **settings)


class Shop:
    """A ledger, a store and the leader's sync between them. Two cities share the market norway."""

    def __init__(self, database, store):
        self.database, self.store, self._serial = database, store, 0
        self.cities = {"oslo": city(market="norway", history=True), "mail": city(market="norway")}
        self.sync = self.new_leader()
        self.client = store.ensure_running().connect(5)
        self.settle()

    def new_leader(self):
        if lease := getattr(self, "lease", None):
            lease.renew(0)
        self.lease = Lease.acquire(self.database, "me")
        return CustomerSync(self.lease, self.store.ensure_running)

    def settle(self):
        def is_settled():
            return not self.sync.step(self.cities) and not self.sync.status.error

        wait_until(is_settled, every=0.005)

    def buy(self, order_id, customer, basket, at, city="oslo", coupon=TEN, **more):
        self._serial += 1
        offer = claims(self._serial, coupon, customer_id=customer, city=city)
        offer = offer if coupon else no_offer(order_id, city, customer)
        purchase = Purchase(order_id, offer, basket * MICROS, ordered_at=at, **more)
        assert sales.record_purchases(self.database, [purchase], at, 0)[0].status == "recorded"

    def record(self, customer):
        self.settle()
        value = self.client.get(NORWAY.records + NORWAY.digest(customer))
        if account := linked_account(value):
            value = self.client.get(NORWAY.records + account)
        return value and CustomerRecord.from_bytes(value)

    def records(self):
        self.settle()
        return {key: self.client.get(key) for key in self.client.keys(NORWAY.records + b"*")}


@pytest.fixture
def shop(database, tmp_path):
    with closing(EmbeddedStore(tmp_path / "ledger.db")) as store:
        yield Shop(database, store)


def test_record_follows_orders_edits_and_refunds_in_every_city_of_the_market(shop):
    shop.buy("a", "ann", 100, at=1000, tax_micros=20 * MICROS)
    shop.buy("b", "ann", 50, at=3000, city="mail", coupon=None)
    shop.buy("elsewhere", "ann", 999, at=2000, city="lima")
    record = shop.record("ann")
    assert record.history == (2, 130, 3000, 1000, 1)
    assert [(use.coupon, use.ordered_at) for use in record.uses] == [(coupon_code("TEN"), 1000)]
    assert not daily.totals_of(shop.database, {"mail": 0})["mail"]  # no offer, so no budget

    shop.buy("b", "ann", 70, at=3000, city="mail", coupon=None, revision=1)
    sales.record_refunds(shop.database, [Refund("part", "b", 5 * MICROS)], 4000)
    assert shop.record("ann").history.gross == 145
    sales.record_refunds(shop.database, [Refund("all", "a", None)], 4000)
    assert shop.record("ann")[:2] == ((1, 65, 3000, 3000, 0), ())  # the use is given back


def test_report_replaces_an_imported_order_also_under_another_customer_id(shop):
    with shop.database.write() as session:
        imported = CustomerOrder("a", "oslo", "ann@example.org", "placed", 900, 5 * MICROS, 0)
        customer_orders.save(session, [imported], Kind.IMPORTED)
    assert shop.record("ann@example.org").history.orders == 1
    shop.buy("a", "ann", 100, at=1000)
    assert (shop.record("ann@example.org"), shop.record("ann").history.gross) == (None, 100)


def test_link_merges_history_and_open_offers_and_keeps_one_arm(shop):
    shop.buy("a", "guest", 10, at=1000)
    shop.buy("b", "bo", 20, at=2000)
    guests, accounts = (NORWAY.open_offers + NORWAY.digest(who) for who in ("guest", "bo"))
    shop.client.set(guests, b"first;", ex=500), shop.client.set(accounts, b"second;", ex=100)
    assert links.link(shop.database, "mail", "guest", "bo", 5)
    assert shop.record("guest") == shop.record("bo")
    assert (shop.record("bo").history.gross, shop.record("bo").arm_id) == (30, "bo")
    assert shop.client.mget(guests, accounts) == [None, b"second;first;"]
    assert shop.client.ttl(accounts) > 400

    assert not links.link(shop.database, "oslo", "bo", "guest", 6)
    with pytest.raises(InputError, match="already linked to another customer"):
        links.link(shop.database, "oslo", "guest", "cy", 7)

    links.link(shop.database, "oslo", "phone", "new", 8)  # a new account keeps the guest's arm
    shop.buy("c", "laptop", 5, at=3000)
    links.link(shop.database, "oslo", "laptop", "new", 9)
    assert shop.record("laptop").arm_id == "phone"
    links.link(shop.database, "oslo", "new", "bo", 10)  # two accounts become one
    assert shop.record("phone") == shop.record("guest")
    assert shop.record("phone").history.orders == 3


def test_erasure_leaves_totals_and_no_id_and_an_edit_does_not_bring_it_back(shop):
    shop.buy("a", "guest-of-ann", 100, at=1000)
    shop.buy("b", "bo", 100, at=1000)
    links.link(shop.database, "oslo", "guest-of-ann", "ann", 5)
    shop.settle()
    shop.client.set(NORWAY.offer_counts + NORWAY.digest("ann"), b"counts")
    assert erasure.erase(shop.database, "mail", "ann").orders == 1
    shop.buy("a", "guest-of-ann", 200, at=1000, revision=1)
    shop.settle()
    assert shop.client.keys(b"cp:?:*") == [NORWAY.records + NORWAY.digest("bo")]
    assert (
        total(daily.totals_of(shop.database, {"oslo": 740_000})["oslo"].values()).gross_micros
        == 300 * MICROS
    )
    with shop.database.read() as session:
        for table in ("purchases", "orders", "links", "customer_changes"):
            assert "ann" not in repr(session.run(f"SELECT * FROM {table}"))


@pytest.mark.parametrize("fault", ["emptied", "killed", "restored from an older copy"])
def test_store_is_rebuilt_to_what_it_was(shop, fault):
    rng = random.Random(0)
    imported = [
        CustomerOrder(f"i{n}", "oslo", f"c{rng.randrange(3000)}", "placed", n, 5 * MICROS, 0)
        for n in range(6000)
    ]
    with shop.database.write() as session:
        customer_orders.save(session, imported, Kind.IMPORTED)
    older = shop.records() | {b"cp:state": shop.client.get(b"cp:state")}
    for n in range(30):
        shop.buy(f"p{n}", f"c{rng.randrange(50)}", 40, at=7000 + n)
        links.link(shop.database, "oslo", f"c{50 + n}", rng.choice(["c1", "no orders"]), n)
    erasure.erase(shop.database, "oslo", imported[0].customer_id)
    before = shop.records()
    assert len(before) > 2500

    if fault == "killed":
        psutil.Process(shop.client.info()["process_id"]).kill()
    else:
        shop.client.flushall()
        if fault != "emptied":
            shop.client.mset(older)
    wait_until(lambda: shop.sync.step(shop.cities) and shop.sync.status.rebuilding)
    assert not shop.client.exists(NORWAY.ready)
    assert shop.records() == before
    assert shop.client.ttl(NORWAY.ready) > 0


def test_store_that_restarts_whole_is_made_ready_again_with_no_rebuild(database, tmp_path):
    with closing(EmbeddedStore(tmp_path / "own.db")) as store:
        shop = Shop(database, store)
        shop.client.set(marker := NORWAY.records + b"a rebuild would delete this", b"")
        shop.client.save()
        psutil.Process(shop.client.info()["process_id"]).kill()
        wait_until(lambda: not answers_ping(shop.client))
        wait_until(lambda: store.ensure_running() and answers_ping(shop.client))
        restarted_at, run_id = time.time(), str(shop.client.info()["run_id"])

        def ready():
            return Ready.from_bytes(shop.client.get(NORWAY.ready))

        assert ready().run_id != run_id
        wait_until(lambda: not shop.sync.step(shop.cities) and ready().run_id == run_id)
        assert restarted_at <= ready().as_of <= time.time() and shop.client.exists(marker)


def test_new_leader_carries_on_and_the_old_one_cannot_write(shop):
    shop.buy("a", "ann", 10, at=1000)
    shop.settle()
    shop.client.set(marker := NORWAY.records + b"a rebuild would delete this", b"")
    old, shop.sync = shop.sync, shop.new_leader()
    shop.settle()
    assert shop.client.exists(marker)
    shop.buy("b", "ann", 10, at=2000)
    with pytest.raises(Deposed):
        old.step(shop.cities), old.step(shop.cities)
    assert (
        CustomerRecord.from_bytes(
            shop.client.get(NORWAY.records + NORWAY.digest("ann"))
        ).history.orders
        == 1
    )
    assert shop.record("ann").history.orders == 2


def test_city_that_joins_a_market_brings_its_orders_and_a_removed_one_leaves_them(shop):
    shop.cities["bergen"] = city()
    shop.buy("a", "ann", 10, at=1000, city="bergen")
    assert shop.record("ann") is None
    shop.cities["bergen"] = city(market="norway")
    assert shop.record("ann").history.orders == 1
    del shop.cities["bergen"]
    shop.buy("b", "ann", 10, at=2000)
    assert shop.record("ann").history.orders == 2


def test_no_store_is_started_for_cities_that_need_none(database):
    sync = CustomerSync(Lease.acquire(database, "me"), find_store=pytest.fail)
    sales.record_purchases(database, [Purchase("p", claims(1, TEN), 100)], 0, 0)
    assert [sync.step({"town": city()}) for _ in range(2)] == [True, False]


def test_embedded_store_keeps_its_keys_through_a_restart(tmp_path):
    for expected in (1, 2):
        with closing(EmbeddedStore(tmp_path / "ledger.db")) as store:
            client = store.ensure_running().connect(5)
            wait_until(lambda client=client: answers_ping(client))
            assert client.incr("starts") == expected


def test_history_of_a_new_customer_has_no_dates():
    orders, gross, *days, coupon_orders, average = CustomerRecord().history.features(now=5000)
    assert (orders, gross, coupon_orders) == (0, 0, 0) and all(map(math.isnan, [*days, average]))


def test_embedded_store_listens_by_the_time_that_its_address_is_given(monkeypatch):
    monkeypatch.setattr("couponry_controller.customers.embedded._START_SECONDS", 30)
    with closing(EmbeddedStore(None)) as store:
        assert Path(store.ensure_running().url.removeprefix("unix://")).is_socket()
