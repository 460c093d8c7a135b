"""`couponry reproduce`: the paper's experiments, on synthetic cities."""

from typing import Annotated

import typer

from couponry_cli import output
from couponry_cli.table_options import column_list


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.BUDGETS)(reproduce)


def reproduce(
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Tables 1 to 6, proposition-1 or small-logs."),
    ] = None,
    scale: Annotated[
        float, typer.Option(metavar="S", help="A share of the paper's sizes, for a quicker run.")
    ] = 1.0,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The random seed.")] = 0,
    as_json: output.JsonFlag = False,
) -> None:
    """Re-run the paper's tables on synthetic cities. In full, it takes a few minutes.

    Example: couponry reproduce --only 1,2 --scale 0.1
    """
    from couponry_evaluation import paper

    with output.progress() as progress:
        findings = paper.reproduce(column_list(only), scale, seed, progress)
    if as_json:
        tables = {name: table.rows for name, table in findings.items()}
        output.print_json({"synthetic": True, "scale": scale, "seed": seed, **tables})
        return
    print(f"Synthetic cities at {scale:g} times the paper's sizes. Its figures are in [brackets].")
    for table in findings.values():
        print(f"\n{table.title}")
        output.print_table(table.header, table.cells())
