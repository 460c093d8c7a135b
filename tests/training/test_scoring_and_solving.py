import numpy as np
import pandas as pd
import polars as pl
import pytest

from couponry.errors import InputError
from couponry.method import solver
from couponry.method.rule import Rule
from couponry_training.scoring import Scoring, score
from couponry_training.solving import solve
from couponry_training.tables import parts
from tests.training.linear_bundle import LADDER, expected_curves, linear_bundle

BUNDLE = linear_bundle()
CURVES = LADDER.curve_columns


def test_scores_follow_the_rows_and_keep_ids_as_written(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "BATCH_CHARACTERS", 1)
    path = tmp_path / "customers.csv"
    path.write_text("Tier,note,User ID,SPEND\n007,x,001,10\n1.0,y,2.0,NA\n7,z,003,30\n,w,4,40\n")
    scoring = Scoring(BUNDLE, path)
    frames = list(scoring)
    assert len(frames) == 4
    curves = pl.concat(frames)
    assert curves.columns == ["User ID", "q_8", "q_10.5", "q_16"]
    assert curves["User ID"].to_list() == ["001", "2.0", "003", "4"]
    expected = expected_curves([[10, 0], [np.nan, 1], [30, np.nan], [40, np.nan]])
    np.testing.assert_allclose(curves[CURVES].to_numpy(), expected, atol=1e-6)
    assert scoring.unknown_rates == {"tier": 0.25}


def test_pandas_frame_is_scored_and_unknown_categories_are_announced():
    customers = pd.DataFrame({"spend": [5, 6], "tier": [1.0, 9.0]})
    with pytest.warns(UserWarning, match=r"'tier': 1 of 2 rows \(50.0%\).* such as '9'"):
        curves = score(BUNDLE, customers, keep=["tier"])
    assert curves["tier"].to_list() == [1.0, 9.0]
    expected = expected_curves([[5, 1], [6, np.nan]])
    np.testing.assert_allclose(curves[CURVES].to_numpy(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("spend", "message"),
    [(["5", "n"], "row 2, column 'spend': found 'n'"), ([[1], [2]], "a number is needed")],
)
def test_numeric_feature_takes_only_numbers(spend, message):
    with pytest.raises(InputError, match=message):
        score(BUNDLE, pl.DataFrame({"spend": spend, "tier": "gold"}))


@pytest.mark.parametrize(("objective", "cost"), [("revenue", 0), ("conversions", 0), ("profit", 3)])
def test_offers_add_up_to_the_solvers_answer(monkeypatch, objective, cost):
    monkeypatch.setattr(parts, "BATCH_CELLS", 1600)
    matrix = -np.sort(-np.random.default_rng(1).random((250, 3)))
    table = pl.DataFrame(matrix, CURVES).select("q_16", "q_8", "q_10.5", price=pl.int_range(250))
    allocation = solve(table, 14.5, objective=objective, unit_cost=cost)
    rule = Rule(LADDER, 14.5, objective=objective, unit_cost=cost)
    solution = solver.solve(matrix, rule)
    assert (allocation.lam, allocation.objective) == (solution.lam, solution.objective)
    offers = allocation.offers
    assert offers["input_price"].to_list() == list(range(250))
    assert offers["price"].to_list() == rule.prices[solution.choices].tolist()
    assert (offers["price"] + offers["coupon"] == 16).all()
    average = np.average(offers["price"], weights=offers["conversion"])
    assert average == pytest.approx(allocation.average_price)
    assert average >= 14.5


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"q_8": [0.5], "p_9": [0.4]}, "at least two prices"),
        ({"q_8": [0.5], "q_8.0": [0.4]}, "the price 8 twice"),
        ({"q_8": [0.5, 50.0], "q_16": [0.4, 0.4]}, "row 2, column 'q_8': found 50"),
        ({"q_8": [0.5, float("nan")], "q_16": [0.4, 0.4]}, "row 2, column 'q_8'"),
        ({"q_8": [], "q_16": []}, "no customers"),
        ({"q_8": [0.5], "q_9": [0.4]}, "above the top price"),
    ],
)
def test_unusable_curves_are_refused_with_their_cause(table, message):
    with pytest.raises(InputError, match=message):
        solve(pl.DataFrame(table), 10)
