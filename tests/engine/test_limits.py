"""History, limits and links in an engine that runs in memory, against a real Valkey.

The tests write the records that a leader would. tests/system/test_limits.py has a real leader.
"""

import asyncio
import math
import random
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl
import psutil
import pytest
from prometheus_client import REGISTRY

from couponry.allocation.money import MICROS
from couponry.customers.history import History
from couponry.customers.limits import check_limits
from couponry.customers.offers import CountedOffer, counted_offers, reserved_offers
from couponry.customers.records import (
    CustomerRecord,
    MarketKeys,
    Ready,
    Use,
    coupon_code,
    link_to,
    offer_code,
)
from couponry.customers.store import StoreAddress
from couponry.formats.tokens import offer_id
from couponry.v1 import engine_pb2 as pb
from couponry_controller.customers.embedded import EmbeddedStore
from couponry_engine.server.batcher import Batcher
from couponry_engine.server.overload import LoadShedder
from couponry_engine.store.look_up import CustomerLookUp
from tests.engine.shops import SHOP
from tests.support.stack import wait_until
from tests.support.store import answers_ping

DAY, KEYS = 86_400, MarketKeys("north")
ONCE = {"name": "once", "coupons": ["ten", "five"], "max_uses": 1}
TEN, FIVE, LETTER = ({"eligible_coupons": [name]} for name in ("ten", "five", "letter"))


@pytest.fixture(scope="module")
def store():
    with closing(EmbeddedStore(None)) as embedded:
        address = embedded.ensure_running()
        with address.connect(5) as client:
            wait_until(lambda: answers_ping(client))
            yield address, client


class Shop:
    """The engine behind a batcher. Its cities are all in the market `north`."""

    def __init__(self, engine, address, client, loop):
        self.engine, self.client, self.run = engine, client, loop.run
        self.look_up = CustomerLookUp(engine.state, engine.allocator, address, 2)
        client.flushall()
        self.mark_ready()

    def mark_ready(self, as_of=math.inf):
        ready = Ready(str(self.client.info("server")["run_id"]), as_of)
        self.client.set(KEYS.ready, ready.to_bytes())

    def serve(self, **cities):
        """Each city is given by its settings, which are added to those of `SHOP`."""
        snapshots = [self.engine.snapshot([name], **SHOP | own) for name, own in cities.items()]
        for other in snapshots[1:]:
            snapshots[0].cities.extend(other.cities)
        for city in snapshots[0].cities:
            city.market, city.look_up_customers = "north", bool(city.history or city.limits)
        self.engine.apply(snapshots[0])

    def submit(self, *requests):
        batcher = Batcher(self.engine.allocator, LoadShedder(10), self.look_up)
        usual = {"city": "town", "customer_id": "ann", "basket_micros": 40 * MICROS}
        return [batcher.submit(pb.AllocateRequest(**usual | each), None) for each in requests]

    def ask_all(self, requests, meanwhile=None):
        """Send the requests as one batch."""

        async def send():
            calls = self.submit(*requests)
            if meanwhile:
                await meanwhile(calls)
            return await asyncio.gather(*calls)

        answers = [answer for (answer,) in self.run(send())]
        return [a if isinstance(a, Exception) else pb.Offer.FromString(a) for a in answers]

    def ask(self, **request):
        return self.ask_all([request])[0]

    def write(self, customer, *fields, **named):
        record = CustomerRecord(*fields, **named)
        self.client.set(KEYS.records + KEYS.digest(customer), record.to_bytes())

    def use(self, offer, customer="ann"):
        claims, now = self.engine.state.keyring.verify(offer.token), time.time()
        code = offer_code(offer_id(claims.issuer, claims.serial))
        uses = [] if claims.coupon.is_free else [Use(coupon_code(offer.coupon_name), code, now)]
        self.write(customer, History(1, 40, now, now, len(uses)), uses)

    def reserved(self, customer="ann"):
        value = self.client.get(KEYS.open_offers + KEYS.digest(customer))
        return [offer.token for offer in reserved_offers(value, time.time())]


@pytest.fixture
def shop(engine, store):
    engine.lineage = type(engine.lineage)()
    with asyncio.Runner() as loop:
        shop = Shop(engine, *store, loop)
        yield shop
        loop.run(shop.look_up.close())


def customers(count, **request):
    return [{"customer_id": f"c{n}", **request} for n in range(count)]


def test_history_replaces_the_requests_and_decides_segments(shop):
    regulars = {"name": "regulars", "when": {"history_orders": {"at_least": 2}}}
    shop.serve(town={"history": True, "segments": [regulars]})
    shop.write("ann", History(3, 120.5, time.time() - DAY / 2, time.time() - 9 * DAY, 1))
    shop.ask_all([{}, {"customer_id": "new", "numeric": {"history_orders": 7}}])
    assert not shop.engine.traffic.drain().gaps[0].missing
    log = shop.engine.logged("2").select("segment", pl.col("^f_history.*$").round(2))
    assert log.rows() == [
        ("regulars", 3, 120.5, 0.5, 9, 1, pytest.approx(40.17)),
        (None, 0, 0, None, None, 0, None),
    ]


def test_engine_and_check_limits_agree_with_a_plain_count(shop):
    limits = [
        {"name": "month", "max_uses": 2, "days": 30},
        {"name": "new", "coupons": ["FIVE", "gone"], "max_uses": 1},
        {"name": "rich", "coupons": ["ten"], "when": {"history_gross": {"below": 50}}},
        {"name": "post", "coupons": ["letter"], "max_offers": 1, "days": 7},
    ]
    shop.serve(town={"history": True, "limits": limits})
    rng, now, expected, city = random.Random(0), time.time(), [], shop.engine.state.city("town")
    for n in range(200):
        names = rng.choices(["none", "ten", "five", "gone"], k=rng.randrange(4))
        ages = [rng.choice([1, 29.9, 30.1]) for _ in names]
        gross, letter_age = rng.choice([49, 50]), rng.choice([6.9, 7.1])
        used = list(zip(names, ages, strict=True))
        uses = [Use(coupon_code(name), 0, now - age * DAY) for name, age in used]
        record = CustomerRecord(History(1, gross, now, now), uses)
        sent = CountedOffer(coupon_code("letter"), now - letter_age * DAY, math.inf)
        shop.write(f"c{n}", *record)
        shop.client.set(KEYS.offer_counts + KEYS.digest(f"c{n}"), sent.to_bytes())
        barred = {
            "month (max_uses)": 0b1110 * (sum(c != "none" and age < 30 for c, age in used) >= 2),
            "new (max_uses)": 0b0100 * bool({"five", "gone"} & set(names)),
            "rich (when)": 0b0010 * (gross == 50),
            "post (max_offers)": 0b1000 * (letter_age < 7),
        }
        causes = [cause for cause, bits in barred.items() if bits]
        expected.append((15 & ~np.bitwise_or.reduce([*barred.values()]), "; ".join(causes) or None))
        rules, features = city.snapshot.limits, record.history.features(now)
        verdicts = check_limits(rules, city.menu, city.packer.schema, record, [sent], features, now)
        assert [f"{each.name} ({each.cause})" for each in verdicts if each.cause] == causes

    shop.ask_all(customers(200))
    (counts,) = shop.engine.traffic.drain().limit_counts
    log = shop.engine.logged("2")
    assert log.select(pl.col("eligible").fill_null(15), "held_back_by").rows() == expected
    for limit in limits:
        held = log["held_back_by"].str.contains(limit["name"]).sum()
        assert counts.held_back[limit["name"]] == held > 0
    for row in log.to_dicts():
        allowed = [(row["eligible"] or 15) >> index & 1 for index in range(4)]
        probabilities = [row[f"p_{name}"] for name in city.menu.names]
        assert probabilities == pytest.approx(np.divide(allowed, sum(allowed)))
        assert row[f"p_{row['coupon_name']}"] == row["propensity"] > 0


def test_losers_in_one_batch_get_the_winners_offer_and_count_nowhere(shop):
    shop.serve(town={"limits": [{"max_offers": 5}]})
    ids = ["ann", "ann", "bo", "ann", "cy", "bo"]
    offers = shop.ask_all([{"customer_id": each, **LETTER} for each in ids])
    assert [offer.shown_again for offer in offers] == [False, True, False, True, False, True]
    assert len({(id_, offer.token) for id_, offer in zip(ids, offers, strict=True)}) == 3
    report = shop.engine.traffic.drain()
    assert report.sendings[0].offers == sum(report.summaries[0].offers) == 3
    assert len(counted_offers(shop.client.get(KEYS.offer_counts + KEYS.digest("ann")), 0)) == 1
    claims = [shop.engine.state.keyring.verify(o.token) for o in offers if not o.shown_again]
    logged = shop.engine.logged("2").select("customer_id", "serial").rows()
    assert logged == [(each.customer_id, each.serial) for each in claims]


@pytest.mark.parametrize("event", ["order", "link"])
def test_order_or_link_between_reading_and_reserving_is_noticed(shop, monkeypatch, event):
    shop.serve(town={"limits": [ONCE]})
    make_offers = shop.engine.allocator.make_offers

    def interrupted(*arguments):
        shop.write("ann" if event == "order" else "account", uses=[Use(coupon_code("five"), 0, 1)])
        if event == "link":
            shop.client.set(KEYS.records + KEYS.digest("ann"), link_to(KEYS.digest("account")))
        return make_offers(*arguments)

    monkeypatch.setattr(shop.engine.allocator, "make_offers", interrupted)
    assert shop.ask(**TEN).coupon_name == "none"
    assert not shop.reserved() and len(shop.engine.logged("2")) == 1


def test_open_offer_that_does_not_suit_withholds_only_limited_coupons(shop):
    shop.serve(town={"limits": [ONCE]})
    five = shop.ask(**FIVE)
    small = shop.ask(basket_micros=10 * MICROS, **TEN)
    assert (small.coupon_name, small.reason) == ("none", pb.REASON_ALLOCATED)
    assert shop.ask(**LETTER).coupon_name == "letter"
    again = shop.ask(basket_micros=90 * MICROS, offer_token=small.token)
    assert (again.token, again.price_micros) == (five.token, 85 * MICROS)
    assert shop.engine.traffic.drain().limit_counts[0].held_back_by_open_offer == 1
    assert shop.engine.logged("2")["held_back_by"].to_list() == [None, "open offer", None]


@pytest.mark.parametrize("coupon", ["ten", "letter", "none"])
def test_used_token_is_not_shown_again(shop, coupon):
    shop.serve(town={"limits": [ONCE | {"max_uses": 2}]})
    first = shop.ask(eligible_coupons=[coupon])
    assert shop.ask(offer_token=first.token, basket_micros=None).shown_again
    shop.use(first)
    assert "give one" in str(shop.ask(offer_token=first.token, basket_micros=None))
    second = shop.ask(offer_token=first.token, eligible_coupons=[coupon])
    assert (second.coupon_name, second.shown_again) == (coupon, False)


def test_limit_and_open_offer_outlast_a_deploy(shop, shop_bundles):
    first = shop_bundles["basket"]
    versions = [shop.engine.upload(each) for each in (first, first.with_metrics(note="second"))]
    city = {"limits": [ONCE], "coupons": {}, "arms": {"a": {"strategy": "adaptive"}}}
    shop.serve(town=city | {"model": versions[0]})
    used, kept = shop.ask_all([TEN, {"customer_id": "bo", **TEN}])
    shop.use(used)
    shop.serve(town=city | {"model": versions[1]})
    barred, again, new = (shop.ask(customer_id=who, **TEN) for who in ("ann", "bo", "cy"))
    assert (barred.coupon_name, barred.model_version) == ("none", versions[1])
    assert (again.token, again.model_version) == (kept.token, versions[0])
    assert (new.coupon_name, new.model_version) == ("ten", versions[1])


def test_token_from_before_a_limit_becomes_the_open_offer_if_the_limit_allows(shop):
    shop.serve(town={})
    ten, five, bos = shop.ask_all([TEN, FIVE, {"customer_id": "bo", **TEN}])
    shop.serve(town={"limits": [ONCE]})
    shown = shop.ask_all([{"offer_token": ten.token}, {"offer_token": five.token}, TEN])
    assert shop.reserved() == [ten.token] == list({offer.token for offer in shown})
    shop.write("bo", uses=[Use(coupon_code("five"), 0, 1)])
    assert shop.ask(customer_id="bo", offer_token=bos.token, **TEN).coupon_name == "none"
    assert not shop.ask(customer_id="thief", offer_token=ten.token).shown_again
    assert "signature" in str(shop.ask(offer_token=ten.token[:-1] + "x"))


def test_keys_expire_when_no_city_of_the_market_can_need_them(shop):
    mail = {"limits": [{"coupons": ["ten"], "max_offers": 1, "days": 7}]}
    mail["limits"].append({"coupons": ["letter"], "max_offers": 1})
    shop.serve(town={"limits": [ONCE], "offer_minutes": 10}, mail=mail)
    shop.ask_all(
        [TEN, {"customer_id": "bo", **FIVE}, {"customer_id": "cy", "city": "mail", **LETTER}]
    )
    offers, counts = KEYS.all_of(KEYS.digest("ann"))[1:]
    assert [shop.client.ttl(offers), shop.client.ttl(counts)] == pytest.approx(
        [660, 7 * DAY], abs=9
    )
    lifetimes = [shop.client.ttl(KEYS.offer_counts + KEYS.digest(who)) for who in ("bo", "cy")]
    assert lifetimes == [-2, -1]  # absent, and forever


def test_expired_offer_is_dropped_and_still_counts_against_max_offers(shop, monkeypatch):
    shop.serve(town={"limits": [{"max_offers": 2, "days": 1}], "offer_minutes": 10})
    start, names = time.time(), []
    for hours in (0, 0.1, 1, 2, 24.5):
        monkeypatch.setattr(time, "time", lambda hours=hours: start + 3600 * hours)
        names.append((offer := shop.ask(**TEN)).coupon_name + " again" * offer.shown_again)
    assert names == ["ten", "ten again", "ten", "none", "ten"]
    assert len(reserved_offers(shop.client.get(KEYS.open_offers + KEYS.digest("ann")), 0)) == 1


def test_expired_offer_stays_open_until_the_store_has_the_orders_of_its_last_moment(
    shop, monkeypatch
):
    shop.serve(town={"limits": [ONCE], "offer_minutes": 10})
    used, _ = shop.ask_all([TEN, {"customer_id": "bo", **TEN}])
    expiry = shop.engine.state.keyring.verify(used.token).expires_at_ms / 1000
    monkeypatch.setattr(time, "time", lambda: expiry + 5)

    def coupons():
        return [shop.ask(customer_id=who, **TEN).coupon_name for who in ("ann", "bo")]

    shop.mark_ready(as_of=expiry - 1)
    assert coupons() == ["none", "none"]
    shop.use(used)
    shop.mark_ready(as_of=expiry + 1)
    assert coupons() == ["none", "ten"]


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


def test_open_offer_is_shown_in_another_city_only_in_the_same_currency(shop):
    cities = {"town": "NOK", "mail": "NOK", "abroad": "EUR"}
    shop.serve(**{name: {"limits": [ONCE], "currency": code} for name, code in cities.items()})
    offer = shop.ask(**TEN)
    assert shop.ask(city="mail").token == offer.token
    assert shop.ask(city="abroad", **TEN).coupon_name == "none"


def test_market_holds_out_the_same_people_whatever_its_other_arms(shop):
    def arms(holdout, **shares):
        others = {name: {"strategy": "random", "share": share} for name, share in shares.items()}
        return {"arms": others | {holdout: {"strategy": "holdout", "share": 0.2}}}

    shop.serve(town=arms("out", a=0.8), mail=arms("control", b=0.2, c=0.6))
    town, mail = (
        np.array([offer.arm for offer in shop.ask_all(customers(3000, city=city))])
        for city in ("town", "mail")
    )
    assert ((town == "out") == (mail == "control")).all()
    shares = [np.mean(mail == arm) for arm in ("control", "b", "c")]
    assert shares == pytest.approx([0.2, 0.2, 0.6], abs=0.03)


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
