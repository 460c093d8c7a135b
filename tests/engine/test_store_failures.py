"""What an engine does when its customer store is down, slow, restarted or not ready."""

import asyncio
import time
from contextlib import closing
from pathlib import Path

import psutil
from prometheus_client import REGISTRY

from couponry.customers.store import StoreAddress
from couponry.v1 import engine_pb2 as pb
from couponry_controller.customers.embedded import EmbeddedStore
from couponry_engine.store.look_up import CustomerLookUp
from tests.engine.with_store import KEYS, LETTER, ONCE, TEN, Shop, customers
from tests.support.stack import wait_until
from tests.support.store import answers_ping


def test_restarted_store_is_not_trusted_for_the_ready_key_that_it_saved(engine, tmp_path):
    engine.lineage = type(engine.lineage)()
    with closing(EmbeddedStore(tmp_path / "own.db")) as embedded, asyncio.Runner() as loop:
        address = embedded.ensure_running()
        client = address.connect(5)
        wait_until(lambda: answers_ping(client))
        shop = Shop(engine, address, client, loop)
        shop.serve(town={"limits": [ONCE]})
        client.save()
        shop.use(shop.ask(**TEN))
        psutil.Process(client.info()["process_id"]).kill()
        wait_until(lambda: not answers_ping(client))
        wait_until(lambda: embedded.ensure_running() and answers_ping(client))
        assert client.keys() == [KEYS.ready]

        def unready():
            labels = {"city": "town", "outcome": "unready"}
            return REGISTRY.get_sample_value("couponry_engine_customer_lookups_total", labels) or 0

        before = unready()
        wait_until(lambda: shop.ask(**TEN).coupon_name == "ten" or unready() > before)
        assert not shop.reserved()
        shop.mark_ready()
        assert shop.ask(customer_id="bo", **TEN).coupon_name == "ten"
        loop.run(shop.look_up.close())
        client.close()


def test_cause_is_logged_when_a_store_that_was_down_refuses_the_engine(shop, store, caplog):
    shop.serve(town={"limits": [ONCE]})
    path = Path(store[0].url.removeprefix("unix://"))
    late = path.with_name("late.sock")
    address = StoreAddress(f"unix://nobody:wrong@{late}")
    shop.look_up = CustomerLookUp(shop.engine.state, shop.engine.allocator, address, 2)
    assert shop.ask(**TEN).reason == pb.REASON_STORE_UNAVAILABLE
    late.symlink_to(path)

    def causes():
        shop.run(asyncio.sleep(0.05))
        return [record.cause for record in caplog.records if hasattr(record, "cause")]

    wait_until(lambda: "password" in causes()[-1])
    assert "password" not in causes()[0]


def test_unready_store_changes_the_reason_only_where_it_changes_the_choice(shop):
    arms = {"a": {"strategy": "random", "share": 0.5}, "out": {"strategy": "holdout", "share": 0.5}}
    shop.serve(town={"limits": [ONCE], "history": True, "arms": arms})
    shop.client.delete(KEYS.ready)
    labels = {"city": "town", "outcome": "unready"}
    before = REGISTRY.get_sample_value("couponry_engine_customer_lookups_total", labels) or 0
    offers = shop.ask_all(customers(40, numeric={"history_orders": 1}))
    assert {(o.arm, o.coupon_name, o.reason) for o in offers} == {
        ("a", "none", pb.REASON_STORE_UNAVAILABLE),
        ("a", "letter", pb.REASON_STORE_UNAVAILABLE),
        ("out", "none", pb.REASON_ALLOCATED),
    }
    assert {o.reason for o in shop.ask_all(customers(40, **LETTER))} == {pb.REASON_ALLOCATED}
    assert (
        REGISTRY.get_sample_value("couponry_engine_customer_lookups_total", labels) == before + 80
    )
    assert shop.engine.traffic.drain().limit_counts[0].failed_look_ups == 80

    retries = [{"customer_id": f"c{n}", "offer_token": o.token} for n, o in enumerate(offers)]
    assert all(offer.shown_again for offer in shop.ask_all(retries))
    shop.mark_ready()
    assert all(offer.shown_again == (offer.arm == "out") for offer in shop.ask_all(retries))
    assert shop.engine.logged("2")["f_history_orders"][:80].null_count() == 80


def test_offers_made_without_the_store_are_summed_but_not_sampled(shop, shop_bundles):
    model = shop.engine.upload(shop_bundles["basket"])
    arms = {"a": {"strategy": "adaptive"}}
    shop.serve(town={"limits": [ONCE], "model": model, "coupons": {}, "arms": arms})
    shop.ask_all(customers(10))
    shop.client.delete(KEYS.ready)
    shop.ask_all(customers(30))
    (summary,) = shop.engine.traffic.drain().summaries
    assert (sum(summary.offers), len(summary.curves), summary.eligible) == (40, 10 * 4 * 4, b"")


def test_frozen_store_delays_one_batch_and_no_other_city(shop, store):
    shop.serve(town={"limits": [ONCE]}, port={})
    shop.look_up = CustomerLookUp(shop.engine.state, shop.engine.allocator, store[0], 0.3)
    server = psutil.Process(shop.client.info()["process_id"])

    async def port_comes_first(calls):
        await calls[1]
        assert not calls[0].done()

    def waits():
        return REGISTRY.get_sample_value("couponry_engine_store_seconds_count")

    before = waits()
    server.suspend()
    try:
        offers = shop.ask_all([TEN, {"city": "port", **TEN}], port_comes_first)
        offers += [shop.ask(**TEN) for _ in range(5)]
    finally:
        server.resume()
    assert [offer.coupon_name for offer in offers] == ["none", "ten"] + ["none"] * 5
    assert waits() == before + 1
    wait_until(lambda: shop.ask(**TEN).coupon_name == "ten")


def test_reservation_that_is_made_too_late_stays_open_and_is_logged(shop, store):
    shop.serve(town={"limits": [{"max_offers": 1}], "history": True})
    shop.look_up = CustomerLookUp(shop.engine.state, shop.engine.allocator, store[0], 0.3)
    shop.client.client_pause(20_000, all=False)  # only writes wait
    try:
        assert shop.ask(**TEN).reason == pb.REASON_STORE_UNAVAILABLE
    finally:
        shop.client.client_unpause()

    reported = []

    def both_are_reported():
        shop.run(asyncio.sleep(0.01))
        reported.extend(sum(each.offers) for each in shop.engine.traffic.drain().summaries)
        return sum(reported) == 2

    (token,) = wait_until(shop.reserved)  # another engine could show it from here on
    wait_until(both_are_reported)
    wait_until(lambda: shop.ask(**TEN).token == token)
    log = shop.engine.logged("2").select("coupon_name", "f_history_orders")
    assert log.rows()[:2] == [("none", 0), ("ten", 0)]  # the history had been read in time


def test_busy_event_loop_does_not_make_the_store_look_slow(shop, store):
    shop.serve(town={"limits": [ONCE]})
    shop.look_up = CustomerLookUp(shop.engine.state, shop.engine.allocator, store[0], 0.05)
    wait_until(lambda: shop.ask(customer_id="first", **TEN).coupon_name == "ten")

    async def stall_at_every_turn(calls):
        while not calls[0].done():
            time.sleep(0.06)
            await asyncio.sleep(0)

    assert shop.ask_all([TEN], stall_at_every_turn)[0].coupon_name == "ten"


def test_city_that_needs_no_store_never_connects(shop):
    shop.serve(town={})
    before = shop.client.info()["total_connections_received"]
    assert shop.ask(**TEN).coupon_name == "ten"
    assert shop.client.info()["total_connections_received"] == before
