import numpy as np
import pytest
from scipy import stats

from couponry.allocation.budget import Budget
from couponry.allocation.curves import Curves
from couponry.allocation.exploration import draw, probabilities, sharpness_of
from couponry.allocation.menu import Coupon, Menu
from couponry.allocation.solver import solve_budget

MENU = Menu(
    (
        Coupon("none"),
        Coupon("ten", percent_off=10, max_discount=8),
        Coupon("five", amount_off=5, min_basket=30, send_cost=0.05),
    ),
    "basket",
)
BUDGETS = [
    Budget(max_discount_rate=0.02),
    Budget(max_discount_rate=0.02, objective="conversions"),
    Budget(max_spend=1e9, objective="conversions"),
    Budget(max_spend=200.0, objective="profit", margin=0.5),
]


def crowd(count=2000):
    rng = np.random.default_rng(0)
    conversions = rng.random((count, 1)) * 0.2 + rng.random((count, 3)) * [0, 0.1, 0.1]
    return Curves.of(MENU, conversions, rng.lognormal(3.5, 0.7, count))


@pytest.mark.parametrize("budget", BUDGETS)
def test_chances_are_the_published_formula_on_the_lagrangian(budget):
    curves = crowd()
    solution = solve_budget(curves, MENU, budget)
    rule, lam = solution.rule, solution.lam * 1.01
    got = probabilities(rule, curves, lam, 40.0)
    scores = rule.value(curves) + lam * (rule.rate * curves.gross - curves.spend)
    for row in range(50):
        allowed = np.flatnonzero(curves.eligible[row])
        best = max(allowed, key=lambda place: scores[row, place])
        wanted = np.zeros(3)
        for place in set(allowed) - {best}:
            wanted[place] = 1 / (len(allowed) + 40 * (scores[row, best] - scores[row, place]))
        wanted[best] = 1 - wanted.sum()
        assert got[row] == pytest.approx(wanted)


@pytest.mark.parametrize("budget", BUDGETS)
def test_exploring_narrows_with_evidence_and_keeps_within_a_bound_on_its_cost(budget):
    curves = crowd()
    solution = solve_budget(curves, MENU, budget)
    rule, lam = solution.rule, solution.lam
    scores = np.where(curves.eligible, rule.value(curves) + lam * rule.slack(curves), -1e9)
    gaps = scores.max(axis=1, keepdims=True) - scores

    def cost(rows, bound=None):
        shares = probabilities(rule, curves, lam, sharpness_of(rule, curves, rows, bound))
        return (shares * gaps).sum() / solution.objective

    assert cost(100) > 2 * cost(10_000) > 4 * cost(1_000_000) > 0
    assert cost(100) > 0.002 >= cost(100, 0.002) > 0.0005


def test_draws_follow_the_chances_and_rarely_change_when_those_change_little():
    uniforms = np.random.default_rng(1).random((100_000, 4))
    shares, shifted = np.array([[0.7, 0, 0.28, 0.02]]), np.array([[0.69, 0, 0.29, 0.02]])
    counts = np.bincount(draw(shares, uniforms))
    assert counts[1] == 0
    assert stats.chisquare(counts[[0, 2, 3]], shares[0, [0, 2, 3]] * 100_000).pvalue > 0.01
    assert (draw(shares, uniforms) != draw(shifted, uniforms)).mean() < 0.012


@pytest.mark.parametrize(
    ("lift", "rows", "cut"),
    [
        (0.2, 40_000, 1),
        (0.08, 40_000, 1),
        (0.0675, 40_000, 1.89),
        (0.05, 40_000, 4),
        (0.05, 2000, 1),
    ],
)
def test_exploring_is_cut_back_once_a_large_log_shows_that_coupons_hardly_pay(lift, rows, cut):
    """Without a coupon 20% buy. At a margin of 40%, ten off pays once it adds 6.67 points."""
    menu = Menu((Coupon("none"), Coupon("ten", percent_off=10)), "basket")
    curves = Curves.of(menu, np.array([[0.2, 0.2 + lift]]), np.array([100.0]))
    rule = Budget(max_discount_rate=0.05, objective="profit", margin=0.4).rate_rule(menu, 100)
    conversion, baseline = 0.2 + lift / 2, 0.2 * 40
    usual = 8 * np.sqrt(rows * conversion * (1 - conversion)) / baseline
    assert sharpness_of(rule, curves, rows) == pytest.approx(cut * usual, rel=0.01)
