"""One run of XGBoost with early stopping, on rows held in this process."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import xgboost

from couponry.arrays import Floats
from couponry.progress import Progress
from couponry_training.models.rows import Rows

MAX_ROUNDS, PATIENCE, BINS = 600, 20, 128
MOST_RUNS = 6


@dataclass(frozen=True)
class Task:
    """What to boost. `targets` gives XGBoost's `label`, `weight` and `base_margin` for rows."""

    name: str
    settings: dict[str, Any]
    with_price: bool
    targets: Callable[[Rows], dict[str, Floats]]


class Trainer(Protocol):
    """Holds the rows that fit and the rows that stop the fitting."""

    @property
    def count(self) -> int:
        """How many rows fit."""

    def boost(self, task: Task) -> xgboost.Booster: ...


class LocalTrainer:
    def __init__(self, fitting: Rows, stopping: Rows, progress: Progress) -> None:
        self.count = len(fitting)
        self._rows, self._progress = (fitting, stopping), progress
        self._runs = 0
        self._binned: dict[bool, list[xgboost.DMatrix]] = {}

    def boost(self, task: Task) -> xgboost.Booster:
        reporter = _Reporter(task.name, self._progress, self._runs)
        self._runs += 1
        if task.with_price not in self._binned:
            self._binned.clear()  # a large log has room for one binned copy at a time
            self._binned[task.with_price] = self._bin(task.with_price)
        fitting, stopping = matrices = self._binned[task.with_price]
        for matrix, rows in zip(matrices, self._rows, strict=True):
            matrix.set_info(**task.targets(rows))
        return xgboost.train(
            task.settings,
            fitting,
            MAX_ROUNDS,
            evals=[(stopping, "stopping")],
            early_stopping_rounds=PATIENCE,
            verbose_eval=False,
            callbacks=[reporter],
        )

    def _bin(self, with_price: bool) -> list[xgboost.DMatrix]:
        fitting = xgboost.QuantileDMatrix(_Blocks(self._rows[0], with_price), max_bin=BINS)
        blocks = _Blocks(self._rows[1], with_price)
        return [fitting, xgboost.QuantileDMatrix(blocks, max_bin=BINS, ref=fitting)]


class _Blocks(xgboost.DataIter):
    """Feeds XGBoost a block at a time, so that the features are never copied whole."""

    def __init__(self, rows: Rows, with_price: bool) -> None:
        super().__init__(release_data=True)
        self._rows, self._with_price = rows, with_price
        self.reset()

    def reset(self) -> None:
        self._blocks = self._rows.blocks()

    def next(self, input_data: Callable[..., None]) -> bool:
        block = next(self._blocks, None)
        if block is not None:
            input_data(data=block.inputs(self._with_price))
        return block is not None


class _Reporter(xgboost.callback.TrainingCallback):
    """Nobody knows when early stopping will end a run, so the share done is a guess."""

    def __init__(self, name: str, progress: Progress, earlier_runs: int) -> None:
        self._name, self._progress, self._earlier_runs = name, progress, earlier_runs
        progress(f"fitting {name}", self._share(0))

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        self._progress(f"fitting {self._name}: tree {epoch + 1}", self._share(epoch))
        return False

    def _share(self, trees: int) -> float:
        return (self._earlier_runs + trees / (trees + 50)) / MOST_RUNS
