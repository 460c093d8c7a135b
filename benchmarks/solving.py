"""The exact solver against the paper's trisection, and at thirteen times the size."""

import statistics
import time
import tracemalloc

import numpy as np

from couponry.method.rule import Rule
from couponry.method.solver import solve
from couponry.method.trisection import trisect
from couponry_evaluation.synthetic import LADDER, SyntheticCity

SMALL, LARGE = 487_351, 6_329_069


def timed(work, repeats):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return result, statistics.median(seconds)


def measure():
    city, rule = SyntheticCity(features=6), Rule(LADDER, 13.0)
    large = city.curves(city.customers(LARGE, np.random.default_rng(0)))
    small = large[:SMALL]
    solution, ours = timed(lambda: solve(small, rule), 9)
    reference, theirs = timed(lambda: trisect(small, rule, upper=10), 3)
    assert abs(solution.lam - reference) < 1e-5 and solution.average_price >= 13
    solution, at_large = timed(lambda: solve(large, rule), 3)
    assert solution.average_price >= 13 and solution.objective > (1 - 1e-6) * solution.upper_bound
    tracemalloc.start()
    solve(large, rule)
    peak = tracemalloc.get_traced_memory()[1] + large.nbytes
    tracemalloc.stop()
    return {
        "seconds": ours,
        "trisection_seconds": theirs,
        "against_trisection": theirs / ours,
        "large_seconds": at_large,
        "large_time_per_customer_against_small": (at_large / LARGE) / (ours / SMALL),
        "large_peak_mb_with_curves": peak / 1e6,
    }
