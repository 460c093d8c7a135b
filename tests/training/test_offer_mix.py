import numpy as np
import pytest

from couponry_training.offer_mix import OfferMix

EARLY, LATE = np.array([0.1, 0.2, 0.7]), np.array([0.6, 0.3, 0.1])


def drawn(chances, rng):
    return (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


@pytest.mark.parametrize("on_sale", [lambda day: day >= 14, lambda day: day % 7 >= 5])
def test_propensities_are_those_of_the_period(on_sale):
    rng = np.random.default_rng(0)
    days = rng.integers(28, size=40_000) * 1.0
    chances = np.where(on_sale(days)[:, None], LATE, EARLY)
    places = drawn(chances, rng)
    mix = OfferMix.of(days, places, 3)
    assert list(mix.starts) == [day for day in range(1, 28) if on_sale(day) != on_sale(day - 1)]
    true = chances[np.arange(len(days)), places]
    np.testing.assert_allclose(mix.propensities(days, places), true, atol=0.03)


def test_steady_mix_is_one_period_with_days_or_with_moments():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        days = rng.uniform(0, 60, 3000).round(seed % 2 * 6)
        assert not OfferMix.of(days, rng.choice(3, 3000, p=EARLY), 3).drifts


def test_rows_with_no_date_are_a_period_of_their_own():
    days, places = np.repeat([1, 2, np.nan], 200), np.tile([0, 1], 300)
    places[400:] = 0
    mix = OfferMix.of(days, places, 2)
    assert mix.propensities(days, places)[[0, 201, 400]] == pytest.approx([0.5, 0.5, 1])
    assert mix.coverage == pytest.approx([1, 2 / 3])
    assert not OfferMix.of(days[400:], places[400:], 2).drifts
