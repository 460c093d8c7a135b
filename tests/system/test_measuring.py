"""From a live city with a menu to `experiment`, `export` and `train`, on synthetic customers."""

import json
import shlex

import numpy as np
import polars as pl
import pytest

from couponry import Customer, Purchase
from couponry.config import load_config
from couponry_evaluation.live.experiment import experiment
from couponry_export.export import export
from couponry_export.offers import Selection
from tests.support.stack import RANDOM_MENU, Stack, city_table, couponry, wait_until

COUNT = 3000
SETTINGS = """
arms.explore.share = 0.7
arms.control = {strategy = "holdout", share = 0.3}
features = {keenness = "numeric"}
"""


def test_what_was_served_and_booked_comes_back_out(tmp_path):
    rng, city = np.random.default_rng(0), city_table(floor=None, more=RANDOM_MENU + SETTINGS)
    keenness, baskets = rng.random(COUNT), rng.integers(10, 90, COUNT).tolist()
    customers = [
        Customer(f"c{n}", {"keenness": keenness[n]}, basket=baskets[n]) for n in range(COUNT)
    ]
    with Stack(tmp_path, city, engine="decision_log_seconds = 1") as stack:
        client = stack.start().client
        offers = [
            o
            for n in range(0, COUNT, 500)
            for o in client.allocate_batch("town", customers[n : n + 500])
        ]
        discounted = np.array([offer.coupon_name in ("ten", "five") for offer in offers])
        bought = np.flatnonzero(rng.random(COUNT) < keenness * (0.3 + 0.6 * discounted))
        client.report_purchases([Purchase(f"p{n}", offers[n].token) for n in bought])
        letters = sum(offer.coupon_name == "letter" for offer in offers)
        wait_until(lambda: stack.city()["sending"] == pytest.approx(0.6 * letters))
        booked = stack.city()

    config, town, log = load_config(stack.config), Selection("town"), tmp_path / "log.parquet"
    result = experiment(config, town, settle_minutes=-np.inf)
    arms, (returns,) = result.arms.values(), result.holdout.returns
    assert sum(arm.spend for arm in arms) == pytest.approx(booked["spend"])
    assert sum(arm.revenue + arm.spend for arm in arms) == pytest.approx(booked["gross"])
    assert returns.extra_orders.low > 0 and returns.variance_removed > 0.05
    assert result.comparisons[0].control == "control"

    exported = export(config, town, log, settle_minutes=-np.inf)
    assert exported.rows == result.arms["explore"].customers and not exported.warnings
    rows = pl.read_parquet(log)
    assert rows["propensity"].to_numpy() == pytest.approx(
        1 / (3 + (rows["basket"].to_numpy() >= 30))
    )
    train = shlex.split(exported.train)[1:]
    trained = json.loads(couponry(*train, "--family", "linear", "--json", cwd=tmp_path).stdout)
    assert trained["coupons"] == ["none", "ten", "five", "letter"] and not trained["warnings"]
