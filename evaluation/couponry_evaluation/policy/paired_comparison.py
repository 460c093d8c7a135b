"""Estimate which of two models would earn more from one budget, on offers that neither saw.

In service, a pacer makes either model spend the whole budget. So here each model's policy is paced
to the budget on one forecast that both share. Any difference in spend that the log still shows is
charged at λ, so that a model cannot win by spending more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from couponry.allocation.budget import Budget
from couponry.allocation.curves import Curves
from couponry.allocation.menu import Menu
from couponry.allocation.solver import pace, solve_budget
from couponry.arrays import Floats
from couponry_evaluation.policy import diagnostics
from couponry_evaluation.policy.alignment import align
from couponry_evaluation.policy.comparison import limits_of, tie_draws
from couponry_evaluation.policy.estimators import Evidence, Sales
from couponry_training.logs import Log
from couponry_training.models.later_sizes import order_sizes

# In the shared forecast, a coupon's correction is shrunk toward the overall correction, as if the
# coupon had this many more purchases that agreed with it.
_PRIOR_PURCHASES = 100


@dataclass(frozen=True)
class PairedComparison:
    """Doubly robust estimates, per offer and in the budget's objective."""

    difference: float
    """The candidate's value minus the serving model's, at equal spend."""
    standard_error: float
    """The standard error of the paired difference, clustered by customer."""
    serving_value: float
    changed: float
    """The share of offers on which the two policies differ."""
    flaws: list[str]
    """Reasons to doubt the difference."""


def compare_policies(
    menu: Menu, new: Curves, old: Curves, log: Log, budget: Budget, later_error: float = 0.0
) -> PairedComparison:
    """Compare the candidate's curves, `new`, with the serving model's, `old`.

    Both have a row for each row of the log. A cap in `budget` is on the spend of all the rows.
    Both policies' extra orders are valued at the candidate's later effect, or else at the serving
    model's. `later_error` is the standard error of its later orders per extra order.
    """
    candidate, serving = (align(menu, curves, log) for curves in (new, old))
    models = candidate.evidence.curves, serving.evidence.curves
    evidence = replace(candidate.evidence, curves=_shared_forecast(candidate.evidence, *models))
    # Leave out huge orders, so that a single order cannot decide which model serves.
    if len(huge := diagnostics.huge_orders(evidence)):
        rest = np.delete(np.arange(len(evidence)), huge)
        evidence, models = evidence[rest], (models[0][rest], models[1][rest])

    solution = solve_budget(evidence.curves, evidence.menu, budget)
    rule, draws = solution.rule, tie_draws(evidence)
    # The solver states λ under a rate of 0 when it is the cap, the last limit, that binds.
    binding = limits_of(budget, evidence)[-1 if rule.rate == 0 else 0]
    policies = [
        evidence.choosing(pace(curves, rule, budget.limits, evidence.curves, draws).choices)
        for curves in models
    ]

    def net(sales: Sales[Any]) -> Any:
        return rule.objective_of(sales) - binding.excess(sales) * solution.lam

    sales = [evidence.sales(policy) for policy in policies]
    change = policies[0] - policies[1]
    extra_orders = (change * evidence.doubly_robust_scores.conversion).sum(axis=1)
    later_values = rule.later_value(
        replace(models[0], later=_later_per_order(evidence.menu, *models))
    )
    difference = net(sales[0]) - net(sales[1]) + evidence.mean(extra_orders * later_values[:, 0])
    expected = _expected_error(evidence, change, net, later_values[:, 0])
    order_values = rule.later_value(replace(models[0], later=order_sizes(models[0], evidence.menu)))
    from_later = later_error * float((extra_orders * order_values[:, 0]).mean())
    thin = (
        diagnostics.thin_overlap(evidence, policy, name)
        for policy, name in zip(policies, ("the candidate", "the serving model"), strict=True)
    )
    return PairedComparison(
        difference=difference.value,
        standard_error=float(np.hypot(max(difference.standard_error, expected), from_later)),
        serving_value=rule.objective_of(sales[1]).value,
        changed=float((policies[0] != policies[1]).any(axis=1).mean()),
        flaws=[*serving.flaws, *filter(None, thin)],
    )


def _later_per_order(menu: Menu, new: Curves, old: Curves) -> Floats:
    """Return a column with the change in each customer's later gross per extra order today."""
    curves = old if new.later is None else new
    if curves.later is None:
        return np.zeros((len(curves), 1))
    extra = curves.conversions.astype(np.float64) - curves.conversions[:, [menu.baseline]]
    slopes: Floats = (curves.later * extra).sum(axis=1) / (extra**2).sum(axis=1).clip(1e-12)
    return slopes[:, None]


def _expected_error(
    evidence: Evidence, change: Floats, net: Callable[[Sales[Any]], Any], later_values: Floats
) -> float:
    """Return the standard error of the difference that the forecast would lead one to expect.

    Most of the variance comes from a few offers that had a low propensity. If none of them happens
    to be bought, the estimate is far off and its observed standard error is small as well. The
    expected standard error does not depend on that luck, so it serves as a lower bound.
    """
    curves = evidence.curves
    figures = (1.0, curves.baskets, curves.discounts)
    bought = Sales(*(evidence.at_logged(np.broadcast_to(f, change.shape)) for f in figures))
    stakes = evidence.policy_weights(change) * (
        net(bought) - net(Sales(0.0, 0.0, 0.0)) + later_values
    )
    probabilities = evidence.at_logged(curves.conversions)
    return float(np.sqrt(stakes**2 @ (probabilities * (1 - probabilities))) / len(evidence))


def _shared_forecast(evidence: Evidence, new: Curves, old: Curves) -> Curves:
    """Return the mean of the two models, scaled for each coupon to the purchases in the log."""
    mean = (new.conversions.astype(np.float64) + old.conversions) / 2
    observed, predicted = (
        np.bincount(evidence.coupon_indexes, figure * (evidence.weights > 0), len(evidence.menu))
        for figure in (evidence.seen.conversion, evidence.at_logged(mean))
    )
    level = observed.sum() / predicted.sum()
    ratios = level * (observed + _PRIOR_PURCHASES) / (predicted * level + _PRIOR_PURCHASES)
    later = _later_per_order(evidence.menu, new, old) * (mean - mean[:, [evidence.menu.baseline]])
    return replace(
        new,
        later=later if later.any() else None,
        conversions=(mean * ratios).clip(0, 1),
        baskets=(new.baskets + old.baskets) / 2,
        discounts=(new.discounts + old.discounts) / 2,
    )
