"""How much of the attainable gain each family of model earns, on synthetic cities.

A share of 0 is the best unpersonalised mix and 1 is the allocation from the true curves. Each
model's offers are valued on the true curves of new customers, at the λ where the true average
price meets the floor, as a pacer would find it. Shares are averaged over three floors.

    python -m benchmarks.models [--rows 30000 300000] [--seeds 1 2 3 4 5]
"""

import argparse
import sys

import numpy as np

from couponry.arrays import Floats
from couponry.formats.model import Model
from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry.progress import silent
from couponry_evaluation.synthetic import SHAPES, Shape, SyntheticCity
from couponry_training.bundling import make_bundle
from couponry_training.logs import read_log
from couponry_training.models.boosting import LocalTrainer
from couponry_training.models.choosing import choose
from couponry_training.models.families import FAMILIES, Families
from couponry_training.models.rows import Weighting, divide
from couponry_training.training import HELD_OUT

FLOORS = (12.0, 13.0, 14.0)
CUSTOMERS = 20_000
PAPER, ALLOWANCE = "plain", 0.03


def revenue(curves: Floats, truth: Floats, rule: Rule) -> float:
    """True revenue per customer from offers made by `curves`, with the floor exactly met."""

    def outcome(cost: float) -> tuple[float, float]:
        places = (curves * (rule.prices - cost)).argmax(axis=1)
        purchases, prices = truth[np.arange(len(truth)), places], rule.prices[places]
        return float((purchases * prices).mean()), float((purchases * (prices - rule.floor)).mean())

    low, high = 0.0, rule.floor
    if (free := outcome(low))[1] >= 0:
        return free[0]
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if outcome(middle)[1] < 0 else (low, middle)
    (cheap, short), (dear, spare) = outcome(low), outcome(high)
    return cheap + (dear - cheap) * short / (short - spare)


def share_of_gain(curves: Floats, truth: Floats, city: SyntheticCity) -> float:
    shares = []
    for rule in (Rule(city.ladder, floor) for floor in FLOORS):
        mix = solve(truth.mean(axis=0, keepdims=True), rule).upper_bound
        best = solve(truth, rule).upper_bound / len(truth)
        shares.append((revenue(curves, truth, rule) - mix) / (best - mix))
    return float(np.mean(shares))


def trial(shape: Shape, count: int, seed: int) -> dict[str, float]:
    """The steps of `train`, with each family fitted once for itself and for `auto`."""
    city, rng = SyntheticCity(shape), np.random.default_rng([seed, count])
    log, grid = read_log(city.log(count, rng)), np.array(city.ladder.prices)
    rows = divide(Weighting.of(log, grid).rows(log), HELD_OUT, seed=0)
    trainer = LocalTrainer(rows.fitting, rows.choosing, silent)
    families = Families(trainer, rows.fitting, log.schema, grid, seed=0)
    models = {name: families.fit(name) for name in FAMILIES}
    models["auto"] = choose(models, city.ladder, rows.choosing).model

    customers = city.customers(CUSTOMERS, rng)
    truth = city.curves(customers)
    bundles = {
        name: make_bundle(m, city.ladder, log.schema, rows, {}) for name, m in models.items()
    }
    return {
        name: share_of_gain(Model(bundle).curves(customers), truth, city)
        for name, bundle in bundles.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[30_000, 300_000])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    arguments = parser.parse_args()

    names = [*FAMILIES, "auto"]
    print(f"| Demand | Rows | {' | '.join(names)} | auto, worst seed | auto less the best family |")
    print("|---" * (len(names) + 4) + "|")
    cases = []
    for count in arguments.rows:
        for shape in SHAPES:
            trials = [trial(shape, count, seed) for seed in arguments.seeds]
            means = {name: float(np.mean([each[name] for each in trials])) for name in names}
            lead = means["auto"] - max(means[name] for name in FAMILIES)
            figures = [*means.values(), min(each["auto"] for each in trials)]
            cells = [shape, f"{count:,}", *(f"{figure:z.2f}" for figure in figures), f"{lead:+.3f}"]
            print(f"| {' | '.join(cells)} |", flush=True)
            cases.append((lead, means["auto"], means[PAPER]))

    leads, autos, papers = np.array(cases).T
    targets = {
        f"never over {ALLOWANCE} behind the best family": leads.min() >= -ALLOWANCE,
        "never behind the unpersonalised mix": autos.min() >= 0,
        f"ahead of the paper's model: {autos.mean():.2f} to {papers.mean():.2f}": (
            autos.mean() > papers.mean()
        ),
    }
    for target, met in targets.items():
        print(f"{'met' if met else 'MISSED'}: {target}")
    sys.exit(0 if all(targets.values()) else 1)


if __name__ == "__main__":
    main()
