"""Logged offers as the arrays that the models are fitted on."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from couponry.arrays import Bools, Floats, Ints
from couponry_training.models.grid import Grid, at_own_position

_BLOCK = 32_768  # rows whose features are copied at once


@dataclass(frozen=True)
class Draws:
    """The circumstances in which each row's offer was drawn. Only training knows them."""

    shifts: Floats
    """The log's mean row of the design matrix, less the row that this draw was expected to give."""
    periods: Bools
    """A column for each period of the log."""
    barred: Bools
    """A column for each offer, marked if the row could not get it, and one for having no choice."""
    is_recent: Bools

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Draws":
        return Draws(*(table[chosen] for table in vars(self).values()))


@dataclass(frozen=True)
class Rows:
    """Some rows of a log. They refer to the log's table of features, which is too large to copy."""

    grid: Grid
    features: Floats
    """The features of the whole log, not only of these rows."""
    indexes: Ints
    """Each row's index in the log, and so in `features`."""
    baskets: Floats
    """A column of baskets if they are known at the time of the offer, and otherwise no column."""
    positions: Floats
    """The position of each row's offer; see `grid`."""
    depths: Floats
    """The depth of each row's offer and its square. No columns unless the basket is known."""
    outcomes: Floats
    """1 for a purchase and 0 for none, or any other share that is to be predicted."""
    weights: Floats
    """The weights for fitting, scaled so that their sum is the effective sample size."""
    balancing_weights: Floats
    """Inverse propensities, under which the offer is independent of the customer.

    They are 0 for a row that had no choice.
    """
    draws: Draws | None = None
    """None unless the rows are centred; see `centring`."""
    training_level: Floats | None = None
    """What is added to each row's log-odds in training only, such as its day's demand."""

    def __len__(self) -> int:
        return len(self.indexes)

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Rows":
        names = {each.name for each in fields(self)} - {"grid", "features"}
        tables = {name: getattr(self, name) for name in names}
        return replace(self, **{n: t[chosen] for n, t in tables.items() if t is not None})

    def uncentred(self, training_level: Floats | None = None) -> "Rows":
        """Return the rows with their offers as an engine sees them."""
        return replace(self, draws=None, training_level=training_level)

    @property
    def offsets(self) -> Floats:
        """The training level, or zeros if there is none."""
        return np.zeros(len(self)) if self.training_level is None else self.training_level

    @property
    def width(self) -> int:
        """The number of a model's inputs, not counting the position."""
        return int(self.features.shape[1] + self.baskets.shape[1])

    @cached_property
    def mean_outcome(self) -> float:
        """The weighted mean outcome, smoothed so that it is never 0 or 1."""
        return float((self.weights @ self.outcomes + 0.01) / (self.weights.sum() + 0.02))

    def with_weight(self) -> "Rows":
        """Return the rows whose weight is above 0."""
        return self if self.weights.all() else self[self.weights > 0]

    def counting_only_choices(self) -> "Rows":
        """Return the rows with a weight of 0 for each that had no choice."""
        return replace(self, weights=self.weights * (self.balancing_weights > 0))

    def inputs(self, with_position: bool = False) -> Floats:
        """Return a model's inputs: the features, the basket if known, and the position if asked."""
        more = [self.baskets, self.positions[:, None]] if with_position else [self.baskets]
        features = self.features.take(self.indexes, axis=0)
        if not any(each.size for each in more):
            return features
        return np.concatenate([features, *more], axis=1, dtype=np.float32)

    def blocks(self, size: int = _BLOCK) -> Iterator["Rows"]:
        return (self[start : start + size] for start in range(0, max(len(self), 1), size))

    @cached_property
    def design(self) -> Floats:
        """The grid's design matrix for these rows' offers, centred if the rows are."""
        design = self.grid.design(self.positions, self.depths)
        return design + self.draws.shifts if self.draws else design

    def at_own_offer(self, table: Floats) -> Floats:
        """Return each row's log-odds at its logged offer, given its own coefficients.

        This does not include the training level.
        """
        points = self.grid.points
        extra = (table[:, len(points) :] * self.depths).sum(axis=1)
        if self.draws:
            extra += (table * self.draws.shifts).sum(axis=1)
        log_odds: Floats = at_own_position(table, points, self.positions) + extra
        return log_odds

    def shape_at_own_offer(self, shape: Floats) -> Floats:
        """Like `at_own_offer`, for one row of coefficients that all rows share."""
        return self.at_own_offer(np.broadcast_to(shape, (len(self), len(shape))))

    def shapes(self) -> Floats:
        """Return the grid's contrasts, made uncorrelated and of unit variance over these rows.

        This is Gram-Schmidt. A contrast that adds nothing to the earlier ones is dropped.
        """
        products = self.design.T @ self.design / max(len(self), 1)
        found = [self.grid.flat]
        for contrast in self.grid.contrasts:
            rest = contrast - sum(shape * (shape @ products @ contrast) for shape in found)
            if (variance := rest @ products @ rest) > max(
                1e-3 * contrast @ products @ contrast, 1e-12
            ):
                found.append(rest / np.sqrt(variance))
        return np.array(found[1:] or [0 * self.grid.flat])
