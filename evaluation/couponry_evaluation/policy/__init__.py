"""Off-policy evaluation: what a bundle would earn, estimated from a log of randomised offers.

This is the usual setting of a contextual bandit. A customer's features are the context, the coupon
is the treatment, and the log shows the outcome of only the coupon that was offered.

`alignment` matches the log to the model's menu and weights its rows. `estimators` values any policy
on those rows, and `comparison` sets the rule against the best policy that ignores the context.
`horizon` adds what customers ordered afterwards. `diagnostics` looks for reasons to distrust the
result, and `evaluation` puts it all together, with a `verdict`.
"""

from typing import TYPE_CHECKING

from couponry.lazy import exports

if TYPE_CHECKING:
    from couponry_evaluation.policy.evaluation import Evaluation, evaluate
    from couponry_evaluation.policy.presentation import write_report

__all__ = ["Evaluation", "evaluate", "write_report"]

__getattr__ = exports(
    __name__, Evaluation="evaluation", evaluate="evaluation", write_report="presentation"
)
