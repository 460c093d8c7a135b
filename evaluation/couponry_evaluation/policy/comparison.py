"""The rule at one floor, against the best mix of prices that ignores who the customer is.

The model's errors make the rule miss its floor a little, and a policy that spends more would win
an unfair race. So the gain is taken over the best mix at the average price that the rule is
estimated to reach. Live, the pacer closes that gap.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from couponry.arrays import Floats
from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry_evaluation.policy.estimators import Estimate, Evidence, Interval, Method

_TIE_SEED = 0xC0_FF_EE


@dataclass(frozen=True)
class Outcome:
    """Conversion, revenue and objective are per customer."""

    conversion: Interval
    revenue: Interval
    average_price: Interval
    objective: Interval


@dataclass(frozen=True)
class Strategy:
    shares: list[float]
    """The share of customers offered each price."""
    doubly_robust: Outcome
    snipw: Outcome


@dataclass(frozen=True)
class Mix:
    shares: Floats
    multiplier: float
    """The objective gained for each unit of slack given up."""


def best_mix(conversions: Floats, rule: Rule, floor: float) -> Mix:
    """The best shares of prices for one average curve, by linear programming."""
    conversions = conversions.clip(0, 1)
    best = linprog(
        -conversions * rule.values,
        A_ub=[conversions * (floor - rule.prices)],
        b_ub=[0],
        A_eq=[np.ones(len(conversions))],
        b_eq=[1],
    )
    return Mix(np.abs(best.x), -float(best.ineqlin.marginals[0]))


class Comparison:
    def __init__(self, evidence: Evidence, rule: Rule) -> None:
        self._evidence, self._rule = evidence, rule
        solution = solve(evidence.curves, rule)
        # Ties are split at random, as an engine does: row order may follow the logged price.
        draws = np.random.default_rng(_TIE_SEED).random(len(evidence.curves))
        places = rule.choose(evidence.curves, solution.online_lam, draws)
        self.lam = solution.lam
        self.policy: Floats = np.eye(len(rule.ladder), dtype=np.float32)[places]

        reached = self._average_price(self.policy, "doubly_robust").value
        self._matched = bool(np.isfinite(reached)) and (self.lam > 0 or reached < rule.floor)
        self.matched_floor = min(reached, rule.ladder.list_price) if self._matched else rule.floor
        average_curve = evidence.corrected_curves.mean(axis=0)
        self.mix = best_mix(average_curve, rule, rule.floor)
        self.matched_mix = best_mix(average_curve, rule, self.matched_floor)

    def strategy(self, policy: Floats) -> Strategy:
        shares = np.atleast_2d(policy).mean(axis=0, dtype=np.float64).tolist()
        return Strategy(
            shares, self.outcome(policy, "doubly_robust"), self.outcome(policy, "snipw")
        )

    def outcome(self, policy: Floats, method: Method) -> Outcome:
        conversion = self._conversion(policy, method)
        revenue = self._evidence.estimate(policy, self._rule.prices, method)
        return Outcome(
            conversion=conversion.interval(),
            revenue=revenue.interval(),
            average_price=(revenue / conversion).interval(),
            objective=self._evidence.estimate(policy, self._rule.values, method).interval(),
        )

    def gain(self, method: Method) -> Estimate:
        """The objective per customer, less that of the best mix at the same average price.

        The mix is valued by its Lagrangian. That equals its objective where its floor binds, and
        also carries the doubt about which mix meets the floor, and about the floor itself.
        """
        rule, mix, estimate = self._rule, self.matched_mix, self._evidence.estimate
        slacks = rule.prices - self.matched_floor
        rival = estimate(mix.shares, rule.values + mix.multiplier * slacks, method)
        gain = estimate(self.policy, rule.values, method) - rival
        if not self._matched:
            return gain
        reached = self._average_price(self.policy, method)
        worth = mix.multiplier * self._conversion(mix.shares, method).value
        return Estimate(
            gain.value + worth * (reached.value - self.matched_floor),
            gain.influence + worth * reached.influence,
        )

    def _conversion(self, policy: Floats, method: Method) -> Estimate:
        return self._evidence.estimate(policy, np.ones(len(self._rule.ladder)), method)

    def _average_price(self, policy: Floats, method: Method) -> Estimate:
        revenue = self._evidence.estimate(policy, self._rule.prices, method)
        return revenue / self._conversion(policy, method)
