"""Decide from held-out offers whether the candidate should be promoted to serve.

What matters is what a model's offers earn. But on a few thousand rows, the error of that estimate
is as large as the whole gain from personalising. How well a model predicts the same rows can be
measured far more precisely, and a model that predicts better usually earns more. So prediction
decides, unless the difference in earnings is clear.

The held-out offers were drawn as the training offers were. A model that mistook a sale for the
coupon's effect would predict them well, so predictions are judged on the random part of the draws.

A change in demand is another matter. If the customers who got the deep coupons stop responding, the
few random draws hardly show it, while all the purchases together show it clearly. So that test also
uses the offers that were not random, allowing only for each period's demand and for eligibility.

Earnings include later effects. The held-out offers are too young to show any, so both models'
offers are valued at the candidate's estimate, which rests on the most evidence.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from couponry.allocation.budget import Budget
from couponry.allocation.menu import Menu
from couponry.allocation.stand_ins import MenuMapping
from couponry.arrays import Floats, Ints
from couponry.formats.bundle import Bundle
from couponry.formats.model import Model
from couponry_evaluation.policy.alignment import align
from couponry_evaluation.policy.paired_comparison import compare_policies
from couponry_learning.training_data import TrainingData
from couponry_training.models.grid import Grid
from couponry_training.models.later import LaterEffect
from couponry_training.models.log_odds import MIN_PROBABILITY
from couponry_training.models.regression import logistic_regression
from couponry_training.models.rows import Rows
from couponry_training.models.weighting import PropensityWeighting, offer_probabilities

_CLEAR_EARNINGS_Z = 2.0  # Beyond this many standard errors, earnings overrule prediction.
_DEMAND_CHANGED_Z = 3.0
# A change in who responds is looked for at ten times: at the first new offer, after a twelfth of
# them, and so on up to three quarters. Ten tries need a higher bar than one.
_CHANGE_QUANTILES = np.arange(10) / 12
_RESPONDERS_CHANGED_Z = 3.5
# Refitting on nearly the same rows changes a model by chance, and a few held-out offers cannot show
# whether the change is for the better. So any lead in prediction is enough only if the held-out
# offers have `_ENOUGH_PURCHASES`, or the candidate has `_ENOUGH_GROWTH` times the serving model's
# training rows. Otherwise the lead must be `_SMALL_SAMPLE_Z` standard errors.
_ENOUGH_PURCHASES = 400
_ENOUGH_GROWTH = 2.0
_SMALL_SAMPLE_Z = 1.5
# Today's purchases under the old coupons cannot show the worth of a new coupon, or of a new
# estimate of later effects. A candidate with either wins unless it predicts clearly worse.
_CLEARLY_WORSE_Z = -2.0
_LEVEL_PENALTY = 1.0


@dataclass(frozen=True)
class Difference:
    """The candidate's figure per offer, minus the serving model's."""

    value: float
    standard_error: float

    @property
    def z_score(self) -> float:
        return self.value / self.standard_error if self.standard_error else 0.0


@dataclass(frozen=True)
class PromotionTest:
    """The two models on held-out offers. The fields are `comparison` in `retrain --json`."""

    offers: int
    likelihood: Difference
    """The difference in log-likelihood, on the random part of the draws."""
    plain_likelihood: Difference
    """The same, but counting also the part of the offers that was not random."""
    earnings: Difference
    """The difference in the city's objective, at equal spend."""
    overshoot: Difference
    """The slope of `plain_likelihood` along the line from the serving model to the candidate,
    taken at the candidate. It is positive if a model further along that line would fit better."""
    bar: float
    """The number of standard errors by which the likelihood must lead. If it is negative, the
    candidate knows something that the likelihood cannot show, and may trail by that much."""
    flaws: list[str]
    """Reasons to doubt the difference in earnings."""

    @property
    def favours_candidate(self) -> bool:
        if self._earnings_are_clear:
            return self.earnings.value > 0
        return self.likelihood.z_score > self.bar

    @property
    def demand_changed(self) -> bool:
        """Whether the new offers follow another demand than the old ones.

        The candidate is trained on both. If demand is steady, that is the best fit, and moving
        further from the serving model gains nothing. If demand has changed, the old offers hold the
        candidate back, and the held-out offers show that it should have moved further.
        """
        return self.overshoot.z_score > _DEMAND_CHANGED_Z

    def allowing_for_a_change(self) -> "PromotionTest":
        """Return the test with a lower bar, for a candidate that has learnt a change in demand."""
        return replace(self, bar=_CLEARLY_WORSE_Z)

    @property
    def _earnings_are_clear(self) -> bool:
        return abs(self.earnings.z_score) > _CLEAR_EARNINGS_Z

    def __str__(self) -> str:
        if self._earnings_are_clear:
            lead, caveat = self.earnings, ""
            finding = "earns more" if lead.value > 0 else "earns less"
        else:
            lead, caveat = self.likelihood, ", with no clear difference in earnings"
            finding = "predicts better" if lead.value > 0 else "predicts worse"
            if lead.value > 0 and not self.favours_candidate:
                caveat += f"; on so few offers it takes {self.bar:g}"
            if lead.value <= 0 and self.favours_candidate:
                caveat += "; but it has learnt a new coupon, a later effect or a change in demand"
        return (
            f"on {self.offers:,} offers that neither saw, the candidate {finding} "
            f"than the serving model, by {abs(lead.z_score):.1f} standard errors{caveat}"
        )


def compare_models(
    candidate: Bundle,
    serving: Bundle,
    held_out: TrainingData,
    budget: Budget,
    offered: Menu | None = None,
) -> PromotionTest:
    """Compare two models. A cap in `budget` applies to the total spend of the held-out offers.

    Each may offer the coupons that it knows and that the city's menu, `offered`, still has.
    """
    menu = candidate.menu
    log, old_log = (held_out.read(each.schema, menu) for each in (candidate, serving))
    new = Model(candidate).predict(log.features, log.baskets)
    mapping = MenuMapping(serving.menu, menu)
    old = mapping.curves(Model(serving).predict(old_log.features, log.baskets), log.baskets)
    is_known, is_offered = mapping.known, np.isin(menu.names, (offered or menu).names)
    if not (is_known & is_offered).all():
        new, old = new.limited(is_offered[None]), old.limited((is_known & is_offered)[None])
    later, earlier = (LaterEffect.stored_in(each.metrics) for each in (candidate, serving))
    judge = earlier if new.later is None else later
    earnings = compare_policies(menu, new, old, log, budget, judge.used_error if judge else 0)

    priced = log.on_menu(menu)
    rows = PropensityWeighting.of(log, Grid.of(log, menu)).rows(log)
    # Given that a row got a coupon that both models know, its draw was among those alone.
    probabilities = offer_probabilities(priced, rows) * is_known
    used = (align(menu, new, log).evidence.weights > 0) & is_known[priced.coupon_indexes]
    rows, probabilities = rows[used], probabilities[used]
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    tables = [_log_odds(each.conversions[used]) for each in (new, old)]
    bought, weights = rows.outcomes, rows.weights / rows.weights.mean()
    customers = rows.indexes if log.customers is None else log.customers[used]
    own = [table[np.arange(len(rows)), priced.coupon_indexes[used]] for table in tables]
    effects = [((t - t[:, [menu.baseline]]) * probabilities).sum(axis=1) for t in tables]

    def lead(ours: Floats, theirs: Floats) -> Difference:
        each = bought * (ours - theirs) - np.logaddexp(0, ours) + np.logaddexp(0, theirs)
        return _clustered_mean(weights * each, customers)

    ours, theirs = _with_training_level(own, rows)
    has_grown = candidate.metrics.training_rows >= _ENOUGH_GROWTH * serving.metrics.training_rows
    bar = 0.0 if has_grown or bought.sum() >= _ENOUGH_PURCHASES else _SMALL_SAMPLE_Z
    if not is_known.all() or _knows_more_of_later(later, earlier):
        bar = _CLEARLY_WORSE_Z
    return PromotionTest(
        offers=len(rows),
        likelihood=lead(*_with_training_level(own, rows, probabilities, *effects)),
        plain_likelihood=lead(ours, theirs),
        earnings=Difference(earnings.difference, earnings.standard_error),
        overshoot=_slope_along(ours - theirs, ours, rows, customers),
        bar=bar,
        flaws=earnings.flaws,
    )


def responders_changed_at(candidate: Bundle, new: TrainingData) -> float | None:
    """Return when the customers expected to respond most to coupons stopped doing so, or None.

    Many old offers can hold a candidate so near the serving model that `demand_changed` sees
    nothing. This test asks whether the offers after some time would fit better if customers
    differed less in their response, and finds the time for which that is clearest. It may use
    offers that the candidate was trained on, since that can only hide a change.
    """
    log = new.read(candidate.schema, candidate.menu)
    rows = PropensityWeighting.of(log, Grid.of(log, candidate.menu)).rows(log)
    table = _log_odds(Model(candidate).predict(log.features, log.baskets).conversions)
    offered = log.on_menu(candidate.menu).coupon_indexes
    effects = table - table @ np.bincount(offered, minlength=table.shape[1])[:, None] / len(log)
    personal = (effects - effects.mean(axis=0))[rows.indexes, offered]
    [log_odds] = _with_training_level([table[rows.indexes, offered]], rows)
    customers, times = rows.indexes if log.customers is None else log.customers, new.times

    def z_score(time: float) -> float:
        since = times >= time
        return _slope_along(personal[since], log_odds[since], rows[since], customers[since]).z_score

    time = float(min(np.quantile(times, _CHANGE_QUANTILES), key=z_score))
    return time if z_score(time) < -_RESPONDERS_CHANGED_Z else None


def _log_odds(conversions: Floats) -> Floats:
    found: Floats = logit(conversions.astype(np.float64).clip(MIN_PROBABILITY, 1 - MIN_PROBABILITY))
    return found


def _slope_along(direction: Floats, log_odds: Floats, rows: Rows, customers: Ints) -> Difference:
    """Return the slope of the mean log-likelihood as `direction` is added to the log-odds."""
    weights, conversions = rows.weights / rows.weights.mean(), expit(log_odds)
    direction = direction - np.average(direction, weights=weights * conversions * (1 - conversions))
    return _clustered_mean(weights * (rows.outcomes - conversions) * direction, customers)


def _with_training_level(own: list[Floats], rows: Rows, *of_the_draw: Floats) -> list[Floats]:
    """Return each model's log-odds at the logged coupons, plus a level that is fitted here.

    The level has a constant, because in service the pacer corrects a model's overall level. If the
    draws differ between rows, it also has the period, eligibility and the columns `of_the_draw`.
    A model then gains nothing by crediting a coupon with the demand of the days when it was common.
    """
    columns: list[Any] = [np.ones((len(rows), 1))]
    if rows.draws:
        columns += [rows.draws.periods, rows.draws.barred, *of_the_draw]
    design = np.column_stack(columns)
    count = design.shape[1]
    penalty = np.diag([1e-3, *[_LEVEL_PENALTY] * (count - 1)])
    return [
        start + design @ logistic_regression(design, rows, start, np.zeros(count), penalty, count)
        for start in own
    ]


def _knows_more_of_later(later: LaterEffect | None, earlier: LaterEffect | None) -> bool:
    """Whether the candidate's later effect is over half its error from the serving model's."""
    served = earlier.used if earlier else 0
    return later is not None and abs(later.used - served) > later.used_error / 2


def _clustered_mean(values: Floats, customers: Ints) -> Difference:
    """Return the mean, with a standard error that allows for several rows from one customer."""
    by_customer = np.bincount(customers, values - values.mean())
    return Difference(float(values.mean()), float(np.sqrt(by_customer @ by_customer) / len(values)))
