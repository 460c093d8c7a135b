import math

import numpy as np
import pytest
from scipy import stats

from couponry_evaluation.live.significance import (
    Totals,
    conversion_test,
    revenue_test,
    sample_ratio_p,
)


def totals(revenues: np.ndarray) -> Totals:
    buyers = int((revenues > 0).sum())
    return Totals(len(revenues), buyers, buyers, revenues.sum(), (revenues**2).sum())


def printed(customers: int, percent: float, price: float = 1.0) -> Totals:
    buyers = round(customers * percent / 100)
    return Totals(customers, buyers, buyers, buyers * price, buyers * price**2)


def test_the_papers_counts_give_its_z_of_6_30() -> None:
    def z(ldm_ir: float, offline_ip: float) -> float:
        return conversion_test(printed(644_669, ldm_ir), printed(640_964, offline_ip)).statistic

    assert z(12.93, 12.56) == pytest.approx(6.30, abs=0.015)
    # The paper rounds conversion to two decimals, which is all of the difference.
    assert z(12.925, 12.565) < 6.30 < z(12.935, 12.555)


def test_the_papers_counts_give_its_p_for_the_projection() -> None:
    test = conversion_test(printed(390_906, 14.49), printed(389_062, 14.34))
    assert test.p == pytest.approx(0.057, abs=0.003)


def test_the_papers_revenue_t_does_not_follow_from_its_counts() -> None:
    """One price for all buyers is the least variance possible, so this t is a ceiling."""
    test = revenue_test(printed(390_906, 14.49, 17.51), printed(487_145, 12.93, 17.82))
    assert 17 < test.statistic < 19  # printed: 107.57


@pytest.mark.parametrize("seed", range(5))
def test_tests_agree_with_scipy_on_the_customers_themselves(seed: int) -> None:
    rng = np.random.default_rng(seed)
    arm, control = (rng.choice([0, 0, 0, 8.0, 16.0], rng.integers(20, 400)) for _ in range(2))

    mine = revenue_test(totals(arm), totals(control))
    welch = stats.ttest_ind(arm, control, equal_var=False)
    assert (mine.statistic, mine.p) == pytest.approx((welch.statistic, welch.pvalue))
    assert (mine.low, mine.high) == pytest.approx(tuple(welch.confidence_interval()))

    table = [[(group > 0).sum(), (group == 0).sum()] for group in (arm, control)]
    expected = stats.chi2_contingency(table, correction=False).pvalue
    assert conversion_test(totals(arm), totals(control)).p == pytest.approx(expected)


def test_bonferroni_takes_back_a_marginal_result() -> None:
    arm, control = printed(10_000, 11.0), printed(10_000, 10.0)
    alone, one_of_six = conversion_test(arm, control), conversion_test(arm, control, tests=6)
    assert alone.significant and not one_of_six.significant
    assert one_of_six.corrected_p == pytest.approx(6 * alone.p)


@pytest.mark.parametrize("revenues", [[0.0, 0.0], [9.9] * 7, [9.9]])
def test_arms_with_no_variance_give_no_result(revenues: list[float]) -> None:
    arm = totals(np.array(revenues))
    for test in (conversion_test(arm, arm), revenue_test(arm, arm)):
        assert math.isnan(test.p) and not test.significant


def test_sample_ratio_notices_a_small_loss_and_an_empty_arm() -> None:
    shares = {"a": 0.2, "b": 0.8}
    assert sample_ratio_p({"a": 20_050, "b": 79_950}, shares) > 0.5
    assert sample_ratio_p({"a": 19_000, "b": 80_000}, shares) < 1e-6
    assert sample_ratio_p({"b": 500}, shares) < 1e-6
