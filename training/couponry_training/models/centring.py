"""Learning the effect of an offer from its random part alone, by centring the treatment.

An adaptive arm's offers depend on things that the model never sees. On the day of a sale the budget
is larger, so more customers get a coupon, and more buy with or without one. Subscribers may be
barred from coupons, and buy more than anyone. A plain fit takes both for the coupon's effect.

So the fit has three stages. With `t` the offer that a row got, and `e` the mean of the offers that
it might have got, by their probabilities:

1. The families learn who responds, from the rows that had a choice:

       log-odds = level(customer) + training level(e, period, eligibility) + t * effect(customer)

   The training level takes up the sale and the subscribers. It is fitted first, to what a quick
   pilot model leaves unexplained. Without the pilot it would also take the credit for good
   targeting, since customers buy more on the days when a better model served them.

2. The curve that all customers share is fitted again on `t - e`, as in Robinson's partially linear
   model. If a row had a 30% chance of the coupon, `t - e` is 0.7 if it got it and -0.3 if not. That
   is pure luck, so the mean effect is right even if the training level missed something. The first
   stage cannot do with luck alone, which says little about who responds when most customers get
   their best coupon.

3. An engine knows neither `e` nor the period. So the effect is kept as it is, and the level is
   corrected to that of a customer who comes today and may get the coupons.
"""

from dataclasses import dataclass, replace

import numpy as np
import xgboost

from couponry.arrays import Bools, Floats
from couponry.progress import Progress
from couponry_training.models.boosting import BoostingTask, Trainer
from couponry_training.models.encoding import Encoding
from couponry_training.models.linear import fit_linear
from couponry_training.models.log_odds import LogOddsModel
from couponry_training.models.network import Network
from couponry_training.models.rows import Rows

_SMALLEST_SPREAD = 0.1  # A column that hardly varies is not scaled up beyond this.
_ALWAYS_BARRED = 0.95
_TREE_ROWS, _BARRED_TREES = 50_000, 20


@dataclass(frozen=True)
class TrainingLevel:
    """The first stage's training level: a linear function of the columns of `Draws`."""

    means: Floats
    coefficients: Floats

    @classmethod
    def fit(cls, pilot: LogOddsModel, rows: Rows, encoding: Encoding) -> "TrainingLevel":
        """`rows` are centred rows that had a choice, and `pilot` is a plain fit to them."""
        columns, plain = _draw_columns(rows), rows.uncentred()
        # The pilot may have credited a coupon with a sale's demand. With the offers among the
        # columns, this fit can move that credit to the sale's period.
        with_offers = np.hstack([columns, plain.design], dtype=np.float32)
        fitted = _fit_level(plain, encoding, with_offers, pilot.at_own_offer(plain))[1]
        return cls(columns.mean(axis=0), fitted[: columns.shape[1]])

    def added_to(self, rows: Rows) -> Rows:
        """Return the rows as the first stage sees them."""
        parts = [(_draw_columns(b) - self.means) @ self.coefficients for b in rows.blocks()]
        return rows.counting_only_choices().uncentred(np.concatenate(parts))


@dataclass(frozen=True)
class TrainerWithLevel:
    """Wraps a trainer whose rows are elsewhere, and so do not have the training level yet."""

    trainer: Trainer
    level: TrainingLevel

    @property
    def count(self) -> int:
        return self.trainer.count

    def boost(self, task: BoostingTask, progress: Progress) -> xgboost.Booster:
        level, plain_targets = self.level, task.targets

        def targets(rows: Rows) -> dict[str, Floats]:
            found = plain_targets(level.added_to(rows))
            return found | {"weight": found["weight"] + 1e-9}  # XGBoost needs weights above 0.

        return self.trainer.boost(replace(task, targets=targets), progress)


@dataclass(frozen=True)
class ServedLevel:
    """The last stage: a linear correction of the level, and what it leaves to the draw."""

    correction: LogOddsModel
    today: Floats
    """The mean period and eligibility of the recent customers who were barred from the least."""
    coefficients: Floats
    barring: xgboost.Booster | None
    """Predicts from the features whether a customer is barred from any coupon."""

    @classmethod
    def fit(cls, model: LogOddsModel, rows: Rows, encoding: Encoding) -> "ServedLevel":
        """`model` is the second stage's, and `rows` are centred rows."""
        assert rows.draws
        barring = _fit_barring(rows[:_TREE_ROWS])
        barred = _barred_for_unseen_reasons(rows, barring)
        columns = np.hstack([rows.draws.periods, barred], dtype=np.float32)
        recent = rows.draws.is_recent | ~rows.draws.is_recent.any()
        bars = barred[recent].sum(axis=1)
        today = columns[recent][bars == bars.min()].mean(axis=0)
        plain = rows.uncentred()
        linear, coefficients = _fit_level(plain, encoding, columns, model.at_own_offer(plain))
        flat = rows.grid.flat
        constant = linear[-1, 0] + (today - columns.mean(axis=0)) @ coefficients
        correction = LogOddsModel(constant * flat)
        if len(encoding):
            correction += LogOddsModel.of(Network.linear(encoding, linear[:-1]), flat[None])
        return cls(correction, today, coefficients, barring)

    def training_level(self, rows: Rows) -> Floats:
        """Return how far each row's period and eligibility put it above today's level."""
        assert rows.draws
        barred = _barred_for_unseen_reasons(rows, self.barring)
        level: Floats = (np.hstack([rows.draws.periods, barred]) - self.today) @ self.coefficients
        return level


def _draw_columns(rows: Rows) -> Floats:
    assert rows.draws
    return np.hstack([rows.draws.shifts, rows.draws.periods, rows.draws.barred], dtype=np.float32)


def _fit_level(
    rows: Rows, encoding: Encoding, columns: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """Fit a level that is linear in the features and in `columns`, less their means.

    Return the coefficients of the encoded features and a constant, and then those of `columns`.
    They are fitted together, so that the columns take no credit for what the features explain.
    """
    spreads = np.maximum(columns.std(axis=0), _SMALLEST_SPREAD)
    encoded = np.vstack([encoding.apply(block.inputs()) for block in rows.blocks()])
    table = np.hstack([(columns - columns.mean(axis=0)) / spreads, encoded], dtype=np.float32)
    fitted = fit_linear(table, np.ones((len(rows), 1)), start, rows)
    return fitted[len(spreads) :], fitted[: len(spreads), 0] / spreads


def _fit_barring(rows: Rows) -> xgboost.Booster | None:
    assert rows.draws
    if not (rows.width and (is_barred := rows.draws.barred.any(axis=1)).any()):
        return None
    matrix = xgboost.QuantileDMatrix(rows.inputs(), is_barred)
    return xgboost.train({"max_depth": 3}, matrix, _BARRED_TREES)


def _barred_for_unseen_reasons(rows: Rows, barring: xgboost.Booster | None) -> Bools:
    """Return who was barred from what, leaving out customers whose like are always barred.

    If a welcome coupon is only for those with no orders, then no established customer may get it.
    Their served level should be their own, and not a guess at what it would be if they might.
    """
    assert rows.draws
    if barring is None:
        return rows.draws.barred
    shares = np.concatenate([barring.inplace_predict(block.inputs()) for block in rows.blocks()])
    barred: Bools = rows.draws.barred & (shares < _ALWAYS_BARRED)[:, None]
    return barred
