"""An evaluation as a table and as an HTML report."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from couponry.method.money import label
from couponry_evaluation.policy.estimators import METHODS, Interval, Method
from couponry_evaluation.policy.evaluation import CalibrationPoint, Evaluation
from couponry_evaluation.report import Report

_METHOD_NAMES = {"doubly_robust": "Doubly robust", "snipw": "Self-normalised IPW"}
_POLICY, _MIX = "#1f6fb2", "#c96a11"


def estimate_table(result: Evaluation, method: Method) -> tuple[list[str], list[list[str]]]:
    """The header and the rows."""
    strategies = {"Policy": result.policy, "Best mix": result.mix}
    if not np.allclose(result.mix.shares, result.matched_mix.shares, atol=1e-4):
        strategies["Best mix, same price"] = result.matched_mix
    outcomes = {name: getattr(strategy, method) for name, strategy in strategies.items()}
    return [_METHOD_NAMES[method], "Conversion", "Revenue per customer", "Average price"], [
        [
            name,
            _show(outcome.conversion, ".2%"),
            _show(outcome.revenue, ".3f"),
            _show(outcome.average_price, ".2f"),
        ]
        for name, outcome in outcomes.items()
    ]


def write_report(result: Evaluation, path: str | Path) -> None:
    """Write one self-contained HTML file."""
    report = Report(f"Evaluation at a floor of {label(result.min_average_price)}")
    report.note(result.summary, "good" if result.verdict == "gain" else "warning")
    for warning in result.warnings:
        report.note(warning, "warning")
    report.note(
        f"Model {result.model_version} on {result.rows:,} logged offers, at λ = {result.lam:.4g}. "
        "A mix offers prices in fixed shares, whoever the customer is. The gain is taken over the "
        "best mix with the same average price as the policy. Brackets, bands and bars are 95% "
        "intervals."
    )
    for method in METHODS:
        report.table(*estimate_table(result, method))
    report.table(
        ["Gain at the same average price", f"{result.objective.capitalize()} per customer"],
        [[_METHOD_NAMES[method], _show(gain, "+.3f")] for method, gain in result.gain.items()],
    )
    _floors(report, result)
    _prices(report, result)
    _calibration(report, result)
    report.write(path)


def _floors(report: Report, result: Evaluation) -> None:
    points, unit = result.frontier, f"{result.objective.capitalize()} per customer"
    floors = [point.floor for point in points]
    report.heading("Choosing a floor")
    caption = "Doubly robust. Where the floor binds, the mix is held to the policy's average price."
    with report.figure(caption) as figure:
        left, right = figure.subplots(1, 2)
        _band(left, floors, [point.policy for point in points], _POLICY, "Policy")
        _band(left, floors, [point.mix for point in points], _MIX, "Best mix")
        left.set(xlabel="Floor", ylabel=unit)
        left.legend()
        _band(right, floors, [point.gain for point in points], _POLICY, "Gain")
        right.axhline(0, color="black", linewidth=0.8)
        right.set(xlabel="Floor", ylabel="Gain over the best mix")
        for axes in (left, right):
            axes.axvline(result.min_average_price, color="grey", linestyle=":")
    report.table(
        ["Floor", "Average price", "Conversion", unit, "Gain"],
        [
            [
                f"{point.floor:.2f}",
                f"{point.average_price:.2f}",
                f"{point.conversion:.2%}",
                _show(point.policy, ".3f"),
                _show(point.gain, "+.3f"),
            ]
            for point in points[::-2][::-1]
        ],
    )


def _prices(report: Report, result: Evaluation) -> None:
    report.heading("Prices offered")
    with report.figure("The share of customers offered each price.", (8, 3)) as figure:
        axes, places = figure.subplots(), np.arange(len(result.ladder))
        axes.bar(places - 0.2, result.policy.shares, 0.4, color=_POLICY, label="Policy")
        axes.bar(places + 0.2, result.mix.shares, 0.4, color=_MIX, label="Best mix at the floor")
        every = math.ceil(len(places) / 16)
        axes.set_xticks(places[::every], [label(price) for price in result.ladder[::every]])
        axes.set(xlabel="Price", ylabel="Customers")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.legend()


def _calibration(report: Report, result: Evaluation) -> None:
    report.heading("Calibration")
    caption = "Left: logged offers by tenth of predicted conversion. Right: the average curve."
    with report.figure(caption) as figure:
        left, right = figure.subplots(1, 2)
        predicted = [point.predicted for point in result.calibration]
        _fit(left, predicted, result.calibration)
        left.set(xlabel="Predicted conversion", ylabel="Conversion")
        left.xaxis.set_major_formatter(PercentFormatter(1))
        left.legend(loc="upper left")
        _fit(right, result.ladder, result.calibration_by_price)
        right.set(xlabel="Price")


def _fit(axes: Axes, places: Sequence[float], points: Sequence[CalibrationPoint]) -> None:
    axes.plot(places, [point.predicted for point in points], color=_POLICY, label="Predicted")
    axes.errorbar(
        places,
        [point.observed.estimate for point in points],
        [point.observed.high - point.observed.estimate for point in points],
        fmt="o",
        color="black",
        markersize=4,
        label="Observed",
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _band(axes: Axes, x: list[float], values: list[Interval], colour: str, name: str) -> None:
    axes.plot(x, [value.estimate for value in values], color=colour, label=name)
    lows, highs = [value.low for value in values], [value.high for value in values]
    axes.fill_between(x, lows, highs, color=colour, alpha=0.15, linewidth=0)


def _show(value: Interval, style: str) -> str:
    if math.isnan(value.estimate):
        return "unknown"
    estimate, low, high = (round(part, 9) + 0.0 for part in (value.estimate, value.low, value.high))
    return f"{estimate:{style}} ({low:{style}} to {high:{style}})"
