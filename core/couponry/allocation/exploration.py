"""How an adaptive arm explores: a coupon's probability falls with its gap to the best coupon.

This is inverse-gap weighting, a method for contextual bandits (Foster and Rakhlin, "Beyond UCB",
2020). If a customer has K eligible coupons, each one except the best has the probability `1 / (K +
sharpness × gap)`, and the best has the rest. With three coupons, a sharpness of 100, and gaps of
0.02 and 0.17, the probabilities are 0.75, 0.2 and 0.05.

A gap is a shortfall in `value + λ slack`, which is what the offer costs once the budget has been
made up elsewhere. So each coupon other than the best costs less than `1 / sharpness` per customer,
and a tighter budget explores less.
"""

import math

import numpy as np

from couponry.allocation.curves import Curves
from couponry.allocation.rule import Rule
from couponry.arrays import Floats, Ints

# Sharpness is this constant times the square root of the log's count of purchases (roughly), over
# the objective per customer. A model's error shrinks with that root, and so does the largest gap
# that is still worth testing.
_SHARPNESS = 8.0
_SHARE_OF_GAIN, _LARGEST_FACTOR, _PURCHASES_PER_FACTOR = 0.25, 4, 500  # see `_small_gain_factor`


def sharpness_of(rule: Rule, sample: Curves, rows: float, max_cost: float | None = None) -> float:
    """Return the sharpness for a model that was fitted on `rows` offers and predicts `sample`.

    `max_cost` bounds the share of the objective that exploring gives up, by the model's estimate.
    """
    conversion = float(sample.conversions.mean(dtype=np.float64))
    purchases = rows * conversion * (1 - conversion)
    values = rule.value(sample)
    # The baseline is always within the budget, so no allocation is worth less than it.
    baseline = max(float(values[:, rule.menu.baseline].mean(dtype=np.float64)), 1e-9)
    if sample.eligible is not None:
        values = np.where(sample.eligible, values, values[:, [rule.menu.baseline]])
    gain = max(float(values.max(axis=1).mean(dtype=np.float64)) / baseline - 1, 1e-9)

    other_coupons, relative = len(rule.menu) - 1, _SHARPNESS * math.sqrt(purchases)
    if relative:
        relative *= _small_gain_factor(other_coupons / relative, gain, purchases)
    if max_cost is not None:
        relative = max(relative, other_coupons / max_cost)
    return relative / baseline


def _small_gain_factor(cost: float, gain: float, purchases: float) -> float:
    """Return a factor on the sharpness, so that exploring does not cost all that coupons gain.

    `cost` is the most that exploring would cost, and `gain` is what the model expects of the best
    coupons. Both are shares of the objective. A cost of 0.2% and a gain of 0.4% give a factor of 2,
    which brings the cost down to a quarter of the gain.

    The model may be wrong about the gain, and only exploring would show that. So the factor is at
    most 4, and less for a young model: at most 1 after 500 purchases, and 2 after 1,000.
    """
    wanted = cost / (_SHARE_OF_GAIN * gain)
    return max(min(wanted, purchases / _PURCHASES_PER_FACTOR, _LARGEST_FACTOR), 1)


def probabilities(
    rule: Rule, curves: Curves, lam: float, sharpness: float, draws: Floats | None = None
) -> Floats:
    """Return each customer's probability of each coupon, which is 0 for an ineligible one.

    `draws` are those of `Rule.choose`. The result depends on whether λ is stated under a rate or
    under a cap, so code that predicts an engine's offers must use the engine's rule.
    """
    curves = curves.by_column()
    scores = rule.scores(curves, rule.shadow_cost(lam), draws)
    best = np.arange(len(curves)), rule.best(curves, scores)
    in_objective = (lam or 1.0) if rule.objective == "conversions" else 1 + lam
    gaps = np.subtract(scores[best][:, None], scores, dtype=np.float64)
    count = len(rule.menu) if curves.eligible is None else curves.eligible.sum(axis=1)[:, None]
    propensities: Floats = 1 / (count + gaps * max(sharpness * in_objective, 1e-300))
    propensities[best] += 1 - propensities.sum(axis=1)
    return propensities


def draw(propensities: Floats, uniforms: Floats) -> Ints:
    """Pick a coupon per row with these probabilities, given a uniform on (0, 1) for every cell.

    Each coupon gets an exponential waiting time whose rate is its probability, and the earliest
    wins. With the same uniforms, a small change in the probabilities seldom changes the winner. So
    asking again with another basket or λ does not give a customer a fresh try.
    """
    coupon_indexes: Ints = (propensities / np.log(uniforms)).argmin(axis=1)
    return coupon_indexes
