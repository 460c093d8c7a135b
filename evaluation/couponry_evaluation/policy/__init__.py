"""Off-policy evaluation: what a bundle would earn, judged on a log of randomised offers."""

from couponry_evaluation.policy.evaluation import Evaluation, evaluate
from couponry_evaluation.policy.presentation import write_report

__all__ = ["Evaluation", "evaluate", "write_report"]
