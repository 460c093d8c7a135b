"""`couponry train`: a bundle from a log of offers."""

from pathlib import Path
from typing import Annotated, Any

import typer

from couponry.errors import InputError
from couponry_cli import output
from couponry_cli import table_options as tables
from couponry_cli.flag_groups import grouped

# What the output calls the whole menu, one offer, and offers in general.
_LADDER_WORDS = "Ladder", "price", "price"
_MENU_WORDS = "Menu", "coupon", "coupons"
_TRENDS = {
    1: "responds more when it is higher",
    -1: "responds more when it is lower",
    0: "responds more to some values than to others",
}


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.MODELS)(train)


@grouped
def train(
    log: Annotated[str, typer.Argument(metavar="LOG", help=tables.FORMATS)],
    out: Annotated[Path, typer.Option(metavar="BUNDLE", help="The folder to write.")],
    ladder: Annotated[
        str | None,
        typer.Option(metavar="8,10,12", help="The prices to offer. Default: those in the log."),
    ] = None,
    family: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="auto blends linear, network and boosted. There are also unpersonalised, level, "
            "slope, bend, plain, tilted, monotone and separate.",
        ),
    ] = "auto",
    model: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Bundle your own model: XGBoost (.json, .ubj), LightGBM (.txt), .onnx, or "
            "scikit-learn (.joblib, .pkl; loading these runs code, so use only your own).",
        ),
    ] = None,
    dask: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Fit a Parquet log on this Dask scheduler's workers."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the split into folds.")] = 0,
    *,
    columns: tables.Columns,
    options: tables.Reading,
    as_json: output.JsonFlag = False,
) -> None:
    """Learn what each customer buys under every coupon or price, from a log of randomised offers.

    Example: couponry train offers.csv --offered coupon --menu menu.toml --basket cart --out model
    """
    from couponry.formats.bundle import check_replaceable
    from couponry_training import training

    check_replaceable(out)
    with output.progress() as progress:
        bundle = training.train(
            log,
            **columns.keywords(),
            ladder=None if ladder is None else _prices(ladder),
            family=family,
            model=model,
            dask=dask,
            seed=seed,
            options=options,
            progress=progress,
        )
    bundle.write(out)
    metrics = {key: value for key, value in bundle.manifest.metrics.items() if key != "log_sketch"}
    for warning in metrics["warnings"]:
        output.warn(warning)
    names = [feature.name for feature in bundle.schema.features]
    if as_json:
        where = {"model_version": bundle.version, "out": str(out)}
        output.print_json({**metrics, "features": names, **where})
        return
    print(f"Trained on {metrics['rows']:,} rows and {len(names)} features. Wrote {out}")
    title, offer, offers = _LADDER_WORDS if "ladder" in metrics else _MENU_WORDS
    output.print_table(["", ""], [(title, str(bundle.menu)), *_summary(metrics, offer)])
    print("\nConversion, predicted / observed, in thirds of the customers")
    output.print_table(["", "Least likely", "Middle", "Most likely"], _calibration(metrics))
    print_effects(metrics["lift"], metrics["later_effect"])
    if not metrics["responses_differ"]:
        print(f"\nCustomers here respond to {offers} much alike: expect little from personalising.")
    elif metrics["drivers"]:
        print("\nWho responds, in the odds of buying")
        output.print_table(
            ["Feature", "Share", "A customer"],
            [
                (d["feature"], f"{d['share']:.0%}", _TRENDS[d["direction"]])
                for d in metrics["drivers"]
            ],
        )


def print_effects(lifts: dict[str, dict[str, float]], later: dict[str, float] | None) -> None:
    """Print what a model has learnt that the coupons do, today and later."""
    if lifts:
        print("\nLift: conversion with the offer, over conversion with the baseline")
        rows = [
            (name, f"{lift['estimate']:.2f}", f"{lift['low']:.2f} to {lift['high']:.2f}")
            for name, lift in lifts.items()
        ]
        output.print_table(["", "Lift", "95% interval"], rows)
    if later:
        print(
            f"\nEach extra order today changes the orders of the next {later['days']:g} days by "
            f"{later['estimate']:+.2f} (95% interval {later['low']:+.2f} to {later['high']:+.2f}). "
            f"Over the horizon, the model counts {later['used']:+.2f}."
        )


def _prices(ladder: str) -> list[float]:
    try:
        return [float(price) for price in ladder.split(",")]
    except ValueError:
        raise InputError(
            f"--ladder takes numbers with commas between, such as 8,10.5,12, not {ladder!r}"
        ) from None


def _summary(metrics: dict[str, Any], offer: str) -> list[tuple[str, str]]:
    weights = ", ".join(f"{name} {weight:.2f}" for name, weight in metrics["shape_weights"].items())
    blended = f" (response to {offer}: {weights})" if metrics["family"] == "blend" else ""
    by_offer = (
        f"{name}: {'no purchases' if pcoc is None else format(pcoc, '.2f')}"
        for name, pcoc in metrics[f"pcoc_by_{offer}"].items()
    )
    return [
        ("Model", metrics["family"] + blended + ", calibrated" * metrics["calibrated"]),
        ("Validated on", f"{metrics['held_out_rows']:,} rows, by models fitted without them"),
        ("AUC", f"{metrics['auc']:.3f}"),
        ("Log loss", f"{metrics['log_loss']:.4f}"),
        ("PCOC", f"{metrics['pcoc']:.3f} (predicted over observed purchases)"),
        (f"PCOC by {offer}", ", ".join(by_offer)),
        ("Non-monotone", f"{metrics['non_monotone_share']:.1%} of curves, which were corrected"),
        ("Export", f"matches the native model to {metrics['parity_max_error']:.1e}"),
    ]


def _calibration(metrics: dict[str, Any]) -> list[list[str]]:
    return [
        [name, *(f"{band['predicted']:.1%} / {band['observed']:.1%}" for band in bands)]
        for name, bands in metrics["calibration_by_coupon"].items()
    ]
