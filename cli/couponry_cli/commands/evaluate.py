"""`couponry evaluate`: what a bundle would earn, estimated from a randomised log."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from couponry.errors import InputError
from couponry_cli import budget_options as budget
from couponry_cli import output
from couponry_cli import table_options as tables


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.MODELS)(evaluate)


def evaluate(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="The model's folder.")],
    log: Annotated[
        str,
        typer.Argument(
            metavar="LOG", help=f"Randomised offers that training never saw. {tables.FORMATS}"
        ),
    ],
    min_average_price: budget.Floor,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="An .html report to write, with plots.")
    ] = None,
    objective: budget.Objective = "revenue",
    unit_cost: budget.UnitCost = 0.0,
    nearest_price: Annotated[
        bool,
        typer.Option("--nearest-price", help="Count a price off the ladder as the nearest on it."),
    ] = False,
    price: tables.Price = "price",
    purchased: tables.Purchased = "purchased",
    coupon: tables.Coupon = None,
    list_price: tables.ListPrice = None,
    propensity: tables.Propensity = None,
    encoding: tables.Encoding = None,
    decimal: tables.Decimal = None,
    separator: tables.Separator = None,
    header_row: tables.HeaderRow = None,
    sheet: tables.Sheet = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Estimate, before launch, whether a model earns more than not personalising.

    Example: couponry evaluate model holdout.csv --min-average-price 13 --report report.html
    """
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{report}: the report's name must end in .html")

    from couponry_evaluation import policy
    from couponry_evaluation.policy.estimators import METHODS
    from couponry_evaluation.policy.presentation import estimate_table

    with output.progress() as progress:
        result = policy.evaluate(
            bundle,
            log,
            min_average_price,
            price=price,
            purchased=purchased,
            coupon=coupon,
            list_price=list_price,
            propensity=propensity,
            objective=objective,
            unit_cost=unit_cost,
            nearest_price=nearest_price,
            options=tables.read_options(encoding, decimal, separator, header_row, sheet),
            progress=progress,
        )
        if report:
            policy.write_report(result, report)
    for warning in result.warnings:
        output.warn(warning)
    if as_json:
        fields = asdict(result, dict_factory=_spell_lambda)
        output.print_json({**fields, "report": str(report) if report else None})
        return
    print(result.summary)
    for method in METHODS:
        print()
        output.print_table(*estimate_table(result, method))
    print(f"\nWrote {report}" if report else "\nTo compare floors, add --report report.html")


def _spell_lambda(fields: list[tuple[str, object]]) -> dict[str, object]:
    return {"lambda" if name == "lam" else name: value for name, value in fields}
