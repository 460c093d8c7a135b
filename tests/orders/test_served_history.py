"""Imported orders in a running system, on synthetic orders and then on a real shop's."""

import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from couponry.client.requests import Purchase
from couponry.customers.history import HISTORY_FEATURES
from couponry_controller.ledger import customer_queue
from couponry_controller.ledger.stores import connect
from tests.support.stack import Stack, city_table, wait_until

RETAIL = Path(__file__).parents[3] / "shared" / "data" / "online_retail.csv.gz"
DAY = 86_400
MENU = """
currency = "GBP"
timezone = "Europe/London"
history = true
coupons.none = {}
coupons.ten = {percent_off = 10}
coupons.welcome = {percent_off = 15}
arms.main.strategy = "random"
"""
LIMITS = """
[[cities.replay.limits]]
max_uses = 1
days = 30
[[cities.replay.limits]]
coupons = ["welcome"]
max_uses = 1
when = { history_orders = { below = 1 } }
"""
RETAIL_COLUMNS = (
    *("--order", "InvoiceNo", "--customer", "CustomerID", "--date", "InvoiceDate"),
    *("--quantity", "Quantity", "--unit-price", "UnitPrice"),
)
COLUMNS = "--order", "order", "--customer", "customer", "--date", "at", "--amount", "amount"
needs_retail = pytest.mark.skipif(not RETAIL.exists(), reason="the shared data is absent")


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    cities = [city_table(name=name, floor=None, more=MENU) for name in ("town", "year", "replay")]
    folder, engine = tmp_path_factory.mktemp("served"), "decision_log_seconds = 0.3"
    patient = "[customer_store]\ntimeout_ms = 3000\n"  # tests share their cores
    with Stack(folder, patient + "".join(cities) + LIMITS, engine=engine) as stack:
        yield stack.start()


def logged(stack, city, count):
    """The city's decision log, once it has this many rows, with its features' own names."""

    def read():
        files = list((stack.folder / "state" / "decisions" / city).glob("*/*.parquet"))
        return files and len(rows := pl.concat(map(pl.read_parquet, files))) >= count and [rows]

    features = {name: f"f_{name}" for name in HISTORY_FEATURES}
    return wait_until(read, every=0.2)[0].select("customer_id", "offered_at", **features)


def wait_for_store(stack):
    with closing(connect(stack.store)) as database, database.read() as session:
        wait_until(lambda: not customer_queue.next_entries(session, 1), every=0.005)


def with_features(stack, city, log):
    """The same rows, with the features that `orders features` gives them."""
    file, out = stack.folder / "log.parquet", stack.folder / "features.parquet"
    log.select("customer_id", "offered_at").write_parquet(file)
    columns = "--customer", "customer_id", "--date", "offered_at"
    stack.run("orders", "features", file, "--city", city, *columns, "--out", out)
    return pl.read_parquet(out)


def assert_same_features(ours, theirs):
    """The decision log holds 32-bit floats."""
    for name in HISTORY_FEATURES:
        values = (np.asarray(each[name].to_numpy(), float) for each in (ours, theirs))
        np.testing.assert_allclose(*values, rtol=2e-7, atol=1e-5, err_msg=name)


def test_features_of_a_log_are_those_that_the_engine_served(stack):
    file, client, asked = stack.folder / "orders.csv", stack.client, []
    file.write_text(
        "order,customer,at,amount,off\n1,ann,2024-07-01 12:00,100,10\n2,ann,2024-08-01,50,\n"
        "C3,ann,2024-09-01,-20,\n4,guest,2024-07-02,30,\n"
    )

    def ask():
        if asked:  # an import waits by itself
            wait_for_store(stack)
        asked.extend(client.allocate("town", id_, {}, basket=40) for id_ in ("ann", "guest", "bo"))

    result = stack.run("orders", "import", file, "--city", "town", *COLUMNS, "--discount", "off")
    assert result["store"] == "current"
    ask()
    client.report_purchase("a", city="town", customer_id="ann", basket=60, discount=6, tax=10)
    client.report_purchase("b", asked[2].token)
    ask()
    client.report_refund("ra", "a", 27)
    client.report_refund("rb", "b")
    ask()
    client.link_customers("town", "guest", "ann")
    ask()
    served = logged(stack, "town", 12).sort("offered_at")
    assert served["history_orders"].to_list() == [2, 1, 0, 3, 1, 1, 3, 1, 0, 4, 4, 0]
    assert_same_features(with_features(stack, "town", served), served)


@pytest.fixture(scope="module")
def invoices():
    """The real shop's invoices that have a customer, in order of time, as pandas reads them."""
    lines = pd.read_csv(RETAIL, dtype={"InvoiceNo": str}, parse_dates=["InvoiceDate"])
    lines = lines.dropna(subset="CustomerID").assign(amount=lambda x: x.Quantity * x.UnitPrice)
    found = lines.groupby("InvoiceNo").agg(
        customer=("CustomerID", "first"), local=("InvoiceDate", "min"), amount=("amount", "sum")
    )
    since_1970 = found.local.dt.tz_localize("Europe/London") - pd.Timestamp(0, tz="UTC")
    return pd.DataFrame(
        {
            "order": found.index,
            "customer": found.customer.astype(int).astype(str),
            "at": since_1970.dt.total_seconds(),
            "amount": found.amount.round(2),
            "exact": found.amount,
            "placed": ~found.index.str.startswith("C"),
        }
    ).sort_values("at", kind="stable")


@needs_retail
def test_every_customer_of_a_real_shop_has_the_features_that_pandas_gives(stack, invoices):
    result = stack.run("orders", "import", RETAIL, "--city", "year", *RETAIL_COLUMNS)
    assert (result["rows"], result["imported"], result["store"]) == (541_909, 25_900, "current")
    placed = invoices[invoices.placed]
    assert (len(placed), round(placed.exact.sum(), 2)) == (18_536, 8_911_407.90)
    gross = invoices.groupby("customer").exact.sum()
    for start in range(0, len(gross), 500):
        rows = [(id_, {}, 40) for id_ in gross.index[start : start + 500]]
        stack.client.allocate_batch("year", rows)
    served = logged(stack, "year", len(gross))

    ids, now = served["customer_id"].to_list(), served["offered_at"].to_numpy()
    times = placed.groupby("customer")["at"].agg(["size", "max", "min"]).reindex(ids)
    columns = times["size"].fillna(0), gross[ids], *((now - times[n]) / DAY for n in ("max", "min"))
    expected = dict(
        zip(HISTORY_FEATURES, (*columns, 0 * gross[ids], gross[ids] / times["size"]), strict=True)
    )
    assert len(set(ids)) == 4372
    assert_same_features(served, expected)
    assert_same_features(with_features(stack, "year", served), expected)


@needs_retail
def test_no_limit_is_exceeded_in_a_real_shops_last_month(stack, invoices):
    """Engines use the wall clock, so every date moves by the same amount, to end just now.

    The month is a little under 30 days. A use thus holds coupons back for all the rest of it, both
    by the wall clock and by the orders' own dates.
    """
    now, file = int(time.time()), stack.folder / "invoices.csv"
    invoices = invoices.assign(at=invoices["at"] + now - invoices["at"].max())
    is_earlier = invoices["at"] < now - 29.9 * DAY
    invoices[is_earlier].to_csv(file, index=False)
    assert stack.run("orders", "import", file, "--city", "replay", *COLUMNS)["store"] == "current"

    # Everyone's first order of the month goes at once, then everyone's second, and so on. Real
    # customers leave minutes between orders; this waits only until the store has the last ones.
    month = invoices[~is_earlier & invoices.placed & (invoices.amount > 0)].copy()
    turns = month.groupby("customer").cumcount()
    month["coupon"] = ""
    for _, orders in month.groupby(turns):
        for start in range(0, len(orders), 500):
            some = list(orders[start : start + 500].itertuples())
            offers = stack.client.allocate_batch(
                "replay", [(o.customer, {}, o.amount) for o in some]
            )
            assert {offer.reason for offer in offers} == {"allocated"}
            outcomes = stack.client.report_purchases(
                Purchase(
                    o.order, offer.token, o.amount, ordered_at=datetime.fromtimestamp(o.at, UTC)
                )
                for o, offer in zip(some, offers, strict=True)
            )
            assert {outcome.status for outcome in outcomes} == {"recorded"}
            month.loc[[o.Index for o in some], "coupon"] = [offer.coupon_name for offer in offers]
        wait_for_store(stack)

    used = month[month.coupon != "none"]
    first_orders = set(invoices[invoices.placed].drop_duplicates("customer").order)
    welcomed = set(used[used.coupon == "welcome"].order)
    assert used.customer.is_unique
    assert welcomed <= first_orders
    # The limits had work to do: many coupons were used, and many customers came again.

    assert len(used) > 700 and len(welcomed) > 50 and (turns > 0).sum() > 700

    invoices.to_csv(file, index=False)  # the nightly import
    result = stack.run("orders", "import", file, "--city", "replay", *COLUMNS)
    assert (result["already_reported"], result["unchanged"]) == (len(month), is_earlier.sum())
    assert result["differences"].keys() <= {"not_reported"}  # the invoices that come to zero
