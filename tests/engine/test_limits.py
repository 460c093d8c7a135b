"""History, limits and links in an engine that runs in memory, against a real Valkey.

The tests write the records that a leader would. tests/system/test_limits.py has a real leader.
"""

import math
import random
import time

import numpy as np
import polars as pl
import pytest

from couponry.allocation.money import MICROS
from couponry.customers.history import History
from couponry.customers.limits import check_limits
from couponry.customers.offers import CountedOffer, counted_offers, reserved_offers
from couponry.customers.records import (
    CustomerRecord,
    Use,
    coupon_code,
    link_to,
)
from couponry.v1 import engine_pb2 as pb
from tests.engine.with_store import DAY, FIVE, KEYS, LETTER, ONCE, TEN, customers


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
