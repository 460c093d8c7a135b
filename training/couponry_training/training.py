"""From a log of offers to a bundle."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack

from couponry.errors import InputError, suggestion
from couponry.formats.bundle import Bundle
from couponry.method.ladder import Ladder
from couponry.progress import Progress, silent
from couponry_training.bundling import make_bundle
from couponry_training.fingerprints import fingerprint_of, sketch_of
from couponry_training.imported.loading import load
from couponry_training.log_checks import check_log
from couponry_training.logs import LogColumns, read_log
from couponry_training.models.choosing import Choice
from couponry_training.models.families import FAMILIES
from couponry_training.models.fitting import AUTO, fit
from couponry_training.models.margins import MarginModel
from couponry_training.models.rows import Weighting, divide
from couponry_training.prices import ladder_for, price_grid
from couponry_training.tables import ReadOptions, Source

HELD_OUT = 0.15
_HELD_OUT_WHEN_IMPORTING = 0.45  # nothing is fitted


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
    model: object | None = None,
    dask: str | None = None,
    seed: int = 0,
    options: ReadOptions | None = None,
    progress: Progress = silent,
) -> Bundle:
    """Fit a model of conversion. Its figures and warnings are in `bundle.manifest.metrics`.

    `model` is your own fitted model or its file, which is then only calibrated and exported.
    `dask` is the address of a Dask scheduler whose workers read the log and fit.
    """
    _check_settings(family, model, dask, seed)
    wanted = ladder if ladder is None or isinstance(ladder, Ladder) else Ladder.of(ladder)
    imported = None if model is None else load(model)
    chosen = _names(features) or (imported.features(price) if imported else ())
    columns = LogColumns(price, purchased, coupon, list_price, propensity, chosen, _names(exclude))
    options, fitting = options or ReadOptions(), _part(progress, 0.15, 0.9)

    with ExitStack() as stack:
        cluster = None
        if dask is None:
            offers = read_log(log, columns, options, progress=_part(progress, 0, 0.15))
        else:
            from couponry_training.cluster import connect

            progress("sampling the log on the cluster", 0)
            cluster = stack.enter_context(connect(dask, log, columns, options))
            offers = cluster.sample(seed)

        ladder, warnings = ladder_for(offers.prices, wanted)
        schema, grid = offers.schema, price_grid(offers.prices)
        weighting = Weighting.of(offers, grid)
        rows = divide(
            weighting.rows(offers), _HELD_OUT_WHEN_IMPORTING if imported else HELD_OUT, seed
        )
        progress("checking the log", 0.15)
        warnings += check_log(rows.choosing if imported else rows.fitting, schema)

        if imported:
            predictor, doubts = imported.predictor(schema, price, rows.choosing.features())
            choice = Choice(imported.library, MarginModel.of(predictor, grid))
            warnings += doubts
        else:
            if cluster:
                cluster.load(rows, weighting, fitting)
            choice = fit(family, rows, schema, grid, ladder, seed, fitting, cluster)

    progress("exporting and checking the graph", 0.9)
    facts = {
        "rows": cluster.rows if cluster else len(offers.prices),
        "log_fingerprint": fingerprint_of((cluster or offers).hashes),
        "log_sketch": sketch_of((cluster or offers).hashes),
        "seed": seed,
        "family": choice.name,
        "shape_weights": choice.shape_weights,
        "candidates": choice.gains,
        "warnings": offers.warnings + warnings,
    }
    bundle = make_bundle(choice.model, ladder, schema, rows, facts)
    progress("trained", 1)
    return bundle


def _check_settings(family: str, model: object | None, dask: str | None, seed: int) -> None:
    if family not in (known := (AUTO, *FAMILIES)):
        hint = suggestion(family, known) or f"; choose from {', '.join(known)}"
        raise InputError(f"there is no family {family!r}{hint}")
    if model is not None and (family != AUTO or dask is not None):
        raise InputError("your own model is already fitted, so it takes no family and no cluster")
    if not 0 <= seed < 2**32:
        raise InputError(f"the seed must lie between 0 and {2**32 - 1}, not {seed}")


def _names(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _part(progress: Progress, start: float, end: float) -> Progress:
    return lambda step, done: progress(step, start + (end - start) * done)
