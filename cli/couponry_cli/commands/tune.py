"""`couponry tune`: PID gains for a city, found in the simulator."""

import json
import re
from typing import Annotated

import typer

from couponry.errors import InputError
from couponry_cli import output
from couponry_cli.flag_groups import grouped
from couponry_cli.scenario_options import Options, Scenarios

_DEFAULT_SCENARIO = "delayed-purchases"


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.BUDGETS)(grouped(tune))


def tune(
    scenarios: Scenarios = None,
    *,
    overlay: Options,
    seeds: Annotated[
        int, typer.Option(min=1, metavar="N", help="Days to search on. Twice as many judge.")
    ] = 3,
    trials: Annotated[int, typer.Option(min=4, metavar="N", help="Sets of gains to try.")] = 20,
    as_json: output.JsonFlag = False,
) -> None:
    """Search for the pid pacer's gains, judge them on fresh days and print the config lines.

    The default scenario is delayed-purchases.

    Example: couponry tune --config couponry.toml --city hangzhou --customers 80000
    """
    from couponry_evaluation.simulation import tuning
    from couponry_evaluation.simulation.day_report import percent

    if not (scenarios or overlay.has_customers):
        raise InputError("name a scenario, or a city with --config and --city")
    chosen = [overlay.load(name) for name in scenarios or [_DEFAULT_SCENARIO]]
    if not scenarios and "customers" not in overlay.settings:
        size = chosen[0].customers
        output.warn(f"assuming {size:,} customers a day; give the city's own with --customers")
    with output.progress() as progress:
        tuned = tuning.tune(chosen, seeds, trials, progress)

    name = overlay.city or "NAME"
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
    gains = tuned.gains.model_dump()
    lines = "\n".join([f"[cities.{key}.pid]", *(f"{gain} = {x}" for gain, x in gains.items())])
    judged = {"starting": tuned.starting, "found": tuned.found, "forecast": tuned.forecast}
    if as_json:
        figures = {label: result.figures() for label, result in judged.items()}
        output.print_json({"gains": gains, "improved": tuned.improved, "config": lines, **figures})
        return
    labels = ("pid, starting gains", "pid, gains found", "forecast")
    output.print_table(
        (f"On {len(tuned.found.days)} fresh days", "Miss", "Against hindsight"),
        (
            (label, percent(result.miss), percent(result.revenue_share))
            for label, result in zip(labels, judged.values(), strict=True)
        ),
    )
    if not tuned.improved:
        print("\nThe search did not beat the starting gains, so keep them.")
    print(f'\nWith pacer = "pid" in the city\'s table:\n\n{lines}')
