"""`couponry score`: a curve for every customer in a table."""

from pathlib import Path
from typing import Annotated

import typer

from couponry_cli import output
from couponry_cli import table_options as tables


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.MODELS)(score)


def score(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="The folder that train wrote.")],
    customers: Annotated[str, typer.Argument(metavar="CUSTOMERS", help=tables.FORMATS)],
    out: Annotated[
        Path, typer.Option(metavar="CURVES", help="A .csv, .tsv, .jsonl or .parquet file to write.")
    ],
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Columns to copy beside the curves. Default: the ids."),
    ] = None,
    encoding: tables.Encoding = None,
    decimal: tables.Decimal = None,
    separator: tables.Separator = None,
    header_row: tables.HeaderRow = None,
    sheet: tables.Sheet = None,
    text: tables.Text = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Predict each customer's chance of buying at every price.

    Example: couponry score models/monthly customers.csv --out curves.csv
    """
    from couponry_training.scoring import Scoring
    from couponry_training.tables.writing import check_writable, write_table

    options = tables.read_options(encoding, decimal, separator, header_row, sheet, text)
    kept = None if keep is None else tables.column_list(keep)
    check_writable(out, customers)
    with output.progress() as progress:
        scoring = Scoring(bundle, customers, kept, options, progress)
        rows = write_table(scoring, out)
    for warning in scoring.warnings:
        output.warn(warning)
    if not as_json:
        print(f"Scored {rows:,} customers at the prices {scoring.model.ladder}. Wrote {out}")
        return
    output.print_json(
        {
            "rows": rows,
            "ladder": scoring.model.ladder.prices,
            "model_version": scoring.model.version,
            "unknown_category_rates": scoring.unknown_rates,
            "out": str(out),
            "warnings": scoring.warnings,
        }
    )
