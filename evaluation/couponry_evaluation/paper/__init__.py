"""The experiments of "Data-Driven Real-time Coupon Allocation in the Online Platform" (Dai, Li,
Zhu, Lin and Huang), re-run on synthetic cities. The paper's own data are not public."""

from couponry_evaluation.paper.reproduction import reproduce

__all__ = ["reproduce"]
