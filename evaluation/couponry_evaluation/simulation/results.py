"""Pacers, judged over seeds. Every figure is a share, not a percentage."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, get_args

import numpy as np

from couponry.arrays import Floats
from couponry.config import PacerName
from couponry.method.rule import Rule
from couponry.progress import Progress, silent
from couponry_evaluation.simulation.hindsight import Hindsight
from couponry_evaluation.simulation.play import play
from couponry_evaluation.simulation.scenario import Scenario
from couponry_evaluation.simulation.world import build_world

PACERS: tuple[PacerName, ...] = get_args(PacerName)


@dataclass(frozen=True)
class DayResult:
    """A figure that has no meaning, such as the miss of a city with no floor, is NaN."""

    seed: int
    average_price: float
    miss: float
    """From the floor; negative below it."""
    cap_used: float
    revenue_share: float
    """The objective, over that of a constant λ with the same average price."""
    objective_deviation: float
    """From the optimum's objective. Overspending makes it positive."""
    prices_differ: float
    """The share of customers whose price is not the optimum's."""
    optimal_lam: float
    hours: Floats
    lams: Floats
    average_prices: Floats


@dataclass(frozen=True)
class Result:
    """One pacer's days in one scenario."""

    days: list[DayResult]

    @property
    def miss(self) -> float:
        """The mean distance from the floor, on either side."""
        return self._mean(lambda day: abs(day.miss))

    @property
    def signed_miss(self) -> float:
        return self._mean(lambda day: day.miss)

    @property
    def worst_miss(self) -> float:
        return float(np.max([abs(day.miss) for day in self.days]))

    @property
    def days_below(self) -> float:
        return self._mean(lambda day: np.nan if np.isnan(day.miss) else day.miss < -1e-12)

    @property
    def cap_used(self) -> float:
        return self._mean(lambda day: day.cap_used)

    @property
    def most_cap_used(self) -> float:
        return float(np.max([day.cap_used for day in self.days]))

    @property
    def revenue_share(self) -> float:
        return self._mean(lambda day: day.revenue_share)

    @property
    def objective_deviation(self) -> float:
        return self._mean(lambda day: day.objective_deviation)

    @property
    def prices_differ(self) -> float:
        return self._mean(lambda day: day.prices_differ)

    @property
    def average_price(self) -> float:
        return self._mean(lambda day: day.average_price)

    def figures(self) -> dict[str, Any]:
        """Every property by name."""
        names = [name for name, value in vars(Result).items() if isinstance(value, property)]
        return {name: getattr(self, name) for name in names}

    def _mean(self, figure: Callable[[DayResult], float]) -> float:
        """Over the days on which the figure has a meaning."""
        values = [value for value in map(figure, self.days) if not np.isnan(value)]
        return fmean(values) if values else np.nan


class Trial:
    """One seed's day, ready to be played by any pacer."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario, self._seed = scenario, seed
        self._world = build_world(scenario, seed)
        ladder = self._world.ladder
        self._rule = Rule(
            ladder,
            scenario.final_floor or ladder.list_price,
            scenario.objective,
            scenario.unit_cost,
        )
        self._hindsight = Hindsight(scenario, ladder, self._world.today)
        if scenario.max_daily_spend:
            self._rule = self._hindsight.rule

    def run(self, pacer: PacerName, **settings: Any) -> DayResult:
        """`settings` may change how the pacer works, but not the day: `pid`, `safe_days`."""
        scenario, hindsight = self.scenario, self._hindsight
        played = play(scenario.changed(**settings), self._world, pacer)
        outcome = hindsight.outcome(played.places)
        return DayResult(
            seed=self._seed,
            average_price=outcome.average_price,
            miss=outcome.average_price / (scenario.final_floor or np.nan) - 1,
            cap_used=outcome.spend / (scenario.max_daily_spend or np.nan),
            revenue_share=hindsight.objective_share(played.places),
            objective_deviation=outcome.objective / (hindsight.optimum.objective or np.nan) - 1,
            prices_differ=float(np.mean(played.places != hindsight.places)),
            optimal_lam=self._rule.lam(hindsight.cost),
            hours=played.ticks / 3600,
            lams=played.lams,
            average_prices=hindsight.running_average(played.places, played.ticks),
        )


def simulate(
    scenario: Scenario,
    pacers: Sequence[PacerName] = PACERS,
    seeds: Iterable[int] = range(5),
    progress: Progress = silent,
) -> dict[PacerName, Result]:
    """Play one day per seed with each pacer.

    >>> from couponry_evaluation.simulation import load_scenario
    >>> results = simulate(load_scenario("paper-hard"), ["pid", "fixed"], seeds=range(3))
    >>> results["fixed"].signed_miss < results["pid"].signed_miss
    True
    """
    results = {pacer: Result([]) for pacer in pacers}
    seeds = list(seeds)
    for done, seed in enumerate(seeds):
        progress(f"day {done + 1} of {len(seeds)}", done / len(seeds))
        trial = Trial(scenario, seed)
        for pacer, result in results.items():
            result.days.append(trial.run(pacer))
    return results
