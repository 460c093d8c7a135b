"""Cross-fitting: each family is judged on rows that it did not see, and then given all of them."""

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
from couponry_training.models.encoding import Encoding
from couponry_training.models.families import (
    BOOSTED,
    LINEAR,
    NETWORK,
    UNPERSONALISED,
    Families,
    Setting,
)
from couponry_training.models.margins import MarginModel
from couponry_training.models.network import merged
from couponry_training.models.regression import imbalance, shared_curve
from couponry_training.models.rows import Division, Rows

AUTO, BLEND = "auto", "blend"
SAMPLE_ROWS = 400_000
_USUAL = {LINEAR: 0.25, NETWORK: 0.6, BOOSTED: 0.15}  # the blend, until the rows say otherwise
_NETWORKS = 4  # at least, over all the splits
_SAMPLE_CELLS, _SURVEYED = 100_000_000, 20_000


@dataclass(frozen=True)
class Fit:
    name: str
    model: MarginModel
    judged: Floats
    """The judged rows' coefficients, from models that did not see them."""
    reported: Floats
    """The same, where not even the blend's weights saw them."""
    candidates: Mapping[str, Floats] = field(default_factory=dict)
    """The same for each family in a blend."""
    blend: Blend | None = None

    @classmethod
    def given(cls, name: str, model: MarginModel, division: Division) -> "Fit":
        """For a model that saw none of the log."""
        table = model.table(division.judged)
        return cls(name, model, table, table)


def responses_differ(fit: Fit, division: Division) -> bool:
    """Whether rows that a model did not see bear out the differences in its shapes."""
    counted = division.judged.weights > 0
    alone = {fit.name: _centred(fit.judged, division)[counted]}
    return (fit.blend or blend(alone, {fit.name: 1.0}, division.judged[counted])).responses_differ


def families_for(family: str, rows: Rows) -> Mapping[str, float]:
    """The families to fit, each with its usual share of their blend."""
    if not rows.width:
        return {UNPERSONALISED: 1.0}
    return _USUAL if family == AUTO else {family: 1.0}


def fit(
    usual: Mapping[str, float],
    division: Division,
    schema: Schema,
    seed: int,
    progress: Progress,
    cluster: Trainer | None = None,
) -> Fit:
    """Fit one family, or blend several."""
    rows = division.rows.weighing()
    sample, judged = _sample(rows), division.judged
    survey = sample[:_SURVEYED]
    networks = math.ceil(_NETWORKS / division.judges)
    setting = Setting(schema, Encoding.of(survey.inputs(), schema), survey.shapes(), networks, seed)
    steps, numbers = len(usual) * (division.judges + (division.judges > 1)), count()

    def fitted(families: Families, name: str) -> MarginModel:
        number = next(numbers)
        return families.fit(name, part(progress, number / steps, (number + 1) / steps))

    tables = {name: np.empty((len(judged), rows.grid.width)) for name in usual}
    models: dict[str, list[MarginModel]] = {name: [] for name in usual}
    rounds, bins = [], Bins(survey)
    for turn, split in enumerate(division.splits()):
        trainer = cluster or LocalTrainer(
            split.learning[~split.stops], split.learning[split.stops], bins
        )
        families = Families(trainer, _sample(split.learning), setting)
        for name in usual:
            models[name].append(fitted(families, name))
            tables[name][division.turns == turn] = models[name][-1].table(split.judging)
        rounds.append(families.rounds)
    families = Families(LocalTrainer(rows, _mean_rounds(rounds), bins), sample, setting)

    def final(name: str) -> MarginModel:
        """The splits' networks are the ensemble. A large log's one fit had rows enough."""
        if name != NETWORK and division.judges > 1:
            return fitted(families, name)
        return merged(reduce(add, models[name]) @ (np.eye(rows.grid.width) / division.judges))

    if len(usual) == 1:
        [(name, table)] = tables.items()
        return _balanced(Fit(name, final(name), table, table), sample)

    centred = {name: _centred(table, division) for name, table in tables.items()}
    mixed, reported = _blends(centred, usual, division)
    parts = [final(name) @ matrix for name, matrix in mixed.matrices().items()]
    model = merged(reduce(add, parts, MarginModel(np.zeros(rows.grid.width))))
    model += MarginModel(-model.table(judged[:_SURVEYED]).mean(axis=0))
    shared = shared_curve(model.logged(sample), sample)
    table = mixed.personal(centred) + shared
    return _balanced(
        Fit(BLEND, model + MarginModel(shared), table, reported, tables, mixed), sample
    )


def _sample(rows: Rows) -> Rows:
    return rows[: min(SAMPLE_ROWS, _SAMPLE_CELLS // max(rows.width, 1))]


def _mean_rounds(rounds: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """The rows that stopped and judged bear a few more trees."""
    return {name: round(1.2 * np.mean([each[name] for each in rounds])) for name in rounds[0]}


def _centred(table: Floats, division: Division) -> Floats:
    """Each split's mean is taken out: it leans away from the very rows that judge it."""
    means = [table[division.turns == turn].mean(axis=0) for turn in range(division.judges)]
    centred: Floats = table - np.array(means)[division.turns]
    return centred


def _blends(
    tables: Mapping[str, Floats], usual: Mapping[str, float], division: Division
) -> tuple[Blend, Floats]:
    """The blend, and each row's coefficients under one that its own group had no part in."""
    rows, groups = division.judged, division.groups

    def weighed(chosen: Bools) -> Blend:
        chosen = chosen & (rows.weights > 0)
        return blend({name: table[chosen] for name, table in tables.items()}, usual, rows[chosen])

    reported = np.empty((len(rows), rows.grid.width))
    for group in np.unique(groups):
        own, other = groups == group, weighed(groups != group)
        reported[own] = other.shared + other.personal({n: t[own] for n, t in tables.items()})
    return weighed(groups >= 0), reported


def _balanced(fit: Fit, sample: Rows) -> Fit:
    if np.allclose(sample.weights * sample.balance.mean(), sample.balance * sample.weights.mean()):
        return fit
    shift = imbalance(fit.model.logged(sample), sample)
    model = fit.model + MarginModel(shift)
    return replace(fit, model=model, judged=fit.judged + shift, reported=fit.reported + shift)
