"""What a day sold, and what the best constant λ would have sold to the same people."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from couponry.arrays import Floats, Ints
from couponry.method.ladder import Ladder
from couponry.method.rule import Rule
from couponry_evaluation.simulation.scenario import Scenario
from couponry_evaluation.simulation.world import Crowd

_HALVINGS = 40


@dataclass(frozen=True)
class Outcome:
    """A whole day, net of refunds, once every report is in."""

    purchases: float
    revenue: float
    spend: float
    objective: float

    @property
    def average_price(self) -> float:
        return self.revenue / self.purchases if self.purchases > 0 else np.nan


class Hindsight:
    def __init__(self, scenario: Scenario, ladder: Ladder, crowd: Crowd) -> None:
        self._scenario, self._crowd = scenario, crowd
        self.rule = Rule(ladder, ladder.list_price, scenario.objective, scenario.unit_cost)
        self._everyone = np.arange(len(crowd.times))
        top = ladder.list_price
        self._costs = max(self.rule.shadow_cost(0.0), -100 * top), top
        self._ends = [self._choose(cost, self._everyone) for cost in self._costs]
        floor, cap = scenario.final_floor or 0.0, scenario.max_daily_spend or np.inf
        self.cost, self.places = self._least_cost(
            lambda day: day.revenue >= floor * day.purchases and day.spend <= cap, expected=False
        )
        """The least constant shadow cost that would have kept the budget, and its prices."""
        self.optimum = self.outcome(self.places)

    def outcome(self, places: Ints, expected: bool = False) -> Outcome:
        return self._total(self._sums(self._everyone, places, expected))

    def objective_share(self, places: Ints) -> float:
        """The objective of these prices, over that of a constant λ with the same average price.

        Both are taken in expectation, so that neither side gains from lucky purchases.
        """
        own = self.outcome(places, expected=True)
        if not own.purchases:
            return np.nan
        price = own.average_price * (1 - 1e-12)
        _, constant = self._least_cost(lambda day: day.revenue >= price * day.purchases, True)
        best = self.outcome(constant, expected=True).objective
        return own.objective / best if best > 0 else np.nan

    def running_average(self, places: Ints, times: Floats) -> Floats:
        """The final average price of the offers made before each of `times`."""
        purchases, revenue = self._sold(self._everyone, places, expected=False)
        made = self._crowd.times.searchsorted(times)
        counts = np.r_[0, purchases.cumsum()][made]
        averages: Floats = np.r_[0, revenue.cumsum()][made] / np.where(counts, counts, np.nan)
        return averages

    def _least_cost(self, enough: Callable[[Outcome], bool], expected: bool) -> tuple[float, Ints]:
        """Bisect, each time on only the customers whose price differs between the two ends."""
        (low, high), below, above = self._costs, self._ends[0], self._ends[1].copy()
        if enough(self.outcome(below, expected)):
            return low, below
        rows, below, sums = (
            self._everyone,
            below.copy(),
            self._sums(self._everyone, above, expected),
        )
        for _ in range(_HALVINGS):
            rows = rows[below[rows] != above[rows]]
            cost = (low + high) / 2
            places = self._choose(cost, rows)
            moved = np.flatnonzero(places != above[rows])
            lowered = sums + self._sums(rows[moved], places[moved], expected)
            lowered -= self._sums(rows[moved], above[rows[moved]], expected)
            if enough(self._total(lowered)):
                high, above[rows], sums = cost, places, lowered
            else:
                low, below[rows] = cost, places
        return high, above

    def _choose(self, cost: float, rows: Ints) -> Ints:
        lam = self.rule.lam(cost) if cost > self._costs[0] else 0.0
        crowd = self._crowd
        return self.rule.choose(crowd.curves.take(rows, axis=0), lam, crowd.draws.take(rows))

    def _sold(self, rows: Ints, places: Ints, expected: bool) -> tuple[Floats, Floats]:
        """Each customer's purchases and revenue."""
        crowd = self._crowd
        chances = crowd.chances.take(rows * crowd.chances.shape[1] + places)
        bought = (chances if expected else crowd.luck.take(rows) < chances).astype(np.float64)
        refunded = crowd.refunded.take(rows)
        return bought * (refunded < 1), bought * (1 - refunded) * self.rule.prices.take(places)

    def _sums(self, rows: Ints, places: Ints, expected: bool) -> Floats:
        purchases, revenue = self._sold(rows, places, expected)
        coupons = (self.rule.prices[-1] - self.rule.prices).take(places)
        return np.array([purchases.sum(), revenue.sum(), (purchases * coupons).sum()])

    def _total(self, sums: Floats) -> Outcome:
        purchases, revenue, spend = sums.tolist()
        profit = revenue - self._scenario.unit_cost * purchases
        objective = purchases if self._scenario.objective == "conversions" else profit
        return Outcome(purchases, revenue, spend, objective)
