"""`couponry train`: a bundle from a log of offers."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from couponry.errors import InputError
from couponry_cli import output
from couponry_cli import table_options as tables


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.MODELS)(train)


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
            help="auto blends the others: unpersonalised, level, slope, bend, plain, tilted "
            "and monotone.",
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
    seed: Annotated[int, typer.Option(metavar="N", help="Picks the held-out rows.")] = 0,
    price: tables.Price = "price",
    purchased: tables.Purchased = "purchased",
    coupon: tables.Coupon = None,
    list_price: tables.ListPrice = None,
    propensity: tables.Propensity = None,
    features: tables.Features = None,
    exclude: tables.Exclude = None,
    encoding: tables.Encoding = None,
    decimal: tables.Decimal = None,
    separator: tables.Separator = None,
    header_row: tables.HeaderRow = None,
    sheet: tables.Sheet = None,
    text: tables.Text = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Learn each customer's chance of buying at every price from a log of randomised offers.

    Example: couponry train offers.csv --price price --purchased bought --out models/monthly
    """
    from couponry.formats.bundle import check_replaceable
    from couponry_training import training

    check_replaceable(out)
    columns = tables.log_columns(
        price, purchased, coupon, list_price, propensity, features, exclude
    )
    with output.progress() as progress:
        bundle = training.train(
            log,
            **dict(list(asdict(columns).items())[:7]),
            ladder=None if ladder is None else _prices(ladder),
            family=family,
            model=model,
            dask=dask,
            seed=seed,
            options=tables.read_options(encoding, decimal, separator, header_row, sheet, text),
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
    output.print_table(["", ""], [("Ladder", str(bundle.ladder)), *_summary(metrics)])
    if (
        metrics["shape_weights"].get("unpersonalised", 0) + metrics["shape_weights"].get("level", 0)
        > 0.8
    ):
        print("\nCustomers here respond to price much alike: expect little from personalising.")


def _prices(ladder: str) -> list[float]:
    try:
        return [float(price) for price in ladder.split(",")]
    except ValueError:
        raise InputError(
            f"--ladder takes numbers with commas between, such as 8,10.5,12, not {ladder!r}"
        ) from None


def _summary(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    weights = ", ".join(f"{name} {weight:.2f}" for name, weight in metrics["shape_weights"].items())
    blended = f" (response to price: {weights})" if metrics["family"] == "blend" else ""
    by_price = (
        f"{price}: {'no purchases' if pcoc is None else format(pcoc, '.2f')}"
        for price, pcoc in metrics["pcoc_by_price"].items()
    )
    return [
        ("Model", metrics["family"] + blended + ", calibrated" * metrics["calibrated"]),
        ("Held-out rows", f"{metrics['held_out_rows']:,}"),
        ("AUC", f"{metrics['auc']:.3f}"),
        ("Log loss", f"{metrics['log_loss']:.4f}"),
        ("PCOC", f"{metrics['pcoc']:.3f} (predicted over observed purchases)"),
        ("PCOC by price", ", ".join(by_price)),
        ("Non-monotone", f"{metrics['non_monotone_share']:.1%} of curves, before projection"),
        ("Export", f"matches the native model to {metrics['parity_max_error']:.1e}"),
    ]
