"""From a log of offers to a bundle."""

from collections.abc import Iterable, Sequence

from couponry.bundle import Bundle
from couponry.errors import InputError, suggestion
from couponry.ladder import Ladder
from couponry.progress import Progress, silent
from couponry_training.bundling import make_bundle
from couponry_training.log_checks import check_log
from couponry_training.logs import LogColumns, read_log
from couponry_training.models.boosting import LocalTrainer
from couponry_training.models.families import FAMILIES
from couponry_training.models.fitting import AUTO, TRIAL_ROWS, fit
from couponry_training.models.rows import Weighting, divide
from couponry_training.prices import ladder_for, price_grid
from couponry_training.tables import ReadOptions, Source

HELD_OUT = 0.15


def train(
    log: Source,
    *,
    price: str = "price",
    purchased: str = "purchased",
    coupon: str | None = None,
    list_price: str | float | None = None,
    propensity: str | None = None,
    features: Sequence[str] = (),
    exclude: Sequence[str] = (),
    ladder: Ladder | Iterable[float] | None = None,
    family: str = AUTO,
    seed: int = 0,
    options: ReadOptions | None = None,
    progress: Progress = silent,
) -> Bundle:
    """Fit a model of conversion. Its figures and warnings are in `bundle.manifest.metrics`."""
    if family not in (known := (AUTO, *FAMILIES)):
        hint = suggestion(family, known) or f"; choose from {', '.join(known)}"
        raise InputError(f"there is no family {family!r}{hint}")
    if not 0 <= seed < 2**32:
        raise InputError(f"the seed must lie between 0 and {2**32 - 1}, not {seed}")
    wanted = ladder if ladder is None or isinstance(ladder, Ladder) else Ladder.of(ladder)
    columns = LogColumns(
        price, purchased, coupon, list_price, propensity, tuple(features), tuple(exclude)
    )
    offers = read_log(log, columns, options or ReadOptions(), progress=_part(progress, 0, 0.15))

    ladder, warnings = ladder_for(offers.prices, wanted)
    grid = price_grid(offers.prices)
    rows = divide(Weighting.of(offers, grid).rows(offers), HELD_OUT, seed)
    progress("checking the log", 0.15)
    warnings += check_log(rows.fitting, offers.schema)

    fitting = _part(progress, 0.15, 0.9)
    trainers = (
        LocalTrainer(rows.fitting[:TRIAL_ROWS], rows.choosing, fitting),
        LocalTrainer(rows.fitting, rows.choosing, fitting),
    )
    choice = fit(family, rows, trainers, offers.schema, grid, ladder, seed)
    progress("exporting and checking the graph", 0.9)
    facts = {
        "rows": len(offers.prices),
        "log_fingerprint": offers.fingerprint,
        "seed": seed,
        "family": choice.name,
        "shape_weights": choice.shape_weights,
        "candidates": choice.gains,
        "warnings": offers.warnings + warnings,
    }
    bundle = make_bundle(choice.model, ladder, offers.schema, rows, facts)
    progress("trained", 1)
    return bundle


def _part(progress: Progress, start: float, end: float) -> Progress:
    return lambda step, done: progress(step, start + (end - start) * done)
