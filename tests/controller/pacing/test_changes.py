import numpy as np
import pytest

from couponry.method.curves import Curves
from couponry.method.ladder import Ladder
from couponry.method.solver import solve
from couponry_controller.pacing import CityPacing, Sample
from tests.controller.pacing.market import LADDER, MONDAY, SAMPLE, Market, curves

every_pacer = pytest.mark.parametrize("pacer", ["forecast", "pid", "fixed"])


@every_pacer
def test_restart_keeps_lambda_and_steers_on_as_before(pacer):
    restarted, steady = Market(pacer=pacer), Market(pacer=pacer)
    for market in (restarted, steady):
        market.trade(300, until=0.25, shift=0.3)
    restarted.rebuild()
    for market in (restarted, steady):
        market.tick()
    assert restarted.lam == steady.lam
    for market in (restarted, steady):
        market.trade(300, until=0.4, shift=0.3)
    assert restarted.lam == pytest.approx(steady.lam, rel=1e-4)


@every_pacer
@pytest.mark.parametrize("floor", [12.0, 14.0])
def test_a_new_floor_moves_lambda_at_once_with_no_new_purchase(pacer, floor):
    market = Market(pacer=pacer)
    market.trade(300, until=0.25)
    before = market.lam
    market.rebuild(min_average_price=floor)
    market.tick()
    assert (market.lam / before - 1) * (floor - 13) > 0.2


@every_pacer
@pytest.mark.parametrize("ladder", [LADDER, Ladder.of([9, 12, 17])], ids=str)
def test_a_new_bundle_starts_at_its_own_lambda(pacer, ladder):
    market = Market(pacer=pacer)
    market.trade(300, until=0.25)
    second = Curves.of(ladder, curves(2000, 5, 1.0)[:, : len(ladder)])
    market.ladder, market.sample = ladder, Sample("second", second)
    market.rebuild()
    market.report(np.array([0, 4]))
    market.tick()
    assert market.lam == pytest.approx(solve(market.sample.curves, market.pacing.rule).online_lam)


@pytest.mark.parametrize("mute", ["paused", "shadow"])
def test_list_price_sales_in_a_pause_neither_move_lambda_nor_spoil_the_day(mute):
    market = Market()
    market.trade(500, until=0.25)
    before = market.lam
    market.rebuild(**{mute: True})
    for _ in range(12):
        market.report(np.full(50, 4))
        market.tick(1 / 96)
    assert market.lam == before
    market.rebuild(**{mute: False})
    market.trade(500)
    assert market.average_price() == pytest.approx(13, rel=0.002)


@pytest.mark.parametrize("state", [b"\x00junk", b'{"format": 2, "ladder": []}'])
def test_unreadable_state_starts_afresh_and_says_so(state, caplog):
    market = Market()
    fresh = market.lam
    market.pacing = CityPacing(market.config, LADDER, {"main": SAMPLE}, state)
    market.tick()
    assert market.lam == fresh
    assert "unreadable" in caplog.text


def test_state_does_not_grow_with_traffic_or_days():
    market = Market()
    for day in range(1, 30):
        market.trade(200, ticks=6)
        market.start_day(MONDAY + day)
    market.tick(0.1)
    assert len(market.pacing.dump()) < 12_000
