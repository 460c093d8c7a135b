"""Which orders a draw is credited with, and how the totals reconcile. All data are synthetic."""

from dataclasses import astuple

import numpy as np
import polars as pl
import pytest

from couponry.allocation.days import DAY_SECONDS, day_number
from couponry.allocation.menu import Coupon, Menu
from couponry.allocation.money import MICROS
from couponry_controller.ledger import customer_orders, daily, erasure, links, markets
from couponry_controller.ledger.customer_orders import CustomerOrder
from couponry_controller.totals import total
from couponry_export import offers
from couponry_export.crediting import Sums
from couponry_export.export import export
from couponry_export.offers import Selection
from tests.evaluation.logged_city import CITY, MARCH_1, LoggedCity

MENU = Menu((Coupon("none"), Coupon("ten", percent_off=10), Coupon("five", amount_off=5)), "basket")
HOUR = 3600


@pytest.fixture
def city(tmp_path):
    return LoggedCity(tmp_path)


def exported(city, since=None, until=None, **options):
    out = city.config_file.with_name("log.parquet")
    result = export(city.config, Selection(CITY, since, until), out, **options)
    return pl.read_parquet(out).sort("customer_id", "day"), result


def test_all_of_the_days_orders_after_the_first_real_draw_count_at_their_real_size(city):
    city.add_on(
        0,
        menu=MENU,
        customer_id=["ann"] * 4,
        coupon_name=["none", "ten", "ten", "none"],
        reason=["allocated"] * 3 + ["cap_reached"],
        propensity=[1, 0.5, 0.5, 1],
        eligible=[1, 3, 3, 3],
        basket=[5, 30, 40, 20],
        order=[5, 60, 40, 20],
        bought=[1] * 4,
    )
    city.order("evening", "ann", 7, at=MARCH_1 + 12 * HOUR)
    city.order("tomorrow", "ann", 1000, at=MARCH_1 + 25 * HOUR)
    with city.ledger() as database, database.write() as session:
        session.run("UPDATE purchases SET reported_at = ? WHERE arm <> ''", MARCH_1 + 2 * HOUR)
    log, result = exported(city)
    columns = "coupon_name", "basket", "orders", "amount", "discount", "p_none", "p_ten", "p_five"
    assert log.select(columns).rows() == [("ten", 30, 4, 127, 10, 0.5, 0.5, 0)]
    assert result.totals.ledger == Sums(4, 125, 10) and not result.warnings
    assert result.totals.left_out == {"before the day's draw": Sums(1, 5, 0)}
    assert result.totals.added == {"with no offer of this city": Sums(1, 7, 0)}


def test_an_order_is_credited_once_though_offers_last_weeks_and_cities_share_it(city):
    for day in 0, 1:
        expiry = [MARCH_1 + (day + 14) * DAY_SECONDS]
        city.add_on(day, menu=MENU, customer_id=["ann"], basket=[10], expires_at=expiry)
        if day == 0:
            city.order("with the first token", city.offer("ann"), 100, MARCH_1 + 4 * DAY_SECONDS)
    friday = MARCH_1 + 4.5 * DAY_SECONDS
    with city.ledger() as database, database.write() as session:
        markets.save(session, {CITY: "china", "app": "china", "oslo": "norway"})
        imported = CustomerOrder("in the app", CITY, "ann", "placed", friday, 21 * MICROS, 0)
        customer_orders.save(session, [imported])
    city.order("in the app", "ann", 20, friday, city="app")
    city.order("abroad", "ann", 5000, friday, city="oslo")
    city.order("next month", "ann", 3, MARCH_1 + 30 * DAY_SECONDS)

    log, _ = exported(city, horizon_days=28)
    assert log.select("amount", "later_gross").rows() == [(100, 20), (20, 100)]
    longer = exported(city, horizon_days=29)[0]
    assert longer["later_gross"].to_list() == [20, None]
    assert longer.select("^later_gross_.*$").to_dict(as_series=False) == {
        "later_gross_3d": [0, 100],
        **{f"later_gross_{days}d": [20, 100] for days in (7, 14, 28)},
    }
    assert exported(city, since="2026-03-02")[0]["amount"].to_list() == [20]


def test_linked_ids_are_one_customer_and_an_erased_one_is_accounted_for(city):
    city.add_on(
        0,
        menu=MENU,
        customer_id=["guest", "ann", "erased-1", "bob"],
        coupon_name=["ten", "none", "ten", "none"],
        reason=["allocated"] * 3 + ["store_unavailable"],
        basket=[40] * 4,
        f_visits=[1.0, 2.0, None, 3.0],
    )
    city.order("a", city.offer("ann"), at=city.now)
    city.order("e", city.offer("erased-1")._replace(customer_id="eve"), at=city.now)
    with city.ledger() as database:
        links.link(database, CITY, "guest", "ann", city.now)
        erasure.erase(database, CITY, "eve")
    log, result = exported(city)
    assert log.select("customer_id", "coupon_name", "amount").rows() == [
        ("ann", "ten", 40),
        ("bob", "none", 0),
    ]
    assert result.totals.left_out == {"of erased customers": Sums(1, 40, 4)} and not result.warnings


def test_a_trials_short_days_end_when_the_next_begins(city):
    for day in 1, 2, 3:
        city.now = 1000 * day
        city.add(f"trial-{day}", menu=MENU, customer_id=["ann"], basket=[10])
        city.order(f"{day}", "ann", day, at=1000 * day + 900)
    log, _ = exported(city, horizon_days=1)
    assert log.select("day", "amount", "later_gross").rows() == [
        (1, 1, 2),
        (2, 2, None),
        (3, 3, None),
    ]


def test_random_traffic_reconciles_with_the_ledger_and_with_plain_python(city, monkeypatch):
    rng, draws, orders = np.random.default_rng(0), {}, []
    for day in range(4):
        ids = rng.integers(60, size=90)
        arms = np.where(ids % 5, "explore", "main")
        city.add_on(
            day, menu=MENU, customer_id=ids, arm=arms, basket=[50] * 90, coupon_name=["ten"] * 90
        )
        for offer in city.offers():
            at = offer.offered_at_ms / 1000
            if offer.arm == "explore" and day < 3:
                draws.setdefault((offer.customer_id, day), at)
            for number in range(rng.choice([0, 0, 0, 0, 1, 2])):  # A second one shares the token.
                amount, has_token = int(rng.integers(10, 90)), rng.random() < 0.7
                source = offer if has_token else offer.customer_id
                city.order(f"{offer.serial}-{number}", source, amount, at + 0.5)
                if day < 3 or not has_token:
                    orders.append((offer.customer_id, day, amount))
    monkeypatch.setattr(offers, "ROWS_IN_MEMORY", 100)
    log, result = exported(city, until="2026-03-03", horizon_days=1)

    def spent(customer, day):
        return sum(amount for who, when, amount in orders if (who, when) == (customer, day))

    assert log["amount"].to_list() == [spent(*key) for key in sorted(draws)]
    assert log["later_gross"].to_list() == [
        spent(who, day + 1) if day < 2 else None for who, day in sorted(draws)
    ]
    totals, first = result.totals, day_number("2026-03-01")
    with city.ledger() as database:
        days = [daily.totals_of(database, {CITY: first + n})[CITY].values() for n in range(3)]
    booked = total(sums for day in days for sums in day)
    assert astuple(totals.ledger) == pytest.approx(
        (booked.purchases, booked.gross_micros / MICROS, booked.discount_micros / MICROS)
    )
    left_out, added = (
        np.sum([astuple(sums) for sums in part.values()], axis=0)
        for part in (totals.left_out, totals.added)
    )
    in_log = log.select("orders", "amount", "discount").sum().row(0)
    assert astuple(totals.ledger) - left_out + added == pytest.approx(in_log)
    assert astuple(totals.exported) == pytest.approx(in_log)
    assert list(totals.left_out) == ["not in a random arm"] and len(totals.added) == 2
