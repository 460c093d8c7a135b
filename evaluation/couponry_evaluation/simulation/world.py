"""Who comes on a simulated day, and what each would do. Every pacer meets the same people."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from couponry.arrays import Floats, Ints
from couponry.errors import InputError
from couponry.formats.bundle import Bundle
from couponry.method.days import DAY_SECONDS
from couponry.method.ladder import Ladder
from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry_evaluation.simulation.scenario import MAX_CUSTOMERS, Scenario, Surge
from couponry_evaluation.synthetic import SyntheticCity
from couponry_training.solving import read_curves

_POPULATION = 100_000
_SAMPLE = 10_000
_MINUTES = 1440
_STEEPEST_TILT = 3.0


@dataclass(frozen=True)
class Crowd:
    """A day's customers, in order of arrival. Times are seconds."""

    times: Floats
    curves: Floats
    """What the model predicts."""
    chances: Floats
    """The true chance of a purchase at each price."""
    draws: Floats
    """For `Rule.choose`."""
    luck: Floats
    """A customer buys at any price whose chance is above this."""
    delays: Floats
    refunded: Floats
    """The share of the price that would be refunded: 0, a half or 1."""
    refund_delays: Floats


@dataclass(frozen=True)
class World:
    ladder: Ladder
    sample: Floats
    """The bundle's held-out curves: all that a pacer knows of the city at first."""
    past: list[Crowd]
    today: Crowd


def build_world(scenario: Scenario, seed: int) -> World:
    rng = np.random.default_rng(seed)
    ladder, truth = _population(scenario, rng)
    truth = truth[np.argsort(1 - truth[:, -1] / np.maximum(truth.max(axis=1), 1e-12))]
    model = _coarsened(truth, scenario.distinct_curves) if scenario.distinct_curves else truth
    truth = np.minimum(truth * (1 - scenario.price_bias * _steps(ladder)), 1.0)
    model, truth = model.astype(np.float32), truth.astype(np.float32)

    today = _crowd(scenario, scenario.surges, model, truth, rng)
    past = [_crowd(scenario, [], model, truth, rng) for _ in range(scenario.past_days)]
    sample = model if scenario.bundle else rng.permutation(model)[:_SAMPLE]
    if scenario.start_error and scenario.min_average_price:
        rule = Rule(ladder, scenario.min_average_price, scenario.objective, scenario.unit_cost)
        sample = _tilted(sample, rule, solve(today.curves, rule).lam * (1 + scenario.start_error))
    return World(ladder, sample, past, today)


def _population(scenario: Scenario, rng: np.random.Generator) -> tuple[Ladder, Floats]:
    if scenario.bundle:
        bundle = Bundle.read(scenario.bundle)
        return bundle.ladder, bundle.curves
    if scenario.curves:
        path = Path(scenario.curves)
        return _table(path, path.stat().st_mtime_ns if path.exists() else 0)
    city = SyntheticCity(scenario.synthetic or "logit", features=0)
    return city.ladder, city.curves(city.customers(_POPULATION, rng))


@lru_cache(maxsize=1)
def _table(path: Path, _modified: int) -> tuple[Ladder, Floats]:
    """Read once for all seeds."""
    return read_curves(path)


def _steps(ladder: Ladder) -> Floats:
    """From -1 at the lowest price to 1 at the top."""
    return np.interp(ladder.prices, (ladder.prices[0], ladder.list_price), (-1, 1))


def _coarsened(curves: Floats, kinds: int) -> Floats:
    """Replace each run of neighbouring curves by its mean."""
    runs = np.array_split(curves, min(kinds, len(curves)))
    return np.repeat([run.mean(axis=0) for run in runs], [len(run) for run in runs], axis=0)


def _tilted(sample: Floats, rule: Rule, lam: float) -> Floats:
    """The sample, made more or less sensitive to price until its λ is `lam`."""

    def tilt(amount: float) -> Floats:
        tilted: Floats = np.minimum(sample * np.exp(-amount * _steps(rule.ladder)), 1.0)
        return tilted

    def excess(amount: float) -> float:
        return solve(tilt(amount), rule).lam - lam

    if lam == 0:  # a floor that does not bind has no λ to be wrong about
        return sample
    if not excess(-_STEEPEST_TILT) < 0 < excess(_STEEPEST_TILT):
        raise InputError(f"start_error asks for λ = {lam:.4g}, which these curves cannot give")
    return tilt(brentq(excess, -_STEEPEST_TILT, _STEEPEST_TILT, xtol=1e-5))


def _crowd(
    scenario: Scenario, surges: list[Surge], model: Floats, truth: Floats, rng: np.random.Generator
) -> Crowd:
    """Draw from a population that is sorted by sensitivity to price."""
    parts = np.array(scenario.hourly_traffic)
    traffic = parts[np.arange(_MINUTES) * len(parts) // _MINUTES]
    traffic *= scenario.customers / traffic.sum()
    shifts, starts = np.zeros(_MINUTES), np.arange(_MINUTES) * 60
    for surge in surges:
        during = (starts >= surge.start) & (starts < surge.end)
        traffic[during] *= surge.traffic
        shifts[during] += surge.crowd_shift
    count = max(round(traffic.sum()), 1)
    if count > MAX_CUSTOMERS:
        raise InputError(f"the surges bring {count:,} customers; the limit is {MAX_CUSTOMERS:,}")

    minutes = np.repeat(np.arange(_MINUTES), rng.multinomial(count, traffic / traffic.sum()))
    times = np.sort(minutes + rng.random(count)) * (DAY_SECONDS / _MINUTES)
    ranks = ndtr(rng.standard_normal(count) + shifts[minutes])
    rows: Ints = np.minimum((ranks * len(model)).astype(np.intp), len(model) - 1)
    draws, luck, regret = rng.random((3, count), dtype=np.float32)
    waits = rng.standard_exponential((2, count), dtype=np.float32)
    refunds = scenario.refunds
    halved = regret < refunds.share * refunds.partial
    return Crowd(
        times=times,
        curves=model.take(rows, axis=0),
        chances=truth.take(rows, axis=0),
        draws=draws,
        luck=luck,
        delays=waits[0] * (60 * scenario.purchase_delay_minutes),
        refunded=np.where(halved, 0.5, regret < refunds.share),
        refund_delays=waits[1] * (60 * refunds.delay_minutes),
    )
