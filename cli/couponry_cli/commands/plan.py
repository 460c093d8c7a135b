"""`couponry plan`: the paper's Offline-IP, stored in a bundle for an `offline-ip` arm."""

from pathlib import Path
from typing import Annotated

import typer

from couponry.method.money import label
from couponry_cli import budget_options as budget
from couponry_cli import output
from couponry_cli import table_options as tables


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.BUDGETS)(plan)


def plan(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="The model's folder.")],
    customers: Annotated[
        str, typer.Argument(metavar="CUSTOMERS", help=f"A row per customer. {tables.FORMATS}")
    ],
    min_average_price: budget.Floor,
    out: Annotated[Path, typer.Option(metavar="BUNDLE", help="The new bundle, with the plan.")],
    id_column: Annotated[
        str, typer.Option("--id", metavar="COL", help="The id that backends send.")
    ] = "customer_id",
    showed_up: Annotated[
        str, typer.Option(metavar="COL", help="Whether the customer came on a typical past day.")
    ] = "showed_up",
    groups: Annotated[
        int, typer.Option(metavar="N", min=1, max=20_000, help="The most groups to form.")
    ] = 2000,
    objective: budget.Objective = "revenue",
    unit_cost: budget.UnitCost = 0.0,
    encoding: tables.Encoding = None,
    decimal: tables.Decimal = None,
    separator: tables.Separator = None,
    header_row: tables.HeaderRow = None,
    sheet: tables.Sheet = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Fix each known customer's price in advance, for an offline-ip arm.

    Example: couponry plan model customers.parquet --min-average-price 13 --out planned
    """
    import numpy as np

    from couponry.formats.bundle import Bundle, check_replaceable
    from couponry.method.rule import Rule
    from couponry_training.offline_ip import planning
    from couponry_training.tables import Table

    model = Bundle.read(bundle)
    rule = Rule(model.ladder, min_average_price, objective, unit_cost)
    options = tables.read_options(encoding, decimal, separator, header_row, sheet)
    check_replaceable(out)
    with output.progress() as progress:
        planned = planning.plan(
            model,
            Table(customers, options, progress),
            rule,
            id_column=id_column,
            showed_up=showed_up,
            groups=groups,
            progress=progress,
        )
        planned.bundle.write(out)
    for warning in planned.warnings:
        output.warn(warning)

    priced, everyone = planned.groups, len(planned.places)
    counts = np.bincount(planned.places, minlength=len(model.ladder)).tolist()
    by_price = dict(zip(map(label, model.ladder.prices), counts, strict=True))
    if as_json:
        output.print_json(
            {
                "rows": everyone,
                "groups": len(priced.places),
                "arrivals": planned.arrivals,
                "show_up_auc": planned.show_up_auc,
                "objective": priced.objective,
                "upper_bound": priced.upper_bound,
                "conversions": priced.conversions,
                "average_price": priced.average_price,
                "customers": by_price,
                "version": planned.bundle.version,
                "out": str(out),
                "warnings": planned.warnings,
            }
        )
        return
    auc, average = planned.show_up_auc, priced.average_price
    totals = [
        ("Customers", f"{everyone:,}", f"in {len(priced.places):,} groups"),
        ("Expected arrivals", f"{planned.arrivals:,.0f}", f"AUC {auc:.3f}" if auc else ""),
        (f"Expected {objective}", f"{priced.objective:,.2f}", f"bound {priced.upper_bound:,.2f}"),
        ("Average price", f"{average:.4f}" if average else "none", f"floor {label(rule.floor)}"),
    ]
    output.print_table(("", "", ""), totals)
    print()
    output.print_table(
        ("Price", "Customers", "Share"),
        ((price, f"{n:,}", f"{n / everyone:.1%}") for price, n in by_price.items()),
    )
    print(f"\nWrote {out}")
