"""`couponry solve`: the best price for every customer, under a floor on the average price."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from couponry.method.money import label
from couponry_cli import budget_options as budget
from couponry_cli import output
from couponry_cli import table_options as tables

if TYPE_CHECKING:
    from couponry_training.solving import Allocation


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.BUDGETS)(solve)


def solve(
    curves: Annotated[
        str, typer.Argument(metavar="CURVES", help="A table with a q_<price> column per price.")
    ],
    min_average_price: budget.Floor,
    objective: budget.Objective = "revenue",
    unit_cost: budget.UnitCost = 0.0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="OFFERS", help="A .csv, .tsv, .jsonl or .parquet file to write."),
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Columns to copy to OFFERS. Default: all but the curves."),
    ] = None,
    encoding: tables.Encoding = None,
    decimal: tables.Decimal = None,
    separator: tables.Separator = None,
    header_row: tables.HeaderRow = None,
    sheet: tables.Sheet = None,
    text: tables.Text = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Find λ and each customer's price, for a floor on the average price.

    Example: couponry solve curves.csv --min-average-price 13 --out offers.csv
    """
    from couponry_training import solving
    from couponry_training.tables.writing import check_writable, write_table

    options = tables.read_options(encoding, decimal, separator, header_row, sheet, text)
    kept = None if keep is None else tables.column_list(keep)
    if out:
        check_writable(out, curves)
    with output.progress() as progress:
        allocation = solving.solve(
            curves,
            min_average_price,
            objective=objective,
            unit_cost=unit_cost,
            keep=kept,
            options=options,
            progress=progress,
        )
        if out:
            write_table(allocation.offer_batches(), out)
    for warning in allocation.warnings:
        output.warn(warning)
    if not as_json:
        _print(allocation, objective, min_average_price)
        if out:
            print(f"\nWrote {out}")
        return
    output.print_json(
        {
            "rows": sum(allocation.customers.values()),
            "lambda": allocation.lam,
            "objective": allocation.objective,
            "upper_bound": allocation.upper_bound,
            "average_price": allocation.average_price,
            "conversions": allocation.conversions,
            "customers": {label(price): count for price, count in allocation.customers.items()},
            "solve_seconds": allocation.solve_seconds,
            "out": str(out) if out else None,
            "warnings": allocation.warnings,
        }
    )


def _print(allocation: "Allocation", objective: str, floor: float) -> None:
    average = "none" if allocation.average_price is None else f"{allocation.average_price:,.4f}"
    bound = f"no allocation that meets the floor exceeds {allocation.upper_bound:,.2f}"
    totals = [
        ("λ", f"{allocation.lam:.6g}", "" if allocation.lam else "the floor does not bind"),
        (f"Expected {objective}", f"{allocation.objective:,.2f}", bound),
        ("Average price", average, f"the floor is {label(floor)}"),
    ]
    if objective != "conversions":
        totals.append(("Expected conversions", f"{allocation.conversions:,.2f}", ""))
    output.print_table(("", "", ""), totals)
    print()
    everyone = sum(allocation.customers.values())
    output.print_table(
        ("Price", "Customers", "Share"),
        ((label(p), f"{n:,}", f"{n / everyone:.1%}") for p, n in allocation.customers.items()),
    )
