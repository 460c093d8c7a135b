"""Later effects, on a synthetic shop whose customers come back."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from couponry import InputError
from couponry.formats.bundle import Bundle
from couponry.formats.model import Model
from couponry_evaluation.returning import MARGIN, MENU, SHOPS, People
from couponry_training.logs import LogColumns, read_log
from couponry_training.logs.later_orders import with_later_orders
from couponry_training.models.later import find_later_effect, fit_later, rows_with_later_orders
from couponry_training.models.later_prior import over_the_horizon
from couponry_training.training import train

WAITING = SHOPS["mostly wait"]
CUSTOMERS = People.drawn(500, np.random.default_rng(9)).features


@pytest.fixture(scope="module")
def log():
    return WAITING.log(12_000, 56, np.random.default_rng(0))


@pytest.fixture(scope="module")
def bundle(log):
    return train(log, **WAITING.columns, horizon_days=14, family="linear")


@pytest.mark.parametrize("name", ["often wait, and form a habit", "stockpile"])
def test_the_exact_profit_agrees_with_playing_the_shop(name):
    shop, customers, days = SHOPS[name], 20_000, 40
    rows = shop.log(customers, days, np.random.default_rng(1))
    off = rows["offered"].replace_strict({"none": 0.0, "ten": 0.1, "twenty": 0.2})
    played = (rows["amount"] * (MARGIN - off)).sum() / customers / days
    rng = np.random.default_rng(2)
    features = People.drawn(6000, rng).features
    exact = shop.profit(features, lambda x, _: rng.integers(len(MENU), size=len(x)))
    assert played == pytest.approx(exact, rel=0.04)


def test_counting_later_effects_turns_a_loss_into_a_gain(bundle):
    model = Model(Bundle.from_bytes(bundle.to_bytes()))

    def profit(weight):
        def policy(features, baskets):
            curves = model.predict(features, baskets)
            return (MARGIN * (curves.gross + weight * curves.later) - curves.spend).argmax(axis=1)

        return WAITING.profit(CUSTOMERS, policy)

    no_coupons = WAITING.profit(CUSTOMERS, lambda x, _: np.zeros(len(x), int))
    assert profit(0) < no_coupons < profit(1)
    assert bundle.manifest.format_version == 3 and bundle.metrics.horizon_days == 14
    assert bundle.sample.later[:, 2].mean() < 0 and not bundle.sample.later[:, 0].any()


def test_a_later_order_is_between_todays_basket_and_the_usual_one(log):
    """`x3` sets the usual basket. With no slopes, the graph's `later` shows the size exactly."""
    trained = train(log, **WAITING.columns, horizon_days=14, family="unpersonalised")
    features = np.zeros((5, 6), np.float32)
    features[3, 3] = 1
    curves = Model(trained).predict(features, np.array([50, 200, 0, 50, 1e9]))
    extra_orders = curves.conversions[:, 2] - curves.conversions[:, 0]
    sizes = curves.later[:, 2] / extra_orders.clip(1e-9) / trained.metrics.later_effect["used"]
    assert sizes[0] == pytest.approx(50, rel=0.1) and np.isfinite(sizes).all()
    assert sizes[1:4] / sizes[0] == pytest.approx([2, 0, np.exp(0.3 / 2)], abs=0.03)


def test_an_error_in_the_predicted_response_is_no_later_effect_of_its_own():
    """`x1` raises the response. The model misses that, and yet everyone waits about alike."""
    log = read_log(WAITING.log(40_000, 42, np.random.default_rng(7)), LogColumns(**WAITING.columns))
    log = with_later_orders(log, MENU, 7)
    log = replace(log, horizon_days=7)[rows_with_later_orders(log)]
    blind = WAITING.curves(log.features * [1, 0, 1, 1, 1, 1], np.zeros(len(log)), log.baskets)
    inputs = np.zeros((2, 7), np.float32)
    inputs[:, 1], inputs[:, -1] = [-1, 1], 50
    weak, strong = fit_later(log, MENU, blind, personalised=True).model.log_odds(inputs)[:, 0]
    assert strong < -0.3 and weak == pytest.approx(strong, abs=0.1)


def test_weak_evidence_gives_every_customer_the_same_later_effect():
    for seed in range(5):
        rows = WAITING.log(4000, 42, np.random.default_rng(seed))
        log = with_later_orders(read_log(rows, LogColumns(**WAITING.columns)), MENU, 14)
        log = replace(log, horizon_days=14)[rows_with_later_orders(log)]
        curves = WAITING.curves(log.features, np.zeros(len(log)), log.baskets)
        fit = fit_later(log, MENU, curves, personalised=True)
        inputs = np.column_stack([log.features, log.baskets]).astype(np.float32)
        assert (fit.model.log_odds(inputs) == fit.effect.used).all() and fit.effect.used < 0


def test_clear_later_effects_of_both_signs_are_told_apart():
    """An order brings 0.6 more if `x5` is above 0, and otherwise 0.6 fewer."""
    rng = np.random.default_rng(8)
    log = read_log(WAITING.log(30_000, 42, rng), LogColumns(**WAITING.columns))
    log.features[:, 5] = np.sign(log.features[:, 5])
    orders = rng.poisson(0.7 + 0.6 * log.features[:, 5] * log.purchased)
    log = replace(log, horizon_days=14, later_gross=orders * log.baskets)
    curves = WAITING.curves(log.features, np.zeros(len(log)), log.baskets)
    inputs = np.zeros((2, 7), np.float32)
    inputs[:, 5], inputs[:, -1] = [-1, 1], 50
    found = fit_later(log, MENU, curves, personalised=True).model.log_odds(inputs)[:, 0]
    assert found == pytest.approx([-0.6, 0.6], abs=0.2)


def test_rows_whose_horizon_is_not_over_still_teach_todays_effect(log, bundle):
    assert bundle.metrics.rows == len(log)
    assert bundle.metrics.later_effect["rows"] == len(log.filter(pl.col("day") < 56 - 14))


def test_a_log_of_three_days_gives_todays_answer_and_says_so(log):
    young = train(
        log.filter(pl.col("day") < 3), **WAITING.columns, horizon_days=14, family="linear"
    )
    assert not young.sample.later.any() and young.metrics.later_effect is None
    assert any("later effects are taken as 0" in text for text in young.metrics.warnings)
    with pytest.raises(InputError, match="--customer and --date"):
        train(log[:3000].drop("day"), **WAITING.columns | {"date": ""}, horizon_days=14)


def test_a_log_of_ten_days_already_counts_the_orders_that_were_brought_forward():
    rows = WAITING.log(40_000, 10, np.random.default_rng(4))
    found = train(rows, **WAITING.columns, horizon_days=28, family="linear").metrics.later_effect
    people = People.drawn(5000, np.random.default_rng(5))
    visit = people.features, people.traits
    today = WAITING.curves(*visit, 50 * np.exp(0.3 * people.features[:, 3] + 0.08)).gross
    true = WAITING.later(*visit, people.is_changed)[:, 2].sum() / (today[:, 2] - today[:, 0]).sum()
    assert (found["days"], found["rows"]) == (7, len(rows.filter(pl.col("day") < 3)))
    # Three of the horizon's four weeks are a guess, and the model's own error allows for that.
    assert found["high"] < 0 and found["used"] < -0.3 and found["used_error"] < 0.2
    assert found["used"] == pytest.approx(true, abs=1.96 * found["used_error"]) and true < -0.4


def test_a_log_with_only_the_whole_horizons_sum_gives_a_like_estimate(log, bundle):
    read = read_log(log, LogColumns(**WAITING.columns))
    sums = with_later_orders(read, MENU, 14).later_gross
    rows = log.with_columns(later_gross=pl.Series(sums).fill_nan(None))
    found = train(rows, **WAITING.columns, horizon_days=14, family="linear").metrics.later_effect
    by_spans = bundle.metrics.later_effect
    assert found["days"] == 14 and found["low"] < by_spans["estimate"] < found["high"] < 0
    assert by_spans["standard_error"] < found["standard_error"]


def test_spans_in_which_few_ordered_count_together():
    """Each of the four spans has 40 customers who ordered, which alone is too few."""
    log = read_log(WAITING.log(1500, 10, np.random.default_rng(6)), LogColumns(**WAITING.columns))
    first_rows = np.unique(log.customers, return_index=True)[1][:160]
    totals = np.zeros((len(log), 4))
    totals[first_rows] = 50 * (np.arange(160)[:, None] % 4 <= np.arange(4))
    log = replace(log, horizon_days=28, later_gross=totals[:, 3], later_gross_early=totals)
    curves = WAITING.curves(log.features, np.zeros(len(log)), log.baskets)
    assert find_later_effect(log, MENU, curves).days == 14


def test_weak_evidence_is_shrunk_toward_no_later_effect_and_strong_evidence_is_not():
    def used(ends, estimates, error):
        return over_the_horizon(ends, np.array(estimates), np.eye(len(estimates)) * error**2).mean

    spans = 3, 7, 14, 28
    assert used([28], [-0.6], 0.15) == pytest.approx(-0.52, abs=0.01)
    assert used([28], [-0.6], 0.5) == pytest.approx(-0.13, abs=0.01)
    assert used(spans, [-0.2], 0.04) == pytest.approx(-0.34, abs=0.01)
    assert used(spans, [-0.2], 0.2) == pytest.approx(-0.09, abs=0.01)
    # Neither of the prior's two shapes is like this one.
    assert used(spans, [0.1, -0.3, 0.4, -0.5], 0.005) == pytest.approx(-0.3, abs=0.01)


@pytest.mark.parametrize(("name", "warns"), [("mostly wait", True), ("never wait", False)])
def test_a_later_effect_is_found_without_a_horizon_and_loyalty_is_not_taken_for_one(name, warns):
    shop = SHOPS[name]
    log = read_log(shop.log(12_000, 56, np.random.default_rng(3)), LogColumns(**shop.columns))
    effect = find_later_effect(
        log, MENU, shop.curves(log.features, np.zeros(len(log)), log.baskets)
    )
    assert bool(effect.warning) == warns and effect.horizon_days == 18
    assert (effect.interval[0] < 0 < effect.interval[1]) != warns


@pytest.mark.parametrize("form", ["ladder", "amount", "none"])
def test_every_form_of_menu_has_a_later_output(log, form):
    columns = {"customer": "customer_id", "date": "day", "features": ["x0", "x1"]}
    prices = pl.col("offered").replace_strict({"none": 50, "ten": 45, "twenty": 40})
    more = {
        "ladder": {},
        "amount": {"offered": "offered", "menu": WAITING.columns["menu"], "amount": "amount"},
        "none": {"offered": "offered", "baseline": "none", "send_cost": 0.1},
    }[form]
    rows = log.filter(pl.col("customer_id") < 5000).with_columns(price=prices)
    trained = train(rows, **columns, **more, horizon_days=14, family="linear")
    curves, deepest = (
        trained.sample,
        0 if form == "ladder" else trained.menu.coupon_indexes["twenty"],
    )
    today = curves.conversions if form == "none" else curves.gross
    extra = today[:, deepest] - today[:, trained.menu.baseline]
    used = trained.metrics.later_effect["used"]
    assert used < 0 and curves.later[:, deepest].sum() / extra.sum() == pytest.approx(
        used, abs=0.15
    )
    assert Model(trained).predict(CUSTOMERS[:, :2].copy()).later.shape == (500, 3)
