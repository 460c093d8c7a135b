import numpy as np
import pytest

from couponry.method.ladder import Ladder
from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry_controller.pacing.response import CostGrid
from tests.controller.pacing.market import LADDER, curves


@pytest.mark.parametrize("seed", range(20))
def test_table_matches_the_rule_on_curves_that_rise_or_have_holes(seed):
    rng = np.random.default_rng(seed)
    ladder = Ladder.of(rng.choice(np.arange(1, 200), rng.integers(2, 12), replace=False))
    rule, width = Rule(ladder, ladder.list_price), len(ladder)
    crowd = rng.random((200, width))
    crowd[:100] = -np.sort(-crowd[:100])
    crowd[:, :-1] *= rng.random((200, width - 1)) > 0.2
    grid = CostGrid(rule, crowd)
    table = grid.response(crowd)
    for cost, row in zip(grid.costs, table, strict=True):
        if 0 < cost < 0.99 * ladder.list_price:
            places = rule.choose(crowd, rule.lam(cost), np.full(200, 0.5))
            bought = np.bincount(places, crowd[np.arange(200), places], width) / 200
            np.testing.assert_allclose(row, bought, atol=1e-9)


@pytest.mark.parametrize("kinds", [3, 4000], ids=["equal curves", "distinct curves"])
def test_cost_read_from_the_table_is_the_solvers(kinds):
    crowd, rule = np.tile(curves(kinds, seed=3), (4000 // kinds, 1)), Rule(LADDER, 13.0)
    grid = CostGrid(rule, crowd)
    cost = grid.cheapest(grid.response(crowd) @ (rule.prices - 13), 0.0, 0.0, 12.9)
    exact = rule.shadow_cost(solve(crowd, rule).online_lam)
    assert cost == pytest.approx(exact, abs=0.03 if kinds > 3 else rule.spread / 50)
