"""`couponry simulate`: how each pacer copes with a day."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from couponry.errors import InputError, suggestion
from couponry.progress import Progress
from couponry_cli import output

if TYPE_CHECKING:
    from couponry_evaluation.simulation import Scenario

Scenarios = Annotated[
    list[str] | None,
    typer.Argument(metavar="[SCENARIO]...", help="Shipped scenarios by name, or TOML files."),
]
Config = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Take the bundle, budget and gains from a city in this file."
    ),
]
City = Annotated[
    str | None, typer.Option(metavar="NAME", help="The city, if the config has several.")
]
BundleFolder = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="Draw customers from this bundle's sample.")
]
Curves = Annotated[
    Path | None, typer.Option(metavar="TABLE", help="Draw customers from this table of curves.")
]
Floor = Annotated[float | None, typer.Option(metavar="P", help="The floor, over the scenario's.")]
Customers = Annotated[
    int | None, typer.Option(metavar="N", help="Customers in a usual day, over the scenario's.")
]


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.BUDGETS)(simulate)


def simulate(
    scenarios: Scenarios = None,
    pacer: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Any of forecast, pid and fixed. Default: all three."),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, metavar="N", help="Days per scenario.")] = 3,
    first_seed: Annotated[int, typer.Option(min=0, metavar="N", help="The first day's seed.")] = 0,
    config: Config = None,
    city: City = None,
    bundle: BundleFolder = None,
    curves: Curves = None,
    min_average_price: Floor = None,
    customers: Customers = None,
    safe_days: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Try this safety margin.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "--report", metavar="HTML", help="Write a report.")
    ] = None,
    list_only: Annotated[bool, typer.Option("--list", help="Name the shipped scenarios.")] = False,
    as_json: output.JsonFlag = False,
) -> None:
    """Play simulated days through each pacer. With no scenario, play all that are shipped.

    Example: couponry simulate paper-hard holiday --out days.html
    """
    from couponry_evaluation import simulation
    from couponry_evaluation.simulation import day_report

    if list_only:
        _list(as_json)
        return
    pacers = _pacers(pacer)
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report is a web page, so its name must end in .html, not {out}")
    names = scenarios or simulation.shipped_scenarios()
    chosen = choose(names, config, city, bundle, curves, min_average_price, customers)
    days, runs = range(first_seed, first_seed + seeds), []
    with output.progress() as progress:
        for done, (name, scenario) in enumerate(chosen.items()):
            scenario = scenario if safe_days is None else scenario.changed(safe_days=safe_days)
            step = partial(_report_part, progress, name, done, len(chosen))
            results = simulation.simulate(scenario, pacers, days, step)
            runs.append(day_report.Simulated(name, scenario, results))
            if scenario.min_average_price and not any(
                day.optimal_lam for day in results[pacers[0]].days
            ):
                output.warn(f"{name}: the floor does not bind, so days end above it at λ = 0")
    if out:
        day_report.report(runs).write(out)
    if as_json:
        figures = {
            run.name: {name: result.figures() for name, result in run.results.items()}
            for run in runs
        }
        output.print_json({"seeds": list(days), "scenarios": figures, "out": out and str(out)})
        return
    output.print_table(*day_report.table(runs))
    if out:
        print(f"\nWrote {out}")


def choose(
    names: list[str],
    config: Path | None,
    city: str | None,
    bundle: Path | None,
    curves: Path | None,
    floor: float | None,
    customers: int | None,
) -> "dict[str, Scenario]":
    """Load scenarios, with the options that `simulate` and `tune` share laid over them."""
    from couponry_evaluation.simulation import load_scenario, shipped_scenarios

    settings = city_settings(config, city)[1] if config or city else {}
    if bundle or curves:
        settings |= {"bundle": bundle and str(bundle), "curves": curves and str(curves)}
    if floor is not None:
        settings["min_average_price"] = floor
    if customers is not None:
        settings["customers"] = customers
    budgeted = "min_average_price" in settings
    if (bundle or curves) and not budgeted and set(names) & set(shipped_scenarios()):
        raise InputError(
            "give --min-average-price too: a shipped scenario's floor suits only its own prices"
        )
    scenarios = {}
    for name in names:
        own = settings
        if (bundle or curves) and name in shipped_scenarios():
            own = {"max_daily_spend": None, **settings}  # a shipped cap is in other money
        scenarios[name] = load_scenario(name, **own)
    return scenarios


def city_settings(file: Path | None, name: str | None) -> tuple[str, dict[str, Any]]:
    """A city's name, and the scenario keys that its config sets."""
    from couponry.config import load_config

    file = file or output.DEFAULT_CONFIG
    cities = load_config(file).cities
    if name is None:
        if len(cities) != 1:
            raise InputError(f"name a city with --city; {file} has {', '.join(cities) or 'none'}")
        (name,) = cities
    if name not in cities:
        raise InputError(f"{file} has no city {name!r}{suggestion(name, cities)}")
    city = cities[name]
    paced = [arm for arm in city.arms.values() if arm.paced]
    if not paced:
        raise InputError(f"city {name!r} has no paced arm, so no λ to steer")
    keys = {"min_average_price", "max_daily_spend", "objective", "unit_cost", "safe_days", "pid"}
    model = max(paced, key=lambda arm: arm.share).model or city.model
    return name, city.model_dump(include=keys) | {"bundle": model}


def _pacers(given: list[str] | None) -> list[Literal["forecast", "pid", "fixed"]]:
    from couponry_evaluation.simulation.results import PACERS

    names = [name.strip() for option in given or PACERS for name in option.split(",")]
    for name in names:
        if name not in PACERS:
            hint = suggestion(name, PACERS) or f"; use {', '.join(PACERS)}"
            raise InputError(f"unknown pacer {name!r}{hint}")
    return [pacer for pacer in PACERS if pacer in names]


def _report_part(
    progress: Progress, name: str, part: int, parts: int, step: str, done: float
) -> None:
    progress(f"{name}: {step}", (part + done) / parts)


def _list(as_json: bool) -> None:
    from couponry_evaluation.simulation import load_scenario, shipped_scenarios

    described = {name: load_scenario(name).description for name in shipped_scenarios()}
    if as_json:
        output.print_json({"scenarios": described})
    else:
        output.print_table(("Scenario", "The day"), described.items())
