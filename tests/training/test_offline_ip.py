import itertools

import numpy as np
import pytest

from couponry.errors import InputError
from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry_evaluation.synthetic import LADDER, SyntheticCity
from couponry_training.offline_ip.groups import cluster, price_groups
from couponry_training.offline_ip.show_up import ShowUpModel

CITY, RULE = SyntheticCity("threshold", features=6), Rule(LADDER, 13.0)


@pytest.mark.parametrize("seed", range(5))
def test_integer_program_equals_a_search_of_every_choice(seed: int) -> None:
    rng = np.random.default_rng(seed)
    groups = cluster(CITY.curves(CITY.customers(200, rng)), rng.random(200), 5)
    choices = np.array(list(itertools.product(range(5), repeat=5)))
    sold = groups.arrivals * groups.curves[np.arange(5), choices]
    revenues = (sold * RULE.prices[choices]).sum(axis=1)
    best = revenues[revenues >= RULE.floor * sold.sum(axis=1)].max()
    assert price_groups(groups, RULE).objective == pytest.approx(best, rel=1e-4)


def test_group_prices_meet_the_floor_on_the_customers_themselves() -> None:
    rng = np.random.default_rng(0)
    curves, chances = CITY.curves(CITY.customers(5000, rng)), rng.random(5000)
    groups = cluster(curves, chances, 60)
    priced = price_groups(groups, RULE)
    places = priced.places[groups.members]
    sold = chances * curves[np.arange(5000), places]
    assert sold @ RULE.prices[places] == pytest.approx(priced.objective)
    assert sold @ RULE.prices[places] / sold.sum() >= RULE.floor - 1e-6
    assert 0.9 < priced.objective / solve(curves, RULE, chances).upper_bound < 1


def test_customers_with_equal_curves_form_one_group() -> None:
    curves = np.repeat([[0.5, 0.4, 0.3, 0.2, 0.1], [0.2] * 5], [30, 10], axis=0)
    assert sorted(cluster(curves, np.ones(40), 2000).arrivals) == [10, 30]


def test_show_up_model_recovers_the_chances() -> None:
    rng = np.random.default_rng(0)
    customers = CITY.customers(8000, rng)
    truth = np.where(customers[:, 2] > 0, 0.6, 0.1)
    model = ShowUpModel(customers, rng.random(8000) < truth)
    assert np.abs(model.chances(customers) - truth).mean() < 0.05 and model.auc > 0.7


def test_too_few_customers_get_the_average_chance_and_none_is_refused() -> None:
    model = ShowUpModel(np.zeros((4, 2)), np.array([True, False, False, False]))
    assert model.chances(np.ones((2, 2))).tolist() == [0.25] * 2 and model.auc is None
    with pytest.raises(InputError, match="no customer showed up"):
        ShowUpModel(np.zeros((4, 2)), np.zeros(4, bool))
