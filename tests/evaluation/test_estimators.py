"""The estimators, on synthetic logs whose true curves are known."""

from collections import Counter

import numpy as np
import pytest

from couponry.errors import InputError
from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry_evaluation.policy.alignment import align, looks_randomised
from couponry_evaluation.policy.comparison import Comparison, best_mix
from couponry_evaluation.policy.estimators import METHODS
from couponry_evaluation.synthetic import LADDER, SyntheticCity

CITY, RULE = SyntheticCity("logit", features=6), Rule(LADDER, 13.0)
PRICES = RULE.prices


def draw_log(rng: np.random.Generator, rows: int):
    """A log in which keen customers got higher prices, and a model that is noisy and too high."""
    customers = CITY.customers(rows, rng)
    truth = CITY.curves(customers)
    model = 0.05 + 0.9 * CITY.curves(customers + 0.5 * CITY.customers(rows, rng))
    chances = np.where(customers[:, :1] > 0, [1, 1, 2, 3, 3], [3, 3, 2, 1, 1]) / 10
    places = (rng.random((rows, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    logged = np.arange(rows), places
    return truth, model, PRICES[places], rng.random(rows) < truth[logged], chances[logged]


def true_mix(curve: np.ndarray, floor: float) -> float:
    """The best mix's revenue, by trying every pair of prices."""
    revenue, slack = curve * PRICES, curve * (PRICES - floor)
    meet, miss = np.flatnonzero(slack >= 0), np.flatnonzero(slack < 0)
    pairs = [
        (revenue[i] * slack[j] - revenue[j] * slack[i]) / (slack[j] - slack[i])
        for i in miss
        for j in meet
    ]
    return max(*revenue[meet], *pairs)


def coverage(logs: int, rows: int = 6000) -> dict[tuple[str, str], float]:
    rng, covered = np.random.default_rng(1), Counter()
    for _ in range(logs):
        truth, model, *log = draw_log(rng, rows)
        comparison = Comparison(align(LADDER, model, *log, False)[0], RULE)
        sold = (comparison.policy * truth).mean(axis=0)
        revenue, price = sold @ PRICES, sold @ PRICES / sold.sum()
        for method in METHODS:
            outcome = comparison.outcome(comparison.policy, method)
            for name, interval, true in [
                ("conversion", outcome.conversion, sold.sum()),
                ("revenue", outcome.revenue, revenue),
                ("average price", outcome.average_price, price),
                (
                    "gain",
                    comparison.gain(method).interval(),
                    revenue - true_mix(truth.mean(axis=0), price),
                ),
            ]:
                covered[method, name] += interval.low <= true <= interval.high
    return {key: count / logs for key, count in covered.items()}


def test_95_percent_intervals_cover_the_truth_about_95_percent_of_the_time() -> None:
    shares = coverage(logs=300)
    assert len(shares) == 8
    assert all(0.91 <= share <= 0.985 for share in shares.values()), shares


@pytest.mark.parametrize("seed", range(10))
def test_best_mix_equals_a_search_of_all_pairs_and_the_solvers_bound(seed: int) -> None:
    rng = np.random.default_rng(seed)
    curve, floor = np.sort(rng.random(5))[::-1], rng.uniform(8, 16)
    mix, solution = best_mix(curve, RULE, floor), solve(curve[None], Rule(LADDER, floor))
    assert mix.shares @ (curve * PRICES) == pytest.approx(true_mix(curve, floor))
    assert mix.multiplier == pytest.approx(solution.lam, abs=1e-7)


def test_snipw_equals_a_weighted_average_of_the_matching_rows() -> None:
    _, model, prices, purchased, chances = draw_log(np.random.default_rng(0), 2000)
    comparison = Comparison(align(LADDER, model, prices, purchased, chances, False)[0], RULE)
    rows = comparison.policy @ PRICES == prices
    expected = np.average((prices * purchased)[rows], weights=1 / chances[rows])
    assert comparison.outcome(comparison.policy, "snipw").revenue.estimate == pytest.approx(
        expected
    )


def test_a_model_that_knows_nothing_shows_no_gain_on_a_log_sorted_by_price() -> None:
    log = CITY.log(40_000, np.random.default_rng(2)).sort("price", "purchased")
    same = np.tile([0.28, 0.21, 0.16, 0.125, 0.1], (len(log), 1))
    evidence = align(
        LADDER, same, log["price"].to_numpy(), log["purchased"].to_numpy(), None, False
    )
    comparison = Comparison(evidence[0], RULE)
    price = comparison.outcome(comparison.policy, "snipw").average_price
    assert price.low < 13 < price.high
    assert comparison.gain("doubly_robust").interval().low < 0


def test_targeted_prices_are_noticed_unless_their_propensities_are_given() -> None:
    _, model, prices, purchased, chances = draw_log(np.random.default_rng(3), 5000)
    assert looks_randomised(align(LADDER, model, prices, purchased, chances, False)[0])
    for wrong in (None, np.ones(5000)):
        assert not looks_randomised(align(LADDER, model, prices, purchased, wrong, False)[0])


@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.parametrize("with_propensities", [False, True])
def test_prices_off_the_ladder_keep_the_weights_right(nearest, with_propensities) -> None:
    prices = np.tile([8, 8.2, 8.4, 10, 12, 14, 15.9, 16], 50)
    chances = np.full(400, 1 / 8) if with_propensities else None
    curves = np.full((400, 5), 0.2)
    evidence, _, warnings = align(LADDER, curves, prices, np.ones(400), chances, nearest)
    assert np.bincount(evidence.places, evidence.weights) == pytest.approx([400] * 5)
    assert np.count_nonzero(evidence.weights) == (400 if nearest else 250)
    assert "150 of 400 rows" in warnings[0]


def test_a_ladder_price_that_was_never_logged_is_not_guessed() -> None:
    prices, curves = np.tile([10.0, 16.0], 100), np.tile([0.5, 0.4, 0.3, 0.2, 0.1], (200, 1))
    evidence, ladder, warnings = align(LADDER, curves, prices, np.ones(200), None, False)
    assert ladder.prices == (10, 16) and "no row at 8, 12, 14" in warnings[0]
    assert evidence.at_logged_price(evidence.curves)[:2].tolist() == [0.4, 0.1]


@pytest.mark.parametrize(
    ("prices", "purchased", "cause"),
    [
        ([9.0, 11.0] * 100, 1, "fewer than two.*--nearest-price"),
        ([8.0, 16.0] * 10, 1, "at least 100 rows"),
        ([8.0, 16.0] * 100, 0, "no purchase"),
    ],
)
def test_a_log_with_too_little_is_refused(prices, purchased, cause) -> None:
    rows = len(prices)
    with pytest.raises(InputError, match=cause):
        align(LADDER, np.ones((rows, 5)), np.array(prices), np.full(rows, purchased), None, False)
