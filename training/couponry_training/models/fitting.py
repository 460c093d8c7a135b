"""Cross-fitting: predict each fold with models that did not see it, then fit on all the rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import count
from operator import add

import numpy as np

from couponry.arrays import Bools, Floats
from couponry.formats.schema import Schema
from couponry.progress import Progress, part
from couponry_training.models.blending import Blend, blend
from couponry_training.models.boosting import Bins, LocalTrainer, Trainer
from couponry_training.models.centring import ServedLevel, TrainerWithLevel, TrainingLevel
from couponry_training.models.cross_validation import FOLDS, CrossValidation
from couponry_training.models.encoding import Encoding
from couponry_training.models.families import (
    BOOSTED,
    LINEAR,
    NETWORK,
    UNPERSONALISED,
    FamilyFitter,
    FitContext,
)
from couponry_training.models.log_odds import LogOddsModel
from couponry_training.models.network import merge_networks
from couponry_training.models.regression import shared_curve
from couponry_training.models.rows import Rows

AUTO, BLEND = "auto", "blend"
SAMPLE_ROWS = 400_000  # Every model but the trees is fitted on at most this many rows.
_PRIOR_WEIGHTS = {LINEAR: 0.25, NETWORK: 0.6, BOOSTED: 0.15}
# `boosted` starts from a straight line, which a small log may have too few rows to bend back. So
# such a log also gets trees that start from nothing, with little weight unless they earn it.
_SMALL_LOG_WEIGHTS, _SMALL_LOG_ROWS = {"tilted": 0.02}, range(5_000, 50_000)
_MIN_NETWORKS = 4  # in the ensemble, over all folds
_PILOT_NETWORKS = 2
_SAMPLE_CELLS = 100_000_000  # rows times inputs, which bounds that sample's memory
_SURVEY_ROWS = 20_000  # enough to choose the encoding, the bins and the shapes


@dataclass(frozen=True)
class Fit:
    """A fitted model, with its out-of-fold predictions."""

    name: str
    model: LogOddsModel
    out_of_fold: Floats
    """The validation rows' coefficients, from models that were not trained on them."""
    nested_out_of_fold: Floats
    """The same, blended by weights that were not fitted on them either. Metrics use these."""
    candidates: Mapping[str, Floats] = field(default_factory=dict)
    """The out-of-fold coefficients of each family in a blend."""
    blend: Blend | None = None
    responses_differ: bool = False
    """Whether held-out rows confirm that customers respond differently to coupons."""
    training_level: Floats | None = None
    """For each validation row of a centred fit, how far its day and its eligibility put its
    log-odds above those that are served."""

    @classmethod
    def given(cls, name: str, model: LogOddsModel, cv: CrossValidation) -> "Fit":
        """Wrap a model that was trained elsewhere, so that every row is out of fold."""
        table = model.predict(cv.validation_rows)
        return cls(name, model, table, table, responses_differ=_responses_differ(table, cv))

    def plus(self, correction: LogOddsModel, cv: CrossValidation) -> "Fit":
        """Return the fit with a correction added to its model and its out-of-fold predictions."""
        added = correction.predict(cv.validation_rows)
        return replace(
            self,
            model=merge_networks(self.model + correction),
            out_of_fold=self.out_of_fold + added,
            nested_out_of_fold=self.nested_out_of_fold + added,
        )

    def served_rows(self, cv: CrossValidation) -> Rows:
        """Return the validation rows in the form that the out-of-fold coefficients predict."""
        return cv.validation_rows.uncentred(self.training_level)


def _responses_differ(table: Floats, cv: CrossValidation) -> bool:
    counted = cv.validation_rows.weights > 0
    alone = {"": _less_fold_means(table, cv)[counted]}
    return blend(alone, {"": 1.0}, cv.validation_rows[counted]).responses_differ


def families_for(family: str, rows: Rows) -> Mapping[str, float]:
    """Return the families to fit, each with its prior weight in their blend."""
    if not rows.width:
        return {UNPERSONALISED: 1.0}
    if family != AUTO:
        return {family: 1.0}
    return _PRIOR_WEIGHTS | (_SMALL_LOG_WEIGHTS if len(rows) in _SMALL_LOG_ROWS else {})


def fit(
    prior_weights: Mapping[str, float],
    cv: CrossValidation,
    schema: Schema,
    seed: int,
    progress: Progress,
    cluster: Trainer | None = None,
) -> Fit:
    """Fit the one family in `prior_weights`, or fit several and blend them."""
    sample = _sample(cv.rows.with_weight())
    survey = sample[:_SURVEY_ROWS]
    networks = math.ceil(_MIN_NETWORKS / cv.validated_folds)
    context = FitContext(
        schema, Encoding.of(survey.inputs(), schema), survey.shapes(), networks, seed
    )
    if not cv.rows.draws:
        return _cross_fit(prior_weights, cv, context, progress, cluster)
    sample = sample.counting_only_choices().with_weight()
    shapes = sample[:_SURVEY_ROWS].uncentred().shapes()
    context = replace(context, shapes=shapes, is_targeted=True)
    level = TrainingLevel.fit(_pilot(prior_weights, sample, context), sample, context.encoding)
    first_stage = replace(cv, rows=level.added_to(cv.rows))
    trainer = TrainerWithLevel(cluster, level) if cluster else None
    found = _cross_fit(prior_weights, first_stage, context, progress, trainer)
    # Whatever the families made of the features, the mean effect rests on the draws alone.
    shared = shared_curve(found.model.at_own_offer(level.added_to(sample)), sample)
    return _with_served_level(found.plus(LogOddsModel(shared), cv), cv, context)


def _pilot(prior_weights: Mapping[str, float], sample: Rows, context: FitContext) -> LogOddsModel:
    """Return a quick fit that ignores the draws, and is about as flexible as the families.

    It is a network, unless the only family is a simpler one.
    """
    family = next(
        (name for name in (NETWORK, UNPERSONALISED, LINEAR) if name in prior_weights), NETWORK
    )
    rows = sample.uncentred()
    trainer = LocalTrainer(rows, {}, Bins(rows[:_SURVEY_ROWS]))
    return FamilyFitter(trainer, rows, replace(context, networks=_PILOT_NETWORKS)).fit(family)


def _cross_fit(
    prior_weights: Mapping[str, float],
    cv: CrossValidation,
    context: FitContext,
    progress: Progress,
    cluster: Trainer | None,
) -> Fit:
    rows = cv.rows.with_weight()
    sample, validation_rows = _sample(rows), cv.validation_rows
    steps, numbers = len(prior_weights) * (cv.validated_folds + (cv.validated_folds > 1)), count()

    def fitted(fitter: FamilyFitter, name: str) -> LogOddsModel:
        number = next(numbers)
        return fitter.fit(name, part(progress, number / steps, (number + 1) / steps))

    tables = {name: np.empty((len(validation_rows), rows.grid.width)) for name in prior_weights}
    models: dict[str, list[LogOddsModel]] = {name: [] for name in prior_weights}
    rounds, bins = [], Bins(sample[:_SURVEY_ROWS])
    for fold, split in enumerate(cv.splits()):
        trainer = cluster or LocalTrainer(
            split.training[~split.early_stopping], split.training[split.early_stopping], bins
        )
        fitter = FamilyFitter(trainer, _sample(split.training), context)
        for name in prior_weights:
            models[name].append(fitted(fitter, name))
            tables[name][cv.validation_folds == fold] = models[name][-1].predict(split.validation)
        rounds.append(fitter.rounds)
    fitter = FamilyFitter(LocalTrainer(rows, _mean_rounds(rounds), bins), sample, context)

    def final(name: str) -> LogOddsModel:
        """Return the family's model for serving.

        Most families are refitted on all the rows. The folds' networks are averaged instead, since
        they make a good ensemble. A large log's single fit has seen enough rows.
        """
        if name != NETWORK and cv.validated_folds > 1:
            return fitted(fitter, name)
        return merge_networks(
            reduce(add, models[name]) @ (np.eye(rows.grid.width) / cv.validated_folds)
        )

    if len(prior_weights) == 1:
        [(name, table)] = tables.items()
        return Fit(name, final(name), table, table, responses_differ=_responses_differ(table, cv))

    personal = {name: _less_fold_means(table, cv) for name, table in tables.items()}
    blended, nested_out_of_fold = _blends(personal, prior_weights, cv)
    # Blend the final models, centre the result, and fit the shared curve again around it.
    parts = [final(name) @ matrix for name, matrix in blended.matrices().items()]
    model = merge_networks(reduce(add, parts, LogOddsModel(np.zeros(rows.grid.width))))
    model += LogOddsModel(-model.predict(validation_rows[:_SURVEY_ROWS]).mean(axis=0))
    shared = shared_curve(model.at_own_offer(sample), sample)
    table = blended.personal(personal) + shared
    model += LogOddsModel(shared)
    return Fit(BLEND, model, table, nested_out_of_fold, tables, blended, blended.responses_differ)


def _sample(rows: Rows) -> Rows:
    return rows[: _sample_size(rows)]


def _sample_size(rows: Rows) -> int:
    return min(SAMPLE_ROWS, _SAMPLE_CELLS // max(rows.width, 1))


def _mean_rounds(rounds: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Return each booster's number of trees for the final fit.

    That fit also has the validation and early-stopping rows, so it can use a fifth more trees.
    """
    return {name: round(1.2 * np.mean([each[name] for each in rounds])) for name in rounds[0]}


def _less_fold_means(table: Floats, cv: CrossValidation) -> Floats:
    """Subtract each fold's mean from its out-of-fold coefficients.

    If a fold happens to have many purchases, the other folds have fewer, and its predictions are
    low. So the mean prediction is negatively correlated with the fold's outcomes.
    """
    means = [table[cv.validation_folds == fold].mean(axis=0) for fold in range(cv.validated_folds)]
    rest: Floats = table - np.array(means)[cv.validation_folds]
    return rest


def _blends(
    tables: Mapping[str, Floats], prior_weights: Mapping[str, float], cv: CrossValidation
) -> tuple[Blend, Floats]:
    """Return the blend, and each row's coefficients from a blend fitted without its inner fold."""
    rows, inner_folds = cv.validation_rows, cv.inner_folds

    def blend_on(chosen: Bools) -> Blend:
        chosen = chosen & (rows.weights > 0)
        return blend(
            {name: table[chosen] for name, table in tables.items()}, prior_weights, rows[chosen]
        )

    nested_out_of_fold = np.empty((len(rows), rows.grid.width))
    for inner_fold in np.unique(inner_folds):
        own, other = inner_folds == inner_fold, blend_on(inner_folds != inner_fold)
        nested_out_of_fold[own] = other.shared + other.personal(
            {n: t[own] for n, t in tables.items()}
        )
    return blend_on(inner_folds >= 0), nested_out_of_fold


def _with_served_level(fit: Fit, cv: CrossValidation, context: FitContext) -> Fit:
    """Correct a centred fit's level to that of today's customers, and leave its effects alone."""
    chosen = np.flatnonzero(cv.rows.weights > 0)[: _sample_size(cv.rows)]
    rows, encoding = cv.rows[chosen], context.encoding
    if fit.name == UNPERSONALISED:
        encoding = encoding[np.arange(0)]
    level = ServedLevel.fit(fit.model, rows, encoding)
    correction = level.correction
    if fit.name not in (UNPERSONALISED, LINEAR):
        rows = rows.uncentred(level.training_level(rows))
        rows = rows.uncentred((fit.model + correction).at_own_offer(rows))
        stopping = cv.customer_ranks[chosen] % FOLDS == 0
        trainer = LocalTrainer(rows[~stopping], rows[stopping], Bins(rows[:_SURVEY_ROWS]))
        correction += FamilyFitter(trainer, rows, context).level_trees()
    training_level = level.training_level(cv.validation_rows)
    return replace(fit.plus(correction, cv), training_level=training_level)
