"""Later effects: what a coupon adds to a customer's next weeks, or takes from them.

A coupon acts on the future through the extra order that it causes today. If that order would have
come next week anyway, the customer later orders one fewer. If it starts a habit, they order more.
We call that change *later orders per extra order*: -1 if every extra order was only brought
forward, and 0 if the future is untouched. A coupon's later effect is that number, times the size of
such an order (see `later_sizes`), times the conversion that the coupon adds.

Comparing buyers with others cannot measure it, since buyers are more loyal to begin with. So the
random draw serves as an instrument. Suppose that a customer converts at 0.2 with no coupon and 0.3
with one, and that each was equally likely. The draw then gave them 0.05 more orders today than
expected, or 0.05 fewer, by luck alone. We regress their later gross, less its forecast, on that
luck. The slope is linear in the features, and is shrunk toward 0 where the evidence is weak.

The horizon is cut into spans, such as days 1 to 3, 4 to 7, 8 to 14 and 15 to 28. Each has its own
regression, on all the rows that are old enough for it. So learning begins a few days after the
first offers, and need not wait for a whole horizon. `later_prior` combines the spans.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xgboost
from scipy.special import ndtri

from couponry.allocation.curves import Curves
from couponry.allocation.menu import Menu
from couponry.arrays import Floats, Ints
from couponry.errors import InputError
from couponry.formats.metrics import Metrics
from couponry_training.logs import Log
from couponry_training.logs.drift import find_drift
from couponry_training.logs.later_orders import with_later_orders
from couponry_training.logs.log import EARLY_DAYS
from couponry_training.models.discounts import outlier_cap
from couponry_training.models.encoding import Encoding
from couponry_training.models.grid import Grid
from couponry_training.models.later_prior import over_the_horizon
from couponry_training.models.later_sizes import fit_usual_order, later_sizes, order_sizes
from couponry_training.models.linear import cross_products, posterior_mean
from couponry_training.models.log_odds import LogOddsModel
from couponry_training.models.network import Network, merge_networks
from couponry_training.models.weighting import PropensityWeighting, offer_probabilities

_MIN_CUSTOMERS = 100  # who ordered in a span, for that span to count
_MAX_ROWS, _MAX_CELLS, _SURVEY_ROWS = 1_000_000, 100_000_000, 20_000
_VARIANCE_POWER = 1.5  # The variance of a customer's later gross grows as this power of its mean.
_FORECAST = {
    "objective": "reg:tweedie",
    "tweedie_variance_power": _VARIANCE_POWER,
    "max_depth": 4,
    "eta": 0.2,
    "max_bin": 64,
    "min_child_weight": 50,
    "reg_lambda": 50,
}
_FORECAST_TREES = 40
_USUAL_HORIZON, _MIN_HORIZON = 28, 2
_Z = float(ndtri(0.975))
_WARNING_Z = 2.7  # More than usual, because up to five lengths of time are tested.
_MUCH_LESS_PRECISE = 1.25
# The prior of `posterior_mean` is made for log-odds. A feature is expected to change a later effect
# less than it changes those, so that prior's standard deviations are multiplied by this.
_SLOPE_SCALE = 0.2
# A false difference between customers sends coupons to a whole group at a loss. So the features are
# used for a span only on evidence that chance alone would give in at most this share of logs.
_FALSE_SLOPES = 0.001


@dataclass(frozen=True)
class LaterEffect:
    """The mean later orders per extra order."""

    horizon_days: int | None
    """None if the log came with its later orders, and did not say over how long."""
    days: int
    """How many days of the horizon the log can show. A young log shows only the first few."""
    estimate: float
    """Over those days, as the log alone shows it."""
    standard_error: float
    """Clustered by customer."""
    rows: int
    """The number of rows that are at least that many days old."""
    used: float
    """What a model counts for the whole horizon, after shrinking."""
    used_error: float
    """The standard error of `used`, which also allows for the days that the log cannot show."""

    @classmethod
    def stored_in(cls, metrics: Metrics) -> "LaterEffect | None":
        if (stored := metrics.later_effect) is None:
            return None
        return cls(
            horizon_days=metrics.horizon_days,
            days=int(stored.get("days", metrics.horizon_days or _USUAL_HORIZON)),
            estimate=stored["estimate"],
            standard_error=stored["standard_error"],
            rows=int(stored["rows"]),
            used=stored["used"],
            used_error=stored.get("used_error", stored["standard_error"]),
        )

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% confidence interval."""
        return self.estimate - _Z * self.standard_error, self.estimate + _Z * self.standard_error

    @property
    def warning(self) -> str | None:
        """What to tell a user who counts no later effects, or None if there is no clear one."""
        if abs(self.estimate) <= _WARNING_Z * self.standard_error:
            return None
        low, high = sorted(np.abs(self.interval))
        when = f"the next {self.days} days" if self.horizon_days else "the horizon"
        change, error = ("fewer", "overstate") if self.estimate < 0 else ("more", "understate")
        return (
            f"coupons have a later effect: for each extra order that they bring today, customers "
            f"place {abs(self.estimate):.2f} {change} in {when} (95% interval {low:.2f} to "
            f"{high:.2f}), so figures for the day alone {error} what coupons earn; count it with "
            "--horizon-days, or horizon_days in the city's config"
        )


@dataclass(frozen=True)
class LaterFit:
    model: LogOddsModel
    """Has one output, which is the later orders per extra order, and not log-odds."""
    effect: LaterEffect | None
    """None if too few customers have had the time to order again. The model then gives 0."""
    shorter: tuple[LaterEffect, ...] = ()
    """The estimates for shorter times than `effect.days`, such as 3, 7 and 14 days, in order."""
    usual_order: LogOddsModel | None = None
    """Gives the logarithm of a customer's usual order. None unless the basket is known."""

    @property
    def served(self) -> LogOddsModel:
        """One model with the output of `model`, and then that of `usual_order` if there is one."""
        if self.usual_order is None:
            return self.model
        return merge_networks(self.model @ np.eye(1, 2) + self.usual_order @ np.eye(1, 2, 1))

    def metrics(self) -> dict[str, Any] | None:
        if (effect := self.effect) is None:
            return None
        low, high = effect.interval
        found = {name: value for name, value in vars(effect).items() if name != "horizon_days"}
        return found | {"low": low, "high": high}

    def or_earlier(self, earlier: LaterEffect | None) -> "LaterFit":
        """Return this fit, or an earlier model's estimate if that was much more precise.

        A city takes weeks to gather evidence. Until then it keeps what its first log taught.
        """
        own = self.effect.used_error if self.effect else np.inf
        if earlier is None or own <= _MUCH_LESS_PRECISE * earlier.used_error:
            return self
        return LaterFit(LogOddsModel(np.array([earlier.used])), earlier, (), self.usual_order)


def find_later_effect(log: Log, menu: Menu, curves: Curves) -> LaterEffect | None:
    """Test whether the offers changed what customers ordered afterwards. See its `warning`.

    `curves` has a model's predictions for each row. Return None if the log cannot tell, because it
    has no dates, covers under a week or so, or has few customers who came back. With no horizon,
    the test takes a third of the log's days, and at most 28. If the effect is clear only over
    fewer days, as it often is when customers wait, the result is for the most days that show it.
    """
    horizon = log.horizon_days
    if log.later_gross is None:
        if log.days is None or log.customers is None:
            return None
        horizon = horizon or min(int(np.ptp(log.days) + 1) // 3, _USUAL_HORIZON)
        if not log.horizon_days and horizon < _MIN_HORIZON:
            return None
        log = with_later_orders(log, menu, horizon)
    if drift := find_drift(log):
        whole, log = log, drift.correct(log)
        curves = curves[np.searchsorted(whole.rows, log.rows)]
    log = replace(log, horizon_days=horizon)
    if not len(kept := rows_with_later_orders(log)):
        return None
    fit = fit_later(log[kept], menu, curves[kept])
    clear = [each for each in (*fit.shorter, fit.effect) if each and each.warning]
    return clear[-1] if clear else fit.effect


def rows_with_later_orders(log: Log) -> Ints:
    """Return the rows whose first span is over, or a random sample if they are very many."""
    rows = np.flatnonzero(~np.isnan(_spans(log)[1][:, 0]))
    most = min(_MAX_ROWS, _MAX_CELLS // (log.features.shape[1] + 1))
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def _spans(log: Log) -> tuple[list[int], Floats]:
    """Return the last day of each span, and each row's gross in it, which is NaN until it is over.

    A log that came with the sum for the whole horizon alone has one span.
    """
    if log.later_gross is None:
        raise InputError("the log has no later orders")
    ends, totals = [log.horizon_days or _USUAL_HORIZON], [log.later_gross]
    if log.horizon_days and log.later_gross_early is not None:
        for days, column in zip(EARLY_DAYS[::-1], log.later_gross_early.T[::-1], strict=True):
            # A shorter sum is of use only if every row that has the longer one has it too.
            is_known = ~np.isnan(column)
            if days < log.horizon_days and is_known.any() and np.isnan(totals[0][~is_known]).all():
                ends, totals = [days, *ends], [column, *totals]
    return ends, np.diff(np.column_stack(totals), axis=1, prepend=0)


def _with_enough_customers(
    ends: list[int], gross: Floats, customers: Ints
) -> tuple[list[int], Floats]:
    """Merge each span in which too few customers ordered into the next one.

    If the last spans have too few even together, they get no column of gross. The horizon's last
    day is returned as an end all the same, since the model must count those days too.
    """
    kept: list[int] = []
    columns, first = [], 0
    for last, end in enumerate(ends):
        joined = gross[:, first : last + 1].sum(axis=1)
        if len(np.unique(customers[joined > 0])) >= _MIN_CUSTOMERS:
            kept.append(end)
            columns.append(joined)
            first = last + 1
    return sorted({*kept, ends[-1]}), np.array(columns).T


def fit_later(log: Log, menu: Menu, curves: Curves, personalised: bool = False) -> LaterFit:
    """Fit the later orders per extra order. `log` has only `rows_with_later_orders`."""
    nothing = LaterFit(LogOddsModel(np.zeros(1)), None)
    customers = np.arange(len(log)) if log.customers is None else log.customers
    ends, gross = _with_enough_customers(*_spans(log), customers)
    if not gross.size:
        return nothing
    log = replace(log, weights=None)  # Evidence is too scarce here to let old rows fade.
    rows = PropensityWeighting.of(log, Grid.of(log, menu)).rows(log)
    log, inputs = log.on_menu(menu), rows.inputs()
    conversions = curves.conversions.astype(np.float64)
    expected = (offer_probabilities(log, rows) * conversions).sum(axis=1)
    extra_orders = conversions[np.arange(len(log)), log.coupon_indexes] - expected
    sizes, is_over = order_sizes(curves, menu), ~np.isnan(gross)
    if not np.abs(extra_orders * sizes[:, 0])[is_over[:, -1]].max() > 1e-6 * sizes.max():
        return nothing
    encoding = Encoding.of(inputs[:: len(log) // _SURVEY_ROWS + 1], log.schema)
    usual_order = fit_usual_order(encoding, inputs, sizes) if menu.form == "basket" else None
    sizes = (later_sizes(sizes, usual_order.predict(rows)) if usual_order else sizes)[:, 0]
    luck = extra_orders * sizes

    gross = np.nan_to_num(gross).clip(0, outlier_cap(np.nansum(gross, axis=1))[0])
    # One forecast serves all the spans. A young row's gross is scaled up for the spans it lacks.
    span_means = gross.sum(axis=0) / is_over.sum(axis=0)
    whole = gross.sum(axis=1) * span_means.sum() / (is_over @ span_means)
    forecast = forecast_later_gross(log, np.column_stack([inputs, expected]), whole, customers)
    surprises = gross - np.outer(forecast, gross.sum(axis=0) / (forecast @ is_over))
    # Weight each row by its precision. Large baskets are held back, so that a few cannot decide.
    weights = rows.weights / np.maximum(forecast, forecast.mean() / 5) ** _VARIANCE_POWER
    weights *= np.minimum(np.quantile(sizes, 0.99) / np.maximum(sizes, 1e-9), 1) ** 2
    # Each span's slope is a weighted sum of the surprises. These are the weights, by row and span.
    influences = (weights * luck)[:, None] * is_over
    influences /= luck @ influences
    estimates = (influences * surprises).sum(axis=0)
    scores = influences * (surprises - np.outer(luck, estimates))
    by_customer = np.array([np.bincount(customers, span) for span in scores.T], np.float64).T
    noise = by_customer.T @ by_customer
    used = over_the_horizon(ends, estimates, noise)
    *shorter, effect = (
        LaterEffect(
            log.horizon_days,
            ends[last],
            float(estimates[: last + 1].sum()),
            float(np.sqrt(noise[: last + 1, : last + 1].sum())),
            int(is_over[:, last].sum()),
            *used,
        )
        for last in range(len(estimates))
    )
    model = LogOddsModel(np.array([effect.used]))
    if personalised and len(encoding):
        information = influences * luck[:, None] / noise.diagonal()
        # Take off what the row's real purchase explains, and not its predicted one. Otherwise an
        # error in some customers' predicted response would pass for a later effect of their own.
        unexplained = surprises - np.outer((log.purchased - expected) * sizes, estimates)
        model += _slopes(encoding, inputs, information, influences * unexplained / noise.diagonal())
    return LaterFit(model, effect, tuple(shorter), usual_order)


def _slopes(
    encoding: Encoding, inputs: Floats, information: Floats, scores: Floats
) -> LogOddsModel:
    """Return how the features move the later effect from its mean, summed over the spans.

    `information` and `scores` have a column per span. They take their scale from the clustered
    variance of that span's mean.
    """
    table, scale = encoding.apply(inputs), _SLOPE_SCALE / math.sqrt(scores.shape[1])
    means = (information[:, 0] @ table / information[:, 0].sum()).astype(np.float32)
    table -= means
    slopes = np.zeros((len(encoding), 1))
    bar = -ndtri(_FALSE_SLOPES / 2 / len(encoding) / scores.shape[1])
    for weights, errors in zip(information.T, scores.T, strict=True):
        products = cross_products(table, scale * np.sqrt(weights)[:, None])
        gradient = (errors * scale).astype(np.float32) @ table
        # Each gradient's variance is the larger of what the weights assume and what the rows show.
        observed = cross_products(table, scale * errors[:, None]).diagonal()
        if not (gradient**2 > bar**2 * np.maximum(observed, products.diagonal())[:-1]).any():
            continue
        target = np.append(gradient, 0)[None]
        variances = np.full(target.shape, 0.1**2)
        for _ in range(3):
            fitted = posterior_mean(products, target, variances)
        slopes += scale * fitted.T[:-1]
    lines = LogOddsModel.of(Network.linear(encoding, slopes), np.eye(1))
    return LogOddsModel(-means @ slopes) + lines


def forecast_later_gross(log: Log, inputs: Floats, gross: Floats, customers: Ints) -> Floats:
    """Forecast each row's later gross from what was known before its draw, to cut the noise.

    Each half of the customers is predicted by trees that were fitted on the other half. Besides the
    features they see the day, and how often the customer had come and bought earlier in the log.
    """
    if log.days is not None:
        order = np.lexsort((log.days, customers))
        keys = (
            customers[order] * (np.ptp(log.days) + 2) + np.floor(log.days - log.days.min())[order]
        )
        first, today = (np.searchsorted(k, k) for k in (customers[order], keys))
        bought = np.append(0, log.purchased[order].cumsum())
        past = np.column_stack([today - first, bought[today] - bought[first]])[order.argsort()]
        inputs = np.column_stack([inputs, log.days - log.days.min(), past])
    forecast, mean = np.empty(len(gross)), gross.mean()
    for half in (customers % 2 == 0, customers % 2 == 1):
        matrix = xgboost.QuantileDMatrix(inputs[~half], gross[~half] / mean, max_bin=64)
        trees = xgboost.train(_FORECAST | {"base_score": 1.0}, matrix, _FORECAST_TREES)
        forecast[half] = mean * trees.inplace_predict(inputs[half])
    return forecast
