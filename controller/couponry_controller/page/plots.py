"""A day's trace as lines in a unit square, which the template draws as SVG."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from couponry_controller.ledger.ticks import TracePoint

_Series = list[tuple[float, float | None]]
_MIX_POINTS = 6  # trace points pooled into each point of the price mix


@dataclass(frozen=True)
class Plot:
    title: str
    lines: dict[str, str]
    """By label, SVG points with x and y from 0 to 100."""
    marks: list[str]
    """The values at the top, the middle and the bottom."""


def plots_of(trace: Sequence[TracePoint], start: float, end: float) -> list[Plot]:
    points = [((point.taken_at - start) / (end - start), point.values) for point in trace]

    def series(key: str) -> _Series:
        return [(x, values[key]) for x, values in points]

    arms = dict.fromkeys(arm for _, values in points for arm in values["lambda"])
    lambdas = {arm: [(x, values["lambda"].get(arm)) for x, values in points] for arm in arms}
    mix: dict[str, _Series] = {}
    for (_, before), (x, after) in pairwise(points[::_MIX_POINTS]):
        new = {price: n - before["offers"].get(price, 0) for price, n in after["offers"].items()}
        for price, count in new.items() if sum(new.values()) > 0 else ():
            mix.setdefault(price, []).append((x, 100 * count / sum(new.values())))
    return [
        _plot("Average price paid", {"paid": series("average_price"), "floor": series("floor")}),
        _plot("λ", lambdas),
        _plot("Coupon spend", {"spend": series("spend"), "cap": series("cap")}),
        _plot("Price mix, % of offers", mix),
    ]


def _plot(title: str, series: Mapping[str, _Series]) -> Plot:
    known = {name: [(x, y) for x, y in line if y is not None] for name, line in series.items()}
    values = [y for line in known.values() for _, y in line] or [0.0]
    low, high = min(values), max(values)
    margin = max(0.08 * (high - low), 1e-3 * high) or 1.0
    low, high = max(low - margin, 0.0), high + margin
    lines = {
        name: " ".join(f"{100 * x:.2f},{100 * (high - y) / (high - low):.2f}" for x, y in line)
        for name, line in known.items()
        if line
    }
    marks = [f"{y:,.0f}" if high >= 1000 else f"{y:.4g}" for y in (high, (high + low) / 2, low)]
    return Plot(title, lines, marks)
