"""The long-run profit that a synthetic shop with returning customers gains in twelve live weeks.

python -m benchmarks.gain [--shops often-wait] [--seeds 3000 3001] [--horizon-days 0]

Each run prints a line of JSON, and the last line has the traffic that a verdict needs. Gains are in
percent of the profit with no coupons. No seed here, and not `mixed-shop`, played a part in tuning.
"""

import argparse
import json
import time

import numpy as np
from scipy.special import ndtri

from couponry_evaluation.live.holdout import errors_at
from couponry_evaluation.simulation import load_scenario
from couponry_evaluation.simulation.weeks import play_weeks
from couponry_learning.simulated import retrain_simulated

SHOPS = "never-wait", "often-wait", "mostly-wait", "habit", "mixed-shop"
HOLDOUT, CHANGES = 0.1, (0.2, 0.1, 0.05, 0.02)


def figures(run):
    def percent(name, weeks):
        return round(100 * float(np.mean([getattr(week, name) for week in weeks])), 2)

    last, by_day = run.weeks[-4:], run.experiment["by_day"]
    return {
        "last_four_weeks": {
            n: percent(n, last) for n in ("gain", "attainable_gain", "gain_on_the_day")
        },
        "gain_by_week": [percent("gain", [week]) for week in run.weeks],
        "rate_by_week": [percent("discount_rate", [week]) for week in run.weeks],
        "later_orders_by_week": [week.later_orders for week in run.weeks],
        "models": len({week.model_version for week in run.weeks} - {None}),
        "orders_a_week": round(float(np.mean([week.orders for week in run.weeks]))),
        "visits_a_week": round(float(np.mean([week.visits for week in run.weeks]))),
        "usual_week": run.usual_week,
        "verdict": run.experiment["verdict"],
        "extra_profit_after_weeks": {
            str(weeks): by_day[min(7 * weeks, len(by_day)) - 1] for weeks in (4, 8, 12)
        },
    }


def orders_needed(runs, weeks):
    """Return, for each change in profit, the weekly orders that show it with a chance of 80%."""
    noise = []  # a standard error as a share of profit, at one order a week
    for run in runs:
        point, orders = run["extra_profit_after_weeks"][str(weeks)], run["orders_a_week"]
        error = (point["high"] - point["low"]) / 2 / errors_at(HOLDOUT * weeks * orders)
        noise.append(error / (weeks * (1 - HOLDOUT) * run["usual_week"]) * np.sqrt(orders))
    needed = np.full(len(CHANGES), 1000.0)
    for _ in range(10):  # An interval reaches a few more standard errors as the orders grow.
        errors = errors_at(HOLDOUT * weeks * needed) + ndtri(0.8)
        needed = (errors * np.mean(noise) / np.array(CHANGES)) ** 2
    return dict(zip(CHANGES, needed.round(-1).tolist(), strict=True))


def play(scenario, seed):
    retrainings, began = [], time.process_time()

    def retrain(system):
        result = retrain_simulated(system)
        effect = result.candidate and result.candidate.metrics.later_effect
        later = effect and [round(effect[key], 2) for key in ("estimate", "standard_error", "used")]
        retrainings.append([result.outcome, later])

    played = figures(play_weeks(scenario, seed, retrain))
    return played | {"retrainings": retrainings, "cpu_seconds": round(time.process_time() - began)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shops", nargs="+", choices=SHOPS, default=SHOPS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3000, 3001, 3002])
    for key in "horizon-days", "customers", "retrain-days", "days":
        parser.add_argument(f"--{key}", type=int, default=argparse.SUPPRESS)
    settings = vars(parser.parse_args())
    shops, seeds = settings.pop("shops"), settings.pop("seeds")
    runs = []
    for seed in seeds:
        for shop in shops:
            played = play(load_scenario(shop, **settings), seed)
            print(json.dumps({"shop": shop, "seed": seed} | settings | played), flush=True)
            runs.append(played)
    print(json.dumps({"orders_needed": {n: orders_needed(runs, n) for n in (4, 8, 12)}}))


if __name__ == "__main__":
    main()
