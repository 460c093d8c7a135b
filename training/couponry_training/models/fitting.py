"""Which families are fitted on which rows."""

from couponry.arrays import Floats
from couponry.ladder import Ladder
from couponry.schema import Schema
from couponry_training.models.boosting import Trainer
from couponry_training.models.choosing import Choice, choose
from couponry_training.models.families import FAMILIES, UNPERSONALISED, Families
from couponry_training.models.rows import Division

AUTO = "auto"
TRIAL_ROWS = 300_000
_FINALISTS = 2


def fit(
    family: str,
    rows: Division,
    trainers: tuple[Trainer, Trainer],
    schema: Schema,
    grid: Floats,
    ladder: Ladder,
    seed: int,
) -> Choice:
    """`trainers` hold the first `TRIAL_ROWS` of the rows that fit, and all of them.

    If that is many more, every family has a trial on the first, and only the best go on.
    """
    trial, whole = trainers

    def best_of(names: list[str], trainer: Trainer) -> Choice:
        families = Families(trainer, rows.fitting[:TRIAL_ROWS], schema, grid, seed)
        return choose({name: families.fit(name) for name in names}, ladder, rows.choosing)

    if not rows.fitting.width:
        return best_of([UNPERSONALISED], whole)
    if family != AUTO:
        return best_of([family], whole)
    if whole.count < 2 * trial.count:
        return best_of(list(FAMILIES), whole)
    weights = best_of(list(FAMILIES), trial).shape_weights
    personal = sorted(weights.keys() - {UNPERSONALISED, "level"}, key=lambda n: (-weights[n], n))
    finalists = {UNPERSONALISED, *(personal[:_FINALISTS] or ["slope"])}
    return best_of([name for name in FAMILIES if name in finalists], whole)
