"""One paced arm: the shadow costs that meet its floor and its cap."""

import math
from collections import deque

import numpy as np

from couponry.arrays import Floats
from couponry.method.solver import solve
from couponry_controller.pacing.history import PastArm, usual_factors
from couponry_controller.pacing.inputs import Sample
from couponry_controller.pacing.memory import ArmState
from couponry_controller.pacing.pid import Pid
from couponry_controller.pacing.response import CostGrid
from couponry_controller.pacing.standing import Budget, Standing
from couponry_controller.pacing.uptake import Sales, corrected

_LEARN_EVERY = 1 / 288  # of a day
_LEARN_ROWS = 1024
_PRIOR_ROWS = 512  # new curves that weigh as much as all that was known before
_MEMORY = 1 / 96  # of a day
_PRIOR_TIME = 1 / 5  # the share of a day that weighs as much as the usual crowd
_LASTING = 0.6  # how much of a sudden change in the crowd is expected to last
_PID_EVIDENCE = 300.0  # purchases at which the error counts for half
_PID_TILT = 0.01
_NUDGE_EVIDENCE = 20.0
_SHORTEST_HORIZON = 3.0  # purchases
_LAST_PURCHASES = 12.0  # the noise of about this many comes too late for any pacer to undo


class ArmPacing:
    """What an arm's bundle and budget fix. What changes through the day is in an `ArmState`."""

    def __init__(self, budget: Budget, sample: Sample) -> None:
        self._budget, self.sample = budget, sample
        self._grid = CostGrid(budget.rule, sample.curves)
        self._usual = self._grid.response(sample.curves)
        self._summaries: deque[tuple[float, Floats]] = deque(maxlen=128)
        self._customers = 0.0
        self._pid_costs, self._pid_aims = self._pid_scale()

    def start(self, past: list[PastArm], time: float) -> ArmState:
        self._summaries.clear()
        self._customers = 0.0
        width = self._usual.shape[1]
        crowd, _ = usual_factors(past, width)
        usual = self._usual * crowd
        return ArmState(self.sample.version, usual, usual.copy(), np.zeros(width), time)

    def resumes(self, state: ArmState) -> bool:
        return state.version == self.sample.version and state.recent.shape == self._usual.shape

    def finish(self, state: ArmState, sales: Sales) -> PastArm:
        crowd = corrected(np.ones(len(state.planned)), sales.expected, state.planned)
        return PastArm(state.version, sales.offers, crowd, sales.ratios)

    def observe(self, customers: float, curves: Floats) -> None:
        self._customers += customers
        if len(curves):
            self._summaries.append((customers / len(curves), curves))

    def learn(self, state: ArmState, time: float) -> None:
        """Move the response towards that of the customers observed lately."""
        state.planned += self._customers * self._grid.at(self._usual, state.cost)
        self._customers = 0.0
        forecasts = self._budget.config.pacer == "forecast" or self._budget.config.max_daily_spend
        if not (forecasts and self._summaries and time - state.learned_at >= _LEARN_EVERY):
            return
        weights, samples = zip(*self._summaries, strict=True)
        self._summaries.clear()
        curves = np.concatenate(samples)
        # Rows are drawn in proportion to the customers whom they stand for.
        ends = np.repeat(weights, [len(sample) for sample in samples]).cumsum()
        count = min(len(curves), _LEARN_ROWS, self._grid.block)
        curves = curves[ends.searchsorted((np.arange(count) + 0.5) * ends[-1] / count)]
        span, state.learned_at = time - state.learned_at, time
        state.rows = state.rows * math.exp(-span / _MEMORY) + count
        state.watched += span
        response, weight = self._grid.response(curves), count / (state.rows + _PRIOR_ROWS)
        state.recent += (response - state.recent) * weight
        state.lasting += (response - state.lasting) * min(
            span / (state.watched + _PRIOR_TIME), weight
        )

    def plan(self, state: ArmState, past: list[PastArm], customers: float) -> None:
        """Solve the floor for a whole usual day of `customers`, a number that is 0 if unknown."""
        budget = self._budget
        state.floor_cost = state.cap_cost = budget.lowest
        state.pid = None
        if not budget.config.min_average_price:
            return
        if past:
            response = self._usual * np.multiply(*usual_factors(past, len(budget.prices)))
            cost = self._floor_cost(response @ (budget.prices - budget.floor), 0.0)
        else:
            response = self._usual
            cost = budget.floor_rule.shadow_cost(
                solve(self.sample.curves, budget.floor_rule).online_lam
            )
        if budget.safety and budget.config.pacer == "fixed":
            margin = budget.safety * self._unsteered_error(cost, past, customers)
            cost = self._floor_cost(response @ (budget.prices - budget.floor), margin)
        state.floor_cost = min(max(cost, budget.lowest), budget.floor_highest)

    def forecast(
        self, state: ArmState, sales: Sales, standing: Standing, horizon: float, per_tick: float
    ) -> None:
        """Pick the cost at which the next `horizon` customers bring the slack to its target."""
        response = _expected(state)
        conversion = float(self._grid.at(response, state.cost) @ sales.ratios)
        horizon = max(horizon, 1.5 * per_tick, _SHORTEST_HORIZON / max(conversion, 1e-9))
        unsteered = standing.awaited + 2 * per_tick * conversion + _LAST_PURCHASES
        short = self._margin(state, standing, unsteered) - standing.slack
        slacks = response @ (sales.ratios * self._budget.slacks(sales))
        state.floor_cost = self._floor_cost(slacks, short / horizon - standing.drift)

    def pid(self, state: ArmState, standing: Standing, time: float, span: float) -> None:
        budget, gains = self._budget, self._budget.config.pid
        # The derivative term undoes all but about this many purchases' worth of noise.
        unsteered = standing.purchases / (1 + gains.kd) + standing.awaited + _LAST_PURCHASES
        short = self._margin(state, standing, unsteered) - standing.slack
        error = short / budget.floor / (standing.purchases + _PID_EVIDENCE)
        if state.pid is None:
            state.pid = Pid(float(np.interp(state.floor_cost, self._pid_costs, self._pid_aims)))
        low, high = float(self._pid_aims[0]), float(self._pid_aims[-1])
        state.pid.step(gains, error, 24 * time, 24 * span, low, high)
        state.floor_cost = float(np.interp(state.pid.aim, self._pid_aims, self._pid_costs))

    def nudge(self, state: ArmState, before: float, shortfall: float, purchases: float) -> None:
        """Make sure that the cost is above `before`, by more if `shortfall` weighs more."""
        budget = self._budget
        share = shortfall / budget.floor / (purchases + _NUDGE_EVIDENCE)
        raised = budget.floor - (budget.floor - before) * math.exp(-share)
        state.floor_cost = max(state.floor_cost, min(raised, budget.floor_highest))

    def spend(self, state: ArmState, sales: Sales, allowance: float) -> None:
        """Pick the cost at which coupons come to `allowance` per customer."""
        budget = self._budget
        spends = _expected(state) @ (sales.ratios * budget.coupons)
        state.cap_cost = self._grid.cheapest(-spends, -allowance, budget.lowest, budget.cap_highest)

    def _floor_cost(self, slacks: Floats, target: float) -> float:
        return self._grid.cheapest(slacks, target, self._budget.lowest, self._budget.floor_highest)

    def _margin(self, state: ArmState, standing: Standing, purchases: float) -> float:
        """The slack to keep in hand for the noise of so many purchases, and for late refunds."""
        if self._budget.config.safe_days is None:
            return 0.0
        mix = self._grid.at(self._usual, state.cost)
        variance = mix @ (self._budget.prices - self._budget.floor) ** 2 / max(mix.sum(), 1e-12)
        return self._budget.safety * math.sqrt(variance * purchases) + standing.refunded_lately

    def _unsteered_error(self, cost: float, past: list[PastArm], customers: float) -> float:
        """The standard deviation of a day's slack per customer under a constant λ."""
        mix, slacks = self._grid.at(self._usual, cost), self._budget.prices - self._budget.floor
        noise = float(mix @ slacks**2) / (customers or len(self.sample.curves))
        days = [float(mix * day.crowd * day.ratios @ slacks) for day in past]
        variance = max(noise, float(np.var(days, ddof=1)) if len(days) > 1 else 0.0)
        return math.sqrt(variance * (1 + 1 / max(len(days), 1)))

    def _pid_scale(self) -> tuple[Floats, Floats]:
        """Costs, and the average price that each gives on the bundle's sample, over the floor.

        Steering on this scale makes one set of gains fit any model. A slight tilt keeps it rising
        where the sample's prices do not.
        """
        budget, costs = self._budget, self._grid.costs
        inside = costs[(costs > budget.lowest) & (costs < budget.floor_highest)]
        points = np.r_[budget.lowest, inside, budget.floor_highest]
        averages = self._usual @ budget.prices / np.maximum(self._usual.sum(axis=1), 1e-12)
        aims = np.maximum.accumulate(np.interp(points, costs, averages)) / budget.floor
        gaps = np.maximum(budget.floor - points, 1e-9 * budget.floor)
        return points, aims - _PID_TILT * np.log(gaps / budget.floor)


def _expected(state: ArmState) -> Floats:
    """The response of the customers to come. A rush passes and a holiday stays, so this hedges."""
    return state.lasting + _LASTING * (state.recent - state.lasting)
