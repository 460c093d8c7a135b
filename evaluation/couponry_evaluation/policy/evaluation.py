"""Judges a bundle on a log, before launch."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from couponry.config import Objective
from couponry.errors import InputError
from couponry.formats.bundle import Bundle
from couponry.formats.model import Model
from couponry.method.money import label
from couponry.method.rule import Rule
from couponry.progress import Progress, silent
from couponry_evaluation.policy.alignment import align, looks_randomised
from couponry_evaluation.policy.comparison import Comparison, Strategy
from couponry_evaluation.policy.estimators import METHODS, Estimate, Evidence, Interval, Method
from couponry_training.fingerprints import overlaps
from couponry_training.logs import Log, LogColumns, read_log
from couponry_training.tables import ReadOptions, Source
from couponry_training.tables.table import DEFAULT_OPTIONS

Verdict = Literal["gain", "no_evidence", "loss", "unreliable"]

_FLOORS = 21
_BINS = 10
_FEW_PURCHASES = 50
_SCORED_AT_ONCE = 65_536


@dataclass(frozen=True)
class FrontierPoint:
    """Doubly robust estimates at one floor, per customer."""

    floor: float
    lam: float
    average_price: float
    conversion: float
    policy: Interval
    mix: Interval
    """The objective of the policy, and of the best mix at the policy's average price."""
    gain: Interval


@dataclass(frozen=True)
class CalibrationPoint:
    predicted: float
    observed: Interval


@dataclass(frozen=True)
class Evaluation:
    verdict: Verdict
    summary: str
    warnings: list[str]
    rows: int
    trained_on_this_log: bool
    model_version: str
    ladder: list[float]
    min_average_price: float
    objective: str
    lam: float
    policy: Strategy
    mix: Strategy
    """The best unpersonalised mix at the floor."""
    matched_mix: Strategy
    """The same at the policy's estimated average price, where the floor binds or is missed."""
    gain: dict[Method, Interval]
    """The policy's objective per customer, less that of `matched_mix`."""
    frontier: list[FrontierPoint]
    calibration: list[CalibrationPoint]
    """By tenth of predicted conversion."""
    calibration_by_price: list[CalibrationPoint]


def evaluate(
    bundle: str | os.PathLike[str] | Bundle,
    log: Source,
    min_average_price: float,
    *,
    price: str = "price",
    purchased: str = "purchased",
    coupon: str | None = None,
    list_price: str | float | None = None,
    propensity: str | None = None,
    objective: Objective = "revenue",
    unit_cost: float = 0.0,
    nearest_price: bool = False,
    options: ReadOptions = DEFAULT_OPTIONS,
    progress: Progress = silent,
) -> Evaluation:
    """Estimate what `bundle` would earn on the customers of `log`, a file or a frame.

    Rows whose price is not on the ladder say nothing about it, unless `nearest_price` is set.
    """
    bundle = bundle if isinstance(bundle, Bundle) else Bundle.read(os.fspath(bundle))
    rule = Rule(bundle.ladder, min_average_price, objective, unit_cost)
    columns = LogColumns(price, purchased, coupon, list_price, propensity)
    rows = read_log(log, columns, options, bundle.schema, lambda step, at: progress(step, 0.3 * at))
    return _evaluate(bundle, rows, rule, nearest_price, progress)


def _evaluate(
    bundle: Bundle, log: Log, rule: Rule, nearest_price: bool, progress: Progress
) -> Evaluation:
    model, rows = Model(bundle), len(log.prices)
    curves = np.empty((rows, len(bundle.ladder)), np.float32)
    for start in range(0, rows, _SCORED_AT_ONCE):
        progress("scoring the log", 0.3 + 0.2 * start / rows)
        block = slice(start, start + _SCORED_AT_ONCE)
        curves[block] = model.curves(log.features[block])

    evidence, ladder, warnings = align(
        bundle.ladder, curves, log.prices, log.purchased, log.propensities, nearest_price
    )
    if ladder.list_price < rule.floor:
        raise InputError(
            f"the log has no row at a ladder price of {label(rule.floor)} or more, "
            "so it cannot show what meeting that floor earns"
        )
    rule = replace(rule, menu=ladder)
    comparison = Comparison(evidence, rule)
    gain = {method: comparison.gain(method).interval() for method in METHODS}
    policy = comparison.strategy(comparison.policy)
    matched_mix = comparison.strategy(comparison.matched_mix.shares)

    facts = bundle.manifest.metrics
    trained_on = facts.get("log_fingerprint") == log.fingerprint or (
        "log_sketch" in facts and overlaps(facts["log_sketch"], log.hashes)
    )
    flaws = _flaws(evidence, comparison, trained_on)
    baseline = matched_mix.doubly_robust.objective.estimate
    verdict, summary = _verdict(gain["doubly_robust"], baseline, rule, bool(flaws))
    if 1 in policy.shares:
        summary += f" The policy offers everyone {label(ladder.prices[policy.shares.index(1)])}."
    reached = policy.doubly_robust.average_price
    if reached.high < rule.floor * (1 - 1e-6):
        warnings.append(
            f"The λ that the model gives misses the floor: the average price is about "
            f"{reached.estimate:.2f}. Live, the pacer would raise λ."
        )
    return Evaluation(
        verdict=verdict,
        summary=summary,
        warnings=flaws + warnings + log.warnings,
        rows=rows,
        trained_on_this_log=trained_on,
        model_version=bundle.version,
        ladder=list(ladder.prices),
        min_average_price=rule.floor,
        objective=rule.objective,
        lam=comparison.lam,
        policy=policy,
        mix=comparison.strategy(comparison.mix.shares),
        matched_mix=matched_mix,
        gain=gain,
        frontier=list(_frontier(evidence, rule, progress)),
        calibration=_calibration(evidence),
        calibration_by_price=_calibration_by_price(evidence),
    )


def _flaws(evidence: Evidence, comparison: Comparison, trained_on: bool) -> list[str]:
    """Reasons that the intervals cannot be taken at their word."""
    flaws = []
    if trained_on:
        flaws.append(
            "This is the log that the model was trained on, or shares rows with it, so the "
            "estimates flatter the model. Evaluate on rows that training never saw."
        )
    elif not looks_randomised(evidence):
        flaws.append(
            "The customers differ from one price to the next, so the prices were not drawn at "
            "random, or not with these propensities. If the chance of a price depended on the "
            "customer, name its column with --propensity."
        )
    weights = evidence.policy_weights(comparison.policy) * evidence.purchased
    purchases = weights.sum() ** 2 / (weights @ weights) if weights.any() else 0.0
    if purchases < _FEW_PURCHASES:
        flaws.append(
            f"Only about {purchases:.0f} purchases were made at the price that the policy would "
            f"have offered. Reliable intervals need {_FEW_PURCHASES} or more."
        )
    return flaws


def _verdict(gain: Interval, baseline: float, rule: Rule, flawed: bool) -> tuple[Verdict, str]:
    def amount(value: float) -> str:
        return f"{value / baseline:+.1%}" if baseline > 0 else f"{value:+.3g}"

    size = (
        f"{amount(gain.estimate)} in {rule.objective} against the best unpersonalised mix "
        f"(95% interval {amount(gain.low)} to {amount(gain.high)})."
    )
    rounding = 1e-6 * abs(baseline)
    if not (gain.low > rounding or gain.high < -rounding):
        return "no_evidence", f"No evidence of a gain from personalising: {size}"
    if flawed:
        return "unreliable", f"This log cannot show a gain or a loss. Taken at face value: {size}"
    if gain.estimate > 0:
        return "gain", f"Personalising gains: {size}"
    return "loss", f"Personalising with this model loses: {size}"


def _frontier(evidence: Evidence, rule: Rule, progress: Progress) -> Iterator[FrontierPoint]:
    floors = np.linspace(rule.prices[0], rule.prices[-1], _FLOORS)
    for step, floor in enumerate(floors[floors > 0].tolist()):
        progress("trying other floors", 0.5 + 0.5 * step / _FLOORS)
        comparison = Comparison(evidence, replace(rule, floor=floor))
        outcome = comparison.outcome(comparison.policy, "doubly_robust")
        mix = evidence.estimate(comparison.matched_mix.shares, rule.values, "doubly_robust")
        yield FrontierPoint(
            floor=floor,
            lam=comparison.lam,
            average_price=outcome.average_price.estimate,
            conversion=outcome.conversion.estimate,
            policy=outcome.objective,
            mix=mix.interval(),
            gain=comparison.gain("doubly_robust").interval(),
        )


def _calibration(evidence: Evidence) -> list[CalibrationPoint]:
    used = evidence.weights > 0
    predicted, purchased = evidence.at_logged_price(evidence.curves)[used], evidence.purchased[used]
    # Equal predictions share a bin: splitting them by row order would show the order, not the fit.
    bins = np.searchsorted(np.quantile(predicted, np.arange(1, _BINS) / _BINS), predicted)
    return [
        CalibrationPoint(float(predicted[rows].mean()), Estimate.mean(purchased[rows]).interval())
        for rows in (bins == number for number in range(_BINS))
        if rows.sum() > 1
    ]


def _calibration_by_price(evidence: Evidence) -> list[CalibrationPoint]:
    return [
        CalibrationPoint(float(predicted.mean()), Estimate.mean(corrected).interval())
        for predicted, corrected in zip(evidence.curves.T, evidence.corrected_curves.T, strict=True)
    ]
