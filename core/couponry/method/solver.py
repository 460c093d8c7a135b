"""The exact λ for a known crowd, with an allocation that meets the floor and a dual bound.

The slack `Σ q (p - floor)` never falls as the shadow cost rises, so λ is a monotone root. The
search narrows a bracket around it and sets aside every customer whose choice is the same at both
ends, so each step works on fewer rows. Those left at the end are indifferent at λ: just enough of
them take the higher price to meet the floor.
"""

import math
from dataclasses import dataclass

import numpy as np

from couponry.arrays import Floats, Ints
from couponry.errors import InputError
from couponry.method.rule import Rule

_BLOCK = 8192  # rows worked on at once, so that temporaries stay in the CPU cache
_SAMPLE = 8192  # about this many rows give the first bracket for a large crowd


@dataclass(frozen=True)
class Solution:
    lam: float
    """The smallest λ at which the floor can be met."""
    online_lam: float
    """The λ to serve with: `Rule.choose` with draws then splits ties as `choices` does."""
    choices: Ints
    """Each customer's place on the ladder."""
    objective: float
    upper_bound: float
    """No allocation that meets the floor, whole or fractional, has a higher objective."""
    conversions: float
    average_price: float | None
    """None when no purchase is expected."""


@dataclass(frozen=True)
class _Choices:
    """Some customers' best prices at one shadow cost, and their conversion there."""

    cost: float
    places: Ints
    conversions: Floats

    def only(self, rows: Ints) -> "_Choices":
        return _Choices(self.cost, self.places[rows], self.conversions[rows])

    def slacks(self, rule: Rule) -> Floats:
        return self.conversions * (rule.prices - rule.floor).take(self.places)


def solve(curves: Floats, rule: Rule, weights: Floats | None = None) -> Solution:
    """Solve for one row of `curves` per customer, or per group of `weights` customers."""
    _check(curves, rule)
    if weights is not None:
        curves = curves * weights[:, None]
    low, high = _bracket(curves, rule)
    if high is None:
        return _solution(rule, low, 0.0, 0.0, _lagrangian(rule, low, 0.0))

    cost = _narrow(curves, rule, low, high)
    lam = rule.lam(cost)
    bound = _lagrangian(rule, low, lam)
    moved = _split_ties(rule, low, high)
    return _solution(rule, low, lam, rule.lam(cost - rule.spread * (1 - moved)), bound)


def _check(curves: Floats, rule: Rule) -> None:
    if curves.ndim != 2 or curves.shape[1] != len(rule.ladder):
        raise InputError(
            f"curves need a column for each of {len(rule.ladder)} prices, not shape {curves.shape}"
        )
    if not len(curves):
        raise InputError("there are no customers to solve for")
    if not (curves.min() >= 0 and curves.max() <= 1):
        row, place = np.argwhere(~((curves >= 0) & (curves <= 1)))[0]
        raise InputError(
            f"customer {row + 1}, column {rule.ladder.curve_columns[place]}: "
            f"a conversion must lie between 0 and 1, not {curves[row, place]}"
        )


def _choose(curves: Floats, rule: Rule, cost: float) -> _Choices:
    """`Rule.choose` without draws, arranged for many rows: a pass per price, block by block."""
    count, width = curves.shape
    margins = np.ones(width) if cost == -math.inf else rule.prices - cost
    places, conversions = np.empty(count, np.int8), np.empty(count)
    for start in range(0, count, _BLOCK):
        block = curves[start : start + _BLOCK]
        best = block[:, 0] * margins[:1]
        chosen = np.zeros(len(block), np.int8)
        for place in range(1, width):
            gains = block[:, place] * margins[place : place + 1]
            np.maximum(chosen, (gains >= best).view(np.int8) * np.int8(place), out=chosen)
            np.maximum(best, gains, out=best)
        places[start : start + _BLOCK] = chosen
        conversions[start : start + _BLOCK] = block.take(np.arange(0, block.size, width) + chosen)
    return _Choices(cost, places, conversions)


def _bracket(curves: Floats, rule: Rule) -> tuple[_Choices, _Choices | None]:
    """Choices that miss the floor and choices that meet it; or those at λ = 0, if they meet it."""
    free = rule.shadow_cost(0.0)
    guesses = []
    if len(curves) > 4 * _SAMPLE:
        guess = rule.shadow_cost(solve(_sample(curves), rule).lam)
        width = 0.02 * (rule.floor - guess)
        guesses = [cost for cost in (guess - width, guess + width) if free < cost < rule.floor]

    low = high = None
    for cost in guesses:
        choices = _choose(curves, rule, cost)
        if choices.slacks(rule).sum() >= 0:
            high = choices
            break
        low = choices
    if low is None:
        low = _choose(curves, rule, free)
        if low.slacks(rule).sum() >= 0:
            return low, None
    # At a shadow cost equal to the floor no customer's slack is negative.
    return low, high or _choose(curves, rule, rule.floor)


def _sample(curves: Floats) -> Floats:
    """Evenly spaced rows, scaled back to conversions if they carry weights."""
    rows = curves[:: len(curves) // _SAMPLE]
    return rows / max(float(rows.max()), 1.0)


def _narrow(curves: Floats, rule: Rule, low: _Choices, high: _Choices) -> float:
    """Return the root, and move `low` and `high`, in place, to the choices on each side of it.

    Each step tries the cost at which the two ends' total gains are equal. If nothing beats them
    there, both are optimal at that cost, and it is the root exactly.
    """
    lowest, highest = low.cost, high.cost
    differs = low.places != high.places
    rows, settled = np.flatnonzero(differs), float((low.slacks(rule) * ~differs).sum())
    while True:
        below, above = low.only(rows), high.only(rows)
        lost = float((below.conversions - above.conversions).sum())
        gained = float((above.slacks(rule) - below.slacks(rule)).sum())
        cost = rule.floor - gained / lost if lost > 0 else highest
        if not lowest < cost < highest:
            return min(max(cost, lowest), highest)
        middle = _choose(curves[rows], rule, cost)
        slacks = middle.slacks(rule)
        if settled + slacks.sum() < 0:
            end, other, lowest = low, above, cost
        else:
            end, other, highest = high, below, cost
        end.places[rows], end.conversions[rows] = middle.places, middle.conversions
        differs = middle.places != other.places
        rows, settled = rows[differs], settled + float(slacks[~differs].sum())
        if not len(rows):  # only rounding told the two ends apart
            return cost


def _split_ties(rule: Rule, low: _Choices, high: _Choices) -> float:
    """Move indifferent customers from `low` to their choice in `high` until the floor is met.

    Returns the share of their slack that a fractional allocation would need.
    """
    tied = np.flatnonzero(low.places != high.places)
    if not len(tied):
        return 1.0
    gained = np.cumsum(high.only(tied).slacks(rule) - low.only(tied).slacks(rule))
    missing = -float(low.slacks(rule).sum())
    # The margin keeps the floor met however a reader orders the sum.
    margin = 1e-12 * rule.floor * float(low.conversions.sum())
    moved = tied[: int(np.searchsorted(gained, missing + margin)) + 1]
    low.places[moved], low.conversions[moved] = high.places[moved], high.conversions[moved]
    return min(missing / gained[-1], 1.0) if gained[-1] > 0 else 1.0


def _purchases(rule: Rule, choices: _Choices) -> Floats:
    """Expected purchases at each price."""
    totals = np.bincount(choices.places, choices.conversions, minlength=len(rule.ladder))
    return np.asarray(totals, dtype=np.float64)


def _lagrangian(rule: Rule, best: _Choices, lam: float) -> float:
    """The dual function at `lam`, given choices that are best there."""
    return float(_purchases(rule, best) @ (rule.values + lam * (rule.prices - rule.floor)))


def _solution(
    rule: Rule, choices: _Choices, lam: float, online_lam: float, bound: float
) -> Solution:
    purchases = _purchases(rule, choices)
    conversions, objective = float(purchases.sum()), float(purchases @ rule.values)
    slack = float(purchases @ (rule.prices - rule.floor))
    return Solution(
        lam=lam,
        online_lam=online_lam,
        choices=choices.places,
        objective=objective,
        upper_bound=max(bound, objective),
        conversions=conversions,
        average_price=rule.floor + slack / conversions if conversions > 0 else None,
    )
