"""The choice, on held-out rows, of one family or a blend of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np

from couponry.method.ladder import Ladder
from couponry_training.models.blending import blend
from couponry_training.models.decision_value import DecisionValue
from couponry_training.models.families import UNPERSONALISED
from couponry_training.models.margins import MarginModel
from couponry_training.models.rows import Rows

BLEND = "blend"

_USUAL = {"slope": 0.4, "bend": 0.25, "tilted": 0.35}  # the blend, until the rows say otherwise
_EVIDENCE = 2.0  # log-likelihood that personal shapes must add before they are believed
_STANDARD_ERRORS = 2.5  # by which a family's decisions must beat the blend's; several get a try


@dataclass(frozen=True)
class Choice:
    name: str
    model: MarginModel
    shape_weights: dict[str, float] = field(default_factory=dict)
    """Each family's part in the response to price."""
    gains: dict[str, dict[str, float]] = field(default_factory=dict)
    """Each candidate's revenue per customer above the unpersonalised mix, with its error."""


def choose(candidates: Mapping[str, MarginModel], ladder: Ladder, rows: Rows) -> Choice:
    """Keep the blend unless one family's decisions are worth clearly more.

    Decision value is what matters, but on a few thousand rows its error is as large as the whole
    gain from personalising, and taking the highest estimate would pick at random.
    """
    names = list(candidates)
    if len(names) == 1:
        return Choice(names[0], candidates[names[0]], {names[0]: 1.0})
    grid, features = candidates[UNPERSONALISED].grid, rows.features()
    margins = {name: model.margins(features) for name, model in candidates.items()}

    usual = {name: _USUAL.get(name, 0.0) for name in names}
    personal = blend(margins, usual, usual, grid, rows)
    shared = blend(margins, usual, {UNPERSONALISED: 1.0}, grid, rows)
    mixed = personal if shared.misfit - personal.misfit > _EVIDENCE else shared
    matrices = mixed.matrices()
    margins[BLEND] = reduce(add, (margins[name] @ matrix for name, matrix in matrices.items()))

    value = DecisionValue(margins[BLEND], grid, ladder, rows)
    values = {name: value.per_row(table) for name, table in margins.items()}

    def gain(name: str, over: str) -> dict[str, float]:
        differences = values[name] - values[over]
        error = differences.std() / np.sqrt(len(rows))
        return {"gain": float(differences.mean()), "standard_error": float(error)}

    def sure_lead(name: str) -> float:
        lead = gain(name, over=BLEND)
        return lead["gain"] - _STANDARD_ERRORS * lead["standard_error"]

    gains = {name: gain(name, over=UNPERSONALISED) for name in values}
    best = max(names, key=sure_lead)
    if sure_lead(best) > 0:
        return Choice(best, candidates[best], {best: 1.0}, gains)
    model = reduce(add, (candidates[name] @ matrix for name, matrix in matrices.items()))
    return Choice(BLEND, model, mixed.shapes, gains)
