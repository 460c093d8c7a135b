from datetime import date

import numpy as np
import pytest

from couponry_controller.pacing.caps import coming_volumes
from tests.controller.pacing.market import MONDAY, Market

WEEK = np.array([1, 1, 1, 1, 1.2, 3, 2])


def campaign(total, first, last, **settings):
    dates = {"starts": date.fromordinal(MONDAY + first), "ends": date.fromordinal(MONDAY + last)}
    return Market(**{"min_average_price": None, "max_total_spend": total, **dates, **settings})


def play(market, busy, customers=300):
    """Play a day for each of `busy`, and return what each spent."""
    spends = []
    for times in busy:
        market.trade(round(customers * times), ticks=48)
        spends.append(market.spend)
        market.start_day(market.day.number + 1)
    return np.array(spends)


def test_the_week_before_it_starts_teaches_a_campaign_to_save_for_the_weekend():
    market = campaign(30_000.0, 7, 13)
    assert not play(market, WEEK).any()
    spends = play(market, WEEK)
    assert spends == pytest.approx(30_000 * WEEK / WEEK.sum(), rel=0.12)
    assert spends.sum() == pytest.approx(30_000, rel=0.003)


@pytest.mark.parametrize("before", [0, 0.01], ids=["no traffic", "test traffic"])
def test_a_launch_is_not_taken_for_a_peak_that_may_have_the_whole_sum(before):
    market = campaign(15_000.0, 3, 7)
    spends = play(market, [before] * 3 + [1] * 5)[3:]
    assert spends == pytest.approx(3000, rel=0.2)


def test_nothing_is_saved_for_days_on_which_the_shop_is_closed():
    market, week = campaign(15_000.0, 7, 13), [1, 1, 1, 1, 1, 0, 0]
    assert play(market, week * 2)[7:12] == pytest.approx(3000, rel=0.1)


def test_what_a_daily_cap_denies_the_weekend_is_spent_before_it():
    market = campaign(30_000.0, 7, 13, max_daily_spend=4500.0)
    spends = play(market, [*WEEK, *WEEK])
    assert spends.max() < 4500 * 1.02
    assert spends.sum() == pytest.approx(30_000, rel=0.01)


@pytest.mark.parametrize("forget", [False, True], ids=["restart", "state lost"])
@pytest.mark.parametrize(("first_day", "new_total"), [(0, 12_000), (8000, 12_000), (3000, 18_000)])
def test_the_other_days_share_what_the_ledger_says_is_left(first_day, new_total, forget):
    market = campaign(12_000.0, 0, 3)
    play(market, [1])
    market.spent[MONDAY] = first_day
    market.pacing = None if forget else market.pacing
    market.rebuild(max_total_spend=new_total)
    market.tick()
    left = new_total - first_day
    assert market.pacing.planned_spend(market.day, first_day) == pytest.approx(left / 3, rel=0.02)
    assert play(market, [1, 1, 1]).sum() == pytest.approx(left, rel=0.01)


def test_a_floor_holds_beside_a_campaign_that_could_afford_more():
    market = campaign(1e6, 0, 1, min_average_price=13.0)
    market.trade(500)
    assert market.average_price() == pytest.approx(13, rel=0.002)


@pytest.mark.parametrize(
    "unsteered", [{"pacer": "fixed"}, {"arms": {"main": {"strategy": "random"}}}], ids=str
)
def test_with_nothing_to_steer_each_day_stops_at_its_share(unsteered):
    spends = play(campaign(9000.0, 0, 2, **unsteered), [1, 1, 1], customers=100)
    assert spends == pytest.approx(3000, rel=0.06)


def test_a_sum_lowered_below_what_was_spent_stops_coupons():
    market = campaign(9000.0, 0, 2)
    play(market, [1])
    market.rebuild(max_total_spend=2000.0)
    assert market.stopped


def test_a_trial_plays_the_campaign_from_its_first_day():
    config = campaign(9000.0, 100, 102).config
    assert config.campaign_days(2) == range(1, 4)


@pytest.mark.parametrize("weeks", [1, 2, 4])
def test_a_peak_that_came_once_is_not_expected_again(weeks):
    volumes = {MONDAY - back: 1000 * WEEK[-back % 7] for back in range(7 * weeks, 0, -1)}
    volumes[MONDAY - 5] *= 5
    coming = coming_volumes(volumes, range(MONDAY, MONDAY + 7))
    assert coming[2] <= (1500 if weeks == 1 else 1000)
    assert np.delete(coming, 2) == pytest.approx(np.delete(1000 * WEEK, 2), rel=0.01)
