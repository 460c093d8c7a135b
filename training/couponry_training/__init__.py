"""Reading logs, and fitting, choosing and exporting models. The names here are public."""

from typing import TYPE_CHECKING

from couponry.lazy import exports

if TYPE_CHECKING:
    from couponry_training.scoring import score
    from couponry_training.solving import solve
    from couponry_training.tables import ReadOptions
    from couponry_training.training import train

__all__ = ["ReadOptions", "score", "solve", "train"]

__getattr__ = exports(
    __name__, ReadOptions="tables", score="scoring", solve="solving", train="training"
)
