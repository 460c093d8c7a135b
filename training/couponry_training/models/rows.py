"""Logged offers as arrays, and their division into parts that take turns to judge."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from couponry.arrays import Bools, Floats, Ints
from couponry.errors import InputError
from couponry_training.models.grid import Grid, at_own_position, interpolation

FOLDS = 5
_BLOCK = 32_768
_FEWEST = 5
_JUDGING_ROWS, _JUDGING_PURCHASES, _MOST_JUDGING = 40_000, 2_000, 200_000
_LARGE_PARTS, _LARGEST_PART = 7, 100_000
_STOPPING_PARTS, _MOST_STOPPING = 8, 50_000


@dataclass(frozen=True)
class Rows:
    """Some rows of a log. They point into its feature table, which is too large to copy."""

    grid: Grid
    table: Floats
    numbers: Ints
    """Each row's place in the log and in `table`."""
    baskets: Floats
    """One column if the basket is known at the offer, and otherwise none."""
    positions: Floats
    worths: Floats
    """What the coefficients that follow the grid's points are multiplied by."""
    outcomes: Floats
    """1 for a purchase and 0 for none, or any share that is to be predicted."""
    weights: Floats
    """For fitting. They add up to the number of equal rows that would say as much."""
    balance: Floats
    """The weights under which offers are independent of customers."""

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Rows":
        names = "numbers", "baskets", "positions", "worths", "outcomes", "weights", "balance"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    @property
    def width(self) -> int:
        return int(self.table.shape[1] + self.baskets.shape[1])

    @cached_property
    def rate(self) -> float:
        """The mean outcome, kept away from 0 and 1."""
        return float((self.weights @ self.outcomes + 0.01) / (self.weights.sum() + 0.02))

    def weighing(self) -> "Rows":
        """Without the rows that have no weight."""
        return self if self.weights.all() else self[self.weights > 0]

    def inputs(self, with_position: bool = False) -> Floats:
        """What a model is given: the features, a known basket, and the position if it may."""
        more = [self.baskets, self.positions[:, None]] if with_position else [self.baskets]
        features = self.table.take(self.numbers, axis=0)
        if not any(each.size for each in more):
            return features
        return np.concatenate([features, *more], axis=1, dtype=np.float32)

    def blocks(self, size: int = _BLOCK) -> Iterator["Rows"]:
        return (self[start : start + size] for start in range(0, max(len(self), 1), size))

    @cached_property
    def design(self) -> Floats:
        """For each row, what to multiply coefficients by to get the margin of its own offer."""
        return np.hstack([interpolation(self.grid.points, self.positions).T, self.worths])

    def own(self, table: Floats) -> Floats:
        """The margin of each row's own offer, from its row of coefficients."""
        points = self.grid.points
        extra = (table[:, len(points) :] * self.worths).sum(axis=1)
        margins: Floats = at_own_position(table, points, self.positions) + extra
        return margins

    def along(self, shape: Floats) -> Floats:
        """The same, from one row of coefficients for all."""
        return self.own(np.broadcast_to(shape, (len(self), len(shape))))

    def shapes(self) -> Floats:
        """The grid's traits, each scaled to unit variance after the earlier ones are taken out."""
        products = self.design.T @ self.design / max(len(self), 1)
        found = [self.grid.flat]
        for trait in self.grid.traits:
            rest = trait - sum(shape * (shape @ products @ trait) for shape in found)
            if (variance := rest @ products @ rest) > max(1e-3 * trait @ products @ trait, 1e-12):
                found.append(rest / np.sqrt(variance))
        return np.array(found[1:] or [0 * self.grid.flat])


@dataclass(frozen=True)
class Split:
    learning: Rows
    judging: Rows
    stops: Bools
    """The learning rows that boosting sets aside, to know when to stop."""


@dataclass(frozen=True)
class Division:
    """Rows in random order, so that the first few of any selection are a sample of it.

    All of a customer's rows are in one part. The first `judges` parts each judge the models that
    were fitted on the others. A large log needs only one of them.
    """

    rows: Rows
    seats: Ints
    """Each row's customer's number in the order of dealing."""
    parts: int
    judges: int

    @classmethod
    def of(cls, rows: Rows, customers: Ints | None, seed: int, large: bool = False) -> "Division":
        """Deal customers to the parts in turn, by outcome and offer, so that parts are alike."""
        rng = np.random.default_rng(seed)
        rows = rows[rng.permutation(len(rows))]
        who = np.arange(len(rows)) if customers is None else customers[rows.numbers]
        _, first, who = np.unique(who, return_index=True, return_inverse=True)
        bought, declined = (np.bincount(who, v) > 0 for v in (rows.outcomes, 1 - rows.outcomes))
        for count, what in (bought.sum(), "purchases"), (declined.sum(), "offers not taken"):
            if count < _FEWEST:
                raise InputError(
                    f"the log has too few {'' if customers is None else 'customers with '}{what}: "
                    f"{count}, and it takes at least {_FEWEST} to fit a model and test it"
                )
        seats = np.lexsort((first, rows.positions[first], declined, bought)).argsort()[who]
        wanted = max(_JUDGING_ROWS, _JUDGING_PURCHASES / min(rows.rate, 1 - rows.rate))
        judges = min(math.ceil(FOLDS * min(wanted, _MOST_JUDGING) / len(rows)), FOLDS)
        if judges == 1 or large:
            parts = max(_LARGE_PARTS, len(rows) // _LARGEST_PART)
            return cls(rows, seats, min(parts, int(bought.sum()), int(declined.sum())), 1)
        return cls(rows, seats, FOLDS, judges)

    def splits(self) -> Iterator[Split]:
        """Rows with no weight fit nothing, but are predicted like the others."""
        for part in range(self.judges):
            judging = self.seats % self.parts == part
            learning = ~judging & (self.rows.weights > 0)
            ranks = np.unique(self.seats[learning], return_inverse=True)[1]
            stops = ranks % max(_STOPPING_PARTS, len(ranks) // _MOST_STOPPING) == 0
            yield Split(self.rows[learning], self.rows[judging], stops)

    @cached_property
    def judged(self) -> Rows:
        """The judging rows of every split, in random order."""
        return self.rows[self._is_judged]

    @cached_property
    def turns(self) -> Ints:
        """For each judged row, the split in which it judges."""
        return self.seats[self._is_judged] % self.parts

    @cached_property
    def groups(self) -> Ints:
        """Another division of the judged rows, for whatever is itself fitted on them."""
        return self.seats[self._is_judged] // self.parts % FOLDS

    @property
    def _is_judged(self) -> Bools:
        return self.seats % self.parts < self.judges
