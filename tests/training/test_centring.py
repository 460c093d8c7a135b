"""Logs whose offers went with something that the model cannot see. All data is synthetic."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from couponry.allocation.budget import Budget
from couponry.allocation.curves import Curves
from couponry.allocation.exploration import draw, probabilities
from couponry.allocation.solver import solve_budget
from couponry.formats.model import Model
from couponry_evaluation.synthetic import LADDER, SyntheticCity
from couponry_training.models.families import FAMILIES
from couponry_training.models.linear import fit_linear
from couponry_training.training import train
from tests.support.confounded import COLUMNS, SHOPS, confounded_log
from tests.support.gain import share_of_gain


def served(bundle):
    """The conversions with no coupon and with ten, averaged over both kinds of customer."""
    features = np.array([[0], [1]], np.float32)
    return Model(bundle).predict(features, np.full(2, 50)).conversions.mean(axis=0)


@pytest.mark.parametrize("shop", SHOPS)
@pytest.mark.parametrize("dropped", [(), ("p_none", "p_ten")], ids=["centred", "propensity only"])
def test_the_lift_is_within_its_interval_and_the_level_is_todays(shop, dropped):
    log, truth = confounded_log(shop, 30_000, seed=0)
    bundle = train(log.drop(dropped), **COLUMNS, family="linear")
    lift, (none, ten) = bundle.metrics.lift["ten"], served(bundle)
    assert lift["low"] < truth[1] / truth[0] < lift["high"] < 1.35 * lift["low"]
    assert ten / none == pytest.approx(lift["estimate"], abs=0.02)
    if not dropped or shop == "eligibility":
        assert none == pytest.approx(truth[0], rel=0.1)
    naive = log.group_by("coupon_name").agg(pl.mean("purchased")).sort("coupon_name")["purchased"]
    assert not lift["low"] < naive[1] / naive[0] < lift["high"]


@pytest.mark.parametrize("family", ["auto", *FAMILIES])
def test_no_family_credits_the_coupon_with_a_sale(family):
    log, truth = confounded_log("sale", 20_000, seed=1)
    none, ten = served(train(log, **COLUMNS, family=family))
    assert ten / none == pytest.approx(truth[1] / truth[0], abs=0.13)
    assert none == pytest.approx(truth[0], rel=0.1)


def targeted_log(seed, level, count=20_000):
    """The coupon goes mostly to those with `x` above 0, who respond more. A sale widens that."""
    rng, (log, _) = np.random.default_rng(seed), confounded_log("sale", count, seed)
    x, sale = rng.uniform(-1, 1, count), log["day"].to_numpy() >= 14
    chance = np.where(x > -0.2 * sale, 0.97, 0.03)
    coupon = rng.random(count) < chance
    bought = rng.random(count) < expit(level(x) + sale + coupon * (1 + x))
    return log.drop("amount", "discount", "orders").with_columns(
        x=x,
        coupon_name=np.where(coupon, "ten", "none"),
        purchased=bought,
        propensity=np.where(coupon, chance, 1 - chance),
        p_none=1 - chance,
        p_ten=chance,
    )


def test_targeting_that_the_features_explain_still_teaches_who_responds():
    bundle = train(targeted_log(0, lambda x: x - 1), **COLUMNS, family="linear")
    x = np.linspace(-0.9, 0.9, 10, dtype=np.float32)
    curves = Model(bundle).predict(x[:, None], np.full(10, 50)).conversions
    np.testing.assert_allclose(np.diff(logit(curves))[:, 0], 1 + x, atol=0.25)


def test_days_of_good_targeting_add_to_what_a_first_random_day_taught():
    """Targeted days sell more. A level for each day must not take the credit for that."""
    city, budget, shares = SyntheticCity("threshold"), Budget(min_average_price=13), []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        customers, day = city.customers(50_000, rng), np.arange(50_000) // 10_000
        truth = Curves.of(LADDER, city.curves(customers))
        # Each day's model sees the customers through noise of its own.
        seen = customers @ (np.eye(12) + 0.08 * rng.standard_normal((5, 12, 12)))
        guessed = Curves.of(LADDER, city.curves(seen[day, np.arange(len(day))]))
        solution = solve_budget(guessed, LADDER, budget)
        chances = probabilities(solution.rule, guessed, solution.lam, 100)
        chances[day == 0] = 0.2
        offered = np.arange(len(day)), draw(chances, rng.random(chances.shape))
        log = city.table(customers).with_columns(
            date=day,
            price=np.array(LADDER.prices)[offered[1]],
            purchased=rng.random(len(day)) < truth.conversions[offered],
            propensity=chances[offered],
            **{f"p_{price:g}": each for price, each in zip(LADDER.prices, chances.T, strict=True)},
        )
        curves = Model(train(log, date="date", family="network")).predict(customers[:10_000])
        shares.append(share_of_gain(curves, truth.conversions[:10_000], LADDER, [budget]))
    assert np.mean(shares) > 0.82


def test_a_linear_fit_to_targeted_offers_reaches_the_best_fit():
    """Nineteen offers in twenty follow `x`, so its level and its effect are hard to tell apart."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200_000, 2)) * [1, 0.3]
    x[:, 1] += np.sign(x[:, 0])
    treated = ((x[:, 0] > 0) ^ (rng.random(len(x)) < 0.05)) * 2.0 - 1
    table, heads = x.astype(np.float32), np.column_stack([np.ones(len(x)), treated])
    bought = rng.random(len(x)) < expit(-1 + 0.5 * x[:, 0] + treated * (0.5 + 0.8 * x[:, 1]))
    rows = SimpleNamespace(weights=np.ones(len(x)), outcomes=bought * 1.0)
    fitted = fit_linear(table, heads, np.zeros(len(x)), rows)

    design = np.hstack([np.column_stack([x, heads[:, 0]]) * head[:, None] for head in heads.T])
    best = LogisticRegression(C=np.inf, fit_intercept=False, tol=1e-8).fit(design, bought).coef_[0]
    np.testing.assert_allclose(fitted.T.ravel(), best, atol=0.015)


def test_a_level_that_the_family_cannot_fit_is_not_taken_for_the_mean_effect():
    """Customers with `x` above 0 buy far more, in a step that a linear level cannot follow."""
    x = np.linspace(-1, 1, 200, dtype=np.float32)
    bundle = train(targeted_log(1, lambda x: 1.5 * (x > 0) - 2), **COLUMNS, family="linear")
    curves = Model(bundle).predict(x[:, None], np.full(200, 50)).conversions
    assert np.diff(logit(curves)).mean() == pytest.approx(1, abs=0.25)


def test_rows_with_no_choice_say_nothing_about_the_effect():
    log, _ = confounded_log("eligibility", 20_000, seed=2)
    flipped = log.with_columns(purchased=pl.col("purchased") & (pl.col("p_ten") > 0))
    only_random = log.filter(pl.col("p_ten") > 0)
    found = [
        served(train(each, **COLUMNS, family="linear")) for each in (log, flipped, only_random)
    ]
    np.testing.assert_allclose(found[:2], [found[2]] * 2, rtol=0.03)


def test_customers_who_are_always_barred_are_served_their_own_level():
    log, _ = confounded_log("eligibility", 20_000, seed=3)
    log = log.with_columns(x=(pl.col("p_ten") == 0).cast(pl.Int8))
    model = Model(train(log, **COLUMNS, family="linear"))
    none = model.predict(np.array([[0], [1]], np.float32), np.full(2, 50)).conversions[:, 0]
    np.testing.assert_allclose(none, [0.1, 0.5], rtol=0.1)


def test_a_log_with_no_random_offer_is_warned_of():
    log = confounded_log("sale", 2000, seed=4)[0].drop("p_none", "p_ten")
    bundle = train(log.with_columns(propensity=1.0), **COLUMNS, family="linear")
    assert any("no offer was drawn at random" in text for text in bundle.metrics.warnings)


def test_orders_are_learnt_at_their_real_size():
    """Baskets fill by 20 after the offer, and customers with x=1 order twice a day."""
    log, _ = confounded_log("sale", 20_000, seed=5)
    menu = {"none": {}, "ten": {"amount_off": 10, "min_basket": 15}}
    baskets = pl.Series(np.random.default_rng(0).uniform(15, 80, len(log)).round(2))
    orders = pl.col("purchased") * (1 + pl.col("x"))
    log = log.with_columns(
        basket=baskets,
        orders=orders,
        amount=orders * (baskets + 20),
        discount=orders * 10 * (pl.col("coupon_name") == "ten"),
    )
    bundle = train(log, **COLUMNS | {"menu": menu}, family="linear")
    curves = Model(bundle).predict(np.array([[0], [1], [0]], np.float32), np.array([30, 60, 10]))
    np.testing.assert_allclose(curves.baskets[:2], [[50, 50], [160, 160]], rtol=0.03)
    np.testing.assert_allclose(curves.discounts, [[0, 10], [0, 20], [0, 0]], rtol=0.05)
    assert curves.eligible[:, 1].tolist() == [True, True, False]
    assert bundle.manifest.format_version == 3
    assert bundle.sample.baskets.mean() == pytest.approx(1.5 * 67.5, rel=0.03)


def test_orders_that_equal_their_baskets_need_no_model_and_no_new_format():
    bundle = train(confounded_log("sale", 2000, seed=6)[0], **COLUMNS, family="linear")
    curves = Model(bundle).predict(np.zeros((1, 1), np.float32), np.array([33.0]))
    assert (curves.baskets.tolist(), bundle.manifest.format_version) == ([[33.0]], 2)
