from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
import pytest

from couponry import InputError
from couponry.allocation.budget import Budget
from couponry.allocation.curves import Curves
from couponry.allocation.days import DAY_SECONDS
from couponry.config import CityConfig
from couponry.formats.model import Model
from couponry_evaluation.synthetic import LADDER, SyntheticCity, SyntheticShop
from couponry_learning.challenger import RetrainConfig, challenge, trained_until
from couponry_learning.promotion import Difference
from couponry_learning.training_data import FirstLog, TrainingData
from couponry_training.logs import LogColumns
from couponry_training.training import train
from tests.support.gain import share_of_gain
from tests.support.weeks import Demand, Town

quick = partial(RetrainConfig, family="linear")
CITY = SyntheticCity(features=7)
CONFIG = CityConfig(model="serving", min_average_price=13)
FEATURES = [f"x{n}" for n in range(7)]


def log(count, seed):
    return CITY.log(count, np.random.default_rng(seed))


def training_data(*days):
    """Each log is a day's offers, the first at the time 0."""
    timed = [day.with_columns(offered_at=n * DAY_SECONDS) for n, day in enumerate(days)]
    offers = pl.concat(timed).with_row_index("customer_id").cast({"customer_id": pl.String})
    columns = LogColumns(customer="customer_id", date="")
    return TrainingData(
        offers.with_columns(propensity=1 / len(LADDER)), columns, FEATURES, len(days[0])
    )


@pytest.fixture(scope="module")
def first():
    return log(12_000, 0).rename({"price": "shown", "purchased": "bought"})


@pytest.fixture(scope="module")
def serving(first):
    return train(first, price="shown", purchased="bought", exclude=["x6"], family="linear")


def test_a_few_offers_are_nothing_to_do_and_offers_that_the_model_saw_are_not_new(serving):
    result = challenge(training_data(log(5000, 1), log(500, 2)), CONFIG, serving, 0, quick())
    assert (result.outcome, result.new_offers, result.candidate) == ("too_little", 500, None)


def test_a_candidate_that_knows_less_is_not_deployed(serving):
    result = challenge(
        training_data(log(6000, 3)), CONFIG, serving, -1, quick(exclude=["x0", "x1"])
    )
    assert result.outcome == "no_better" and result.test.likelihood.z_score < -2


def test_a_slight_lead_on_few_offers_is_not_enough(first, serving):
    result = challenge(
        training_data(log(2000, 8)), CONFIG, serving, -1, quick(first_log=FirstLog(first))
    )
    slight = replace(result.test, likelihood=Difference(1.0, 1.0), earnings=Difference(0.0, 1.0))
    assert not slight.favours_candidate and str(slight).endswith("it takes 1.5")
    assert replace(slight, likelihood=Difference(1.6, 1.0)).favours_candidate
    assert replace(slight, earnings=Difference(2.1, 1.0)).favours_candidate


def test_the_first_log_is_read_as_it_was_and_old_rows_fade(first, serving):
    offers = training_data(log(2000, 4), log(2000, 5))
    retrain_config = quick(first_log=FirstLog(first), half_life_days=1)
    result = challenge(offers, CONFIG, serving, 0, retrain_config)
    metrics, held_out = result.candidate.manifest.metrics, result.test.offers
    assert held_out == pytest.approx(2000 / 5, rel=0.2)  # a fifth of the second day, which is new
    assert metrics["rows"] == len(first) + 2 * 2000 - held_out
    # The first log and the first day are one half-life old.
    assert metrics["effective_rows"] == pytest.approx((len(first) + 2000) / 2 + 2000 - held_out)
    assert "x6" not in result.candidate.schema.feature_indexes
    assert trained_until(result.candidate, deployed_at=1e9) == DAY_SECONDS
    assert metrics["retraining"]["first_log_columns"]["price"] == "shown"


def test_an_unknown_feature_is_named(serving):
    with pytest.raises(InputError, match="no feature 'x11'; did you mean 'x1'"):
        challenge(training_data(log(2000, 6)), CONFIG, serving, -1, quick(features=["x11"]))


@pytest.mark.parametrize("strategy", ["random", "adaptive"])
def test_after_demand_flips_the_offers_from_before_count_for_little(
    strategy, tmp_path, first, serving
):
    demand, rng = Demand(CITY, flips_on=0), np.random.default_rng(7)
    town = Town(tmp_path, {"min_average_price": 13, "arms": {"a": {"strategy": strategy}}}, serving)
    customers = CITY.customers(15_000, rng)
    truth = demand.curves(customers, 0)
    town.play_day(customers, Curves.of(LADDER, truth), rng.random(15_000))
    result = town.retrain(quick(first_log=FirstLog(first)))
    town.close()
    assert result.outcome == "better" and result.why.startswith("demand has changed")
    before, after = (
        share_of_gain(Model(bundle).predict(customers[:, :6]), truth, LADDER)
        for bundle in (serving, town.bundle)
    )
    assert before < 0 and after > 0.6


def test_a_flip_among_the_new_offers_is_found_at_its_time(tmp_path, first, serving):
    """Two days follow the old demand, and only the third the new one."""
    demand, rng = Demand(CITY, flips_on=2), np.random.default_rng(8)
    town = Town(
        tmp_path, {"min_average_price": 13, "arms": {"a": {"strategy": "adaptive"}}}, serving
    )
    for day in range(3):
        customers = CITY.customers(10_000, rng)
        truth = demand.curves(customers, day)
        town.play_day(customers, Curves.of(LADDER, truth), rng.random(10_000))
    result = town.retrain(quick(first_log=FirstLog(first)))
    town.close()
    record = result.candidate.metrics.retraining
    assert result.outcome == "better" and result.why.startswith("demand has changed")
    assert (record.until - record.changes[-1]) / 86_400 == pytest.approx(1, abs=0.3)
    before, after = (
        share_of_gain(Model(bundle).predict(customers[:, :6]), truth, LADDER)
        for bundle in (serving, town.bundle)
    )
    assert before < -0.2 and after > 0.2


def test_an_adaptive_arm_alone_takes_a_shop_from_no_log_to_better_and_better_models(tmp_path):
    """This is the set-up that the manual recommends. The town's calendar is fixed."""
    shop, rng = SyntheticShop(features=6), np.random.default_rng(0)
    settings = {
        "max_discount_rate": 0.05,
        "arms": {"main": {"strategy": "adaptive"}},
        "features": {f"x{n}": "numeric" for n in range(6)},
        "coupons": shop.columns["menu"],
    }

    def visitors(count):
        customers = shop.customers(count, rng)
        baskets = shop.baskets(customers, rng)
        return customers, baskets, shop.curves(customers, baskets)

    test_customers, test_baskets, test_truth = visitors(5000)
    town, shares = Town(tmp_path, settings, None), []
    for count in 1500, 20_000:
        customers, _, truth = visitors(count)
        town.play_day(customers, truth, rng.random(count))
        result = town.retrain(quick())
        assert result.outcome == "better", result.why
        curves = Model(town.bundle).predict(test_customers, test_baskets)
        shares.append(
            share_of_gain(curves, test_truth, shop.menu, [Budget(max_discount_rate=0.05)])
        )
    town.close()
    # A share of 0 is the best that can be done without personalising, and 1 takes the true curves.
    assert shares[1] > max(shares[0], 0.6)
