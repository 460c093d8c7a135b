"""Runs the paper's experiments, each from a random stream of its own."""

from collections.abc import Callable, Sequence

import numpy as np

from couponry.errors import InputError
from couponry.progress import Progress, silent
from couponry_evaluation.paper.ab_tests import small_logs, tables_5_and_6
from couponry_evaluation.paper.convergence import proposition_1
from couponry_evaluation.paper.findings import Findings, Run
from couponry_evaluation.paper.grouping import table_3, table_4
from couponry_evaluation.paper.misspecified import table_2
from couponry_evaluation.paper.monotonicity import table_1

_PARTS: dict[str, Callable[[Run], dict[str, Findings]]] = {
    "1": table_1,
    "2": table_2,
    "3": table_3,
    "4": table_4,
    "5": tables_5_and_6,
    "6": tables_5_and_6,
    "proposition-1": proposition_1,
    "small-logs": small_logs,
}


def reproduce(
    only: Sequence[str] = (), scale: float = 1.0, seed: int = 0, progress: Progress = silent
) -> dict[str, Findings]:
    """Run the parts in `only`, or all of them, at `scale` times the paper's sizes."""
    if not 0 < scale <= 1:
        raise InputError(f"the scale must be above 0 and at most 1, not {scale}")
    for name in set(only) - _PARTS.keys():
        raise InputError(f"there is no part {name!r}; they are {', '.join(_PARTS)}")
    parts = list(dict.fromkeys(part for name, part in _PARTS.items() if name in only or not only))
    findings: dict[str, Findings] = {}
    for done, part in enumerate(parts):

        def report(step: str, share: float, done: int = done) -> None:
            progress(step, (done + share) / len(parts))

        rng = np.random.default_rng([seed, list(_PARTS.values()).index(part)])
        findings |= part(Run(scale, rng, report))
    return findings
