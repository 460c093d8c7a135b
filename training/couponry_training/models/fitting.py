"""Which families are fitted on which rows."""

from collections.abc import Sequence

from couponry.arrays import Floats
from couponry.formats.schema import Schema
from couponry.method.ladder import Ladder
from couponry.progress import Progress
from couponry_training.models.boosting import LocalTrainer, Trainer
from couponry_training.models.choosing import Choice, choose
from couponry_training.models.families import FAMILIES, UNPERSONALISED, Families
from couponry_training.models.rows import Division

AUTO = "auto"
TRIAL_ROWS = 300_000
_FINALISTS = 2


def fit(
    family: str,
    rows: Division,
    schema: Schema,
    grid: Floats,
    ladder: Ladder,
    seed: int,
    progress: Progress,
    cluster: Trainer | None = None,
) -> Choice:
    """In a large log, every family has a trial on a sample, and only the best get all the rows."""
    sample = rows.fitting[:TRIAL_ROWS]
    whole = cluster or LocalTrainer(rows.fitting, rows.choosing, progress)

    def best_of(names: Sequence[str], trainer: Trainer) -> Choice:
        families = Families(trainer, sample, schema, grid, seed)
        return choose({name: families.fit(name) for name in names}, ladder, rows.choosing)

    if not schema.features:
        return best_of([UNPERSONALISED], whole)
    if family != AUTO:
        return best_of([family], whole)
    if whole.count < 2 * len(sample):
        return best_of(FAMILIES, whole)
    trial = LocalTrainer(sample, rows.choosing, lambda step, _: progress(f"trial: {step}", 0))
    weights = best_of(FAMILIES, trial).shape_weights
    del trial  # and its binned copy of the sample
    personal = sorted(weights.keys() - {UNPERSONALISED, "level"}, key=lambda n: (-weights[n], n))
    finalists = {UNPERSONALISED, *(personal[:_FINALISTS] or ["slope"])}
    return best_of([name for name in FAMILIES if name in finalists], whole)
