"""Dividing rows, valuing decisions, choosing and calibrating, on models whose quality is known."""

import numpy as np
import pytest
from scipy.special import expit, logit

from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry_evaluation.synthetic import SyntheticCity
from couponry_training.models.calibration import calibrate
from couponry_training.models.choosing import choose
from couponry_training.models.decision_value import DecisionValue
from couponry_training.models.margins import MarginModel
from couponry_training.models.rows import Rows, divide

CITY = SyntheticCity(features=6)
GRID = np.array(CITY.ladder.prices)


class Known:
    def __init__(self, margins):
        self.margins = lambda features, prices: margins(features)


def model(margins):
    return MarginModel.of(Known(margins), GRID)


def truth(features):
    return logit(CITY.curves(features))


def logged(count, seed, margins=truth, biased=False):
    rng = np.random.default_rng(seed)
    features, chances = CITY.customers(count, rng), np.full((count, 5), 0.2)
    if biased:
        chances[features[:, 0] > 0] = [0.05, 0.05, 0.1, 0.2, 0.6]
    places = (rng.random((count, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    own = np.arange(count), places
    purchased = (rng.random(count) < expit(margins(features))[own]).astype(np.float32)
    return Rows(features, np.arange(count), GRID[places], purchased, 0.2 / chances[own])


def shared(features):
    return np.tile([-1.0, -1.3, -1.6, -1.9, -2.2], (len(features), 1))


def test_rows_that_fit_choose_and_report_never_overlap():
    rows = logged(1000, 0)
    division = divide(rows, 0.15, seed=3)
    parts = division.fitting, division.choosing, division.reporting
    assert sorted(np.concatenate([part.places for part in parts])) == list(range(1000))
    for part in parts:
        assert part.purchased.mean() == pytest.approx(rows.purchased.mean(), abs=0.01)
        assert (part.purchased == rows.purchased[part.places]).all()


@pytest.mark.parametrize("biased", [False, True])
def test_decision_value_is_right_even_with_a_wrong_baseline(biased):
    rows = logged(60_000, 0, biased=biased)
    true, wrong = truth(rows.table), shared(rows.table)
    estimates = DecisionValue(wrong, GRID, CITY.ladder, rows).per_row(true)
    rules = (Rule(CITY.ladder, floor) for floor in (11.2, 12.8, 14.4))
    expected = [solve(expit(true), rule).objective / len(rows) for rule in rules]
    assert estimates.mean() == pytest.approx(np.mean(expected), abs=3 * estimates.std() / 245)


def test_noise_is_seldom_taken_for_personal_response():
    candidates = {
        "unpersonalised": model(shared),
        "slope": model(lambda x: shared(x) + 0.05 * x[:, [1]] * (GRID - 12)),
        "tilted": model(lambda x: shared(x) + 0.05 * x[:, [2]] * (GRID - 12)),
    }
    choices = [choose(candidates, CITY.ladder, logged(2000, seed, shared)) for seed in range(20)]
    assert sum(list(choice.shape_weights) == ["unpersonalised"] for choice in choices) >= 18


def test_family_with_clearly_better_decisions_beats_a_blend_that_predicts_better():
    candidates = {
        "unpersonalised": model(shared),
        "level": model(lambda x: shared(x) + 0.8 * x[:, [0]]),
        # Scaling a customer's whole curve ruins log loss, and changes no decision.
        "plain": model(lambda x: logit(CITY.curves(x) * np.where(x[:, [3]] > 0, 1, 0.01))),
    }
    choice = choose(candidates, CITY.ladder, logged(60_000, 0))
    gain = choice.gains["plain"]
    assert gain["gain"] > 3 * gain["standard_error"]
    assert choice.gains[choice.name]["gain"] > 0.7 * gain["gain"]


def test_calibration_is_kept_only_where_it_helps():
    rng = np.random.default_rng(0)
    chances = rng.uniform(0.02, 0.6, 20_000)
    purchased, weights = (rng.random(20_000) < chances) * 1.0, np.ones(20_000)
    assert calibrate(chances, purchased, weights) is None
    table = calibrate(np.sqrt(chances), purchased, weights)
    assert np.abs(table.apply(np.sqrt(chances)) - chances).mean() < 0.015
    assert (np.diff(table.conversions) > 0).all()
