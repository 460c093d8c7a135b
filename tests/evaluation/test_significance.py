import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

from couponry_evaluation.live.significance import (
    Contrast,
    conversion_test,
    revenue_test,
    sample_ratio_p,
    strata_of,
)
from couponry_evaluation.live.tally import Tally


def contrast_of(units: pl.DataFrame) -> Contrast:
    tally = Tally().add(units.with_columns(purchases=pl.col("revenue") > 0, segment=None))
    return Contrast(tally, strata_of(tally), ["arm"], "control")


def contrast(arm, control) -> Contrast:
    parts = [
        pl.DataFrame({"revenue": v, "arm": n}) for n, v in [("arm", arm), ("control", control)]
    ]
    return contrast_of(pl.concat(parts).with_row_index("customer"))


def printed(customers: int, percent: float, price: float = 1.0) -> np.ndarray:
    return price * (np.arange(customers) < round(customers * percent / 100))


def test_the_papers_counts_give_its_z_of_6_30() -> None:
    test = conversion_test(contrast(printed(644_669, 12.93), printed(640_964, 12.56)))
    assert test.statistic == pytest.approx(6.30, abs=0.015)  # the paper rounds conversion


def test_the_papers_counts_give_its_p_for_the_projection() -> None:
    test = conversion_test(contrast(printed(390_906, 14.49), printed(389_062, 14.34)))
    assert test.p == pytest.approx(0.057, abs=0.003)


def test_the_papers_revenue_t_does_not_follow_from_its_counts() -> None:
    """One price for all buyers is the least variance possible, so this t is a ceiling."""
    test = revenue_test(contrast(printed(390_906, 14.49, 17.51), printed(487_145, 12.93, 17.82)))
    assert 17 < test.statistic < 19  # printed: 107.57


@pytest.mark.parametrize("seed", range(5))
def test_tests_agree_with_scipy_on_the_customers_themselves(seed: int) -> None:
    rng = np.random.default_rng(seed)
    arm, control = (rng.choice([0, 0, 0, 8.0, 16.0], rng.integers(20, 400)) for _ in range(2))

    mine = revenue_test(contrast(arm, control))
    welch = stats.ttest_ind(arm, control, equal_var=False)
    assert (mine.statistic, mine.p) == pytest.approx((welch.statistic, welch.pvalue))
    assert (mine.low, mine.high) == pytest.approx(tuple(welch.confidence_interval()))

    table = [[(group > 0).sum(), (group == 0).sum()] for group in (arm, control)]
    expected = stats.chi2_contingency(table, correction=False).pvalue
    assert conversion_test(contrast(arm, control)).p == pytest.approx(expected)


def test_a_second_period_that_repeats_the_first_adds_no_evidence() -> None:
    rng = np.random.default_rng(0)
    units = pl.DataFrame({"arm": ["arm", "control"] * 200, "revenue": rng.choice([0, 8.0], 400)})
    units = units.with_row_index("customer")
    twice = pl.concat(units.with_columns(period=period) for period in range(2))
    for test in (conversion_test, revenue_test):
        once, again = test(contrast_of(units)), test(contrast_of(twice))
        assert again.statistic == pytest.approx(once.statistic, rel=0.01)


def test_bonferroni_takes_back_a_marginal_result() -> None:
    arms = contrast(printed(10_000, 11.0), printed(10_000, 10.0))
    alone, one_of_six = conversion_test(arms), conversion_test(arms, tests=6)
    assert alone.significant and not one_of_six.significant
    assert one_of_six.corrected_p == pytest.approx(6 * alone.p)


@pytest.mark.parametrize("revenues", [[0.0, 0.0], [9.9] * 7, [9.9]])
def test_arms_with_no_variance_give_no_result(revenues: list[float]) -> None:
    arms = contrast(revenues, revenues)
    for test in (conversion_test(arms), revenue_test(arms)):
        assert math.isnan(test.p) and not test.significant


def test_sample_ratio_notices_a_small_loss_and_an_empty_arm() -> None:
    shares = {"a": 0.2, "b": 0.8}
    assert sample_ratio_p([({"a": 20_050, "b": 79_950}, shares)]) > 0.5
    assert sample_ratio_p([({"a": 19_000, "b": 80_000}, shares)]) < 1e-6
    assert sample_ratio_p([({"b": 500}, shares)]) < 1e-6
