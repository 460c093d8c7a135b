"""The simulator, policy evaluation, A/B analysis and the paper's experiments.

The names here are public.
"""

from typing import TYPE_CHECKING

from couponry.lazy import exports

if TYPE_CHECKING:
    from couponry_evaluation.policy import evaluate, write_report

__all__ = ["evaluate", "write_report"]

__getattr__ = exports(__name__, evaluate="policy", write_report="policy")
