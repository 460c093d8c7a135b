"""Signs that a log will teach the wrong lesson: prices that were not random, and leaks."""

import numpy as np
import xgboost

from couponry.arrays import Floats
from couponry.formats.schema import Schema
from couponry_training.models.margins import LEAST, log_losses
from couponry_training.models.rows import Rows

_ROWS = 20_000
_PREDICTABLE = 0.03  # share of the variance of price that the features explain
_LEAKY = 0.4  # share of the outcome's entropy that one feature explains
_LEAKY_PRESENCE = 0.25  # the same, for whether it has a value at all


def check_log(shuffled: Rows, schema: Schema) -> list[str]:
    """A check that learns does so on half of a sample, and is judged on the other half."""
    sample = shuffled[:_ROWS]
    learn, judge = sample[::2], sample[1::2]
    names = [feature.name for feature in schema.features]
    if not names:
        return _rising_conversion(sample)
    return (
        _predictable_price(learn, judge, names)
        + _leaks(learn, judge, names)
        + _rising_conversion(sample)
    )


def _rising_conversion(rows: Rows) -> list[str]:
    prices, purchased = (
        v - np.average(v, weights=rows.weights) for v in (rows.prices, rows.purchased)
    )
    products = rows.weights * prices * purchased
    if products.sum() <= 4 * np.sqrt((products**2).sum()):
        return []
    return [
        "purchases rise with price in this log, so curves will come out flat; if the price column "
        "holds the coupon, name it as the coupon and give the list price"
    ]


def _predictable_price(learn: Rows, judge: Rows, names: list[str]) -> list[str]:
    matrix = xgboost.QuantileDMatrix(learn.features(), learn.prices, max_bin=32)
    booster = xgboost.train({"max_depth": 3, "max_bin": 32, "min_child_weight": 20}, matrix, 15)
    guesses = booster.inplace_predict(judge.features())
    (spread, shared), (_, total) = np.cov(guesses, judge.prices, aweights=judge.weights)
    explained = shared**2 / (spread * total) if min(spread, shared, total) > 0 else 0
    evidence = judge.weights.sum() ** 2 / (judge.weights**2).sum()
    if explained < max(_PREDICTABLE, 16 / evidence):  # 16: four standard errors, squared
        return []
    gains = booster.get_score(importance_type="total_gain")
    culprit = names[int(max(gains, key=gains.__getitem__)[1:])]
    return [
        f"price is predictable from the features, chiefly {culprit!r} ({explained:.0%} of its "
        "variance), so this log was not fully randomised and the curves may mistake who got a "
        "price for its effect; train on randomised offers, or give their propensities"
    ]


def _leaks(learn: Rows, judge: Rows, names: list[str]) -> list[str]:
    rate = np.clip(learn.purchased.mean(), LEAST, 1 - LEAST)
    bought = judge.purchased > 0
    entropy = log_losses(np.full(len(judge), rate), judge.purchased).sum()

    def explained(chances: Floats) -> float:
        saved = entropy - log_losses(chances, judge.purchased).sum()
        return float(saved / entropy) if saved > 10 else 0.0

    warnings = []
    for name, known, new in zip(names, learn.features().T, judge.features().T, strict=True):
        chances = _chances_by_value(known, learn.purchased, new, float(rate))
        present, new_present = (np.isfinite(values) * 1.0 for values in (known, new))
        by_presence = _chances_by_value(present, learn.purchased, new_present, float(rate))
        sure = bought[chances > 0.9]
        gives_away = len(sure) >= max(30, 0.1 * bought.sum()) and sure.mean() > 0.99 and rate < 0.5
        if gives_away or explained(chances) > _LEAKY or explained(by_presence) > _LEAKY_PRESENCE:
            warnings.append(
                f"feature {name!r} looks like a leak: alone, it says too much about who purchased; "
                "exclude it unless it is known before the offer is made"
            )
    return warnings


def _chances_by_value(known: Floats, purchased: Floats, new: Floats, rate: float) -> Floats:
    """Conversion in bins of one feature. Missing values and common values get their own bins."""
    ordered = [np.sort(known[purchased == outcome]) for outcome in (0, 1)]
    edges = np.unique(np.concatenate([v[:: len(v) // 8 + 1] for v in ordered]))
    bins, new_bins = (
        np.searchsorted(edges, values) + np.searchsorted(edges, values, side="right")
        for values in (known, new)
    )
    size = 2 * len(edges) + 1
    chances: Floats = (np.bincount(bins, purchased, size) + rate) / (
        np.bincount(bins, None, size) + 1
    )
    return chances.take(new_bins)
