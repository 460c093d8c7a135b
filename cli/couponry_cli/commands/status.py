"""`couponry status`."""

from typing import Any

import typer

from couponry_cli.output import (
    DEFAULT_CONFIG,
    SERVING,
    ConfigOption,
    JsonFlag,
    print_json,
    print_table,
)
from couponry_cli.remote import connect


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=SERVING)(status)


def status(config: ConfigOption = DEFAULT_CONFIG, as_json: JsonFlag = False) -> None:
    """Show each city's day and each engine.

    Example: couponry status --config couponry.toml
    """
    with connect(config, read_only=True) as admin:
        state = admin.status()
    if as_json:
        print_json(state)
        return
    print(f"Leader {state['leader']}, status page {state['status_page']}\n")
    rows = []
    for name, city in state["cities"].items():
        limits = [_number(city[key], ",.2f") for key in ("min_average_price", "max_daily_spend")]
        rows.append([name, city["day"], city["state"], *_results(city), *limits])
        for arm_name, arm in city["arms"].items() if len(city["arms"]) > 1 else ():
            rows.append([f"  {arm_name}", f"{arm['share']:.0%}", arm["strategy"], *_results(arm)])
    print_table(
        ["city", "day", "state", "purchases", "average", "spend", "λ", "floor", "cap"], rows
    )
    if not state["engines"]:
        print("\nNo engine is connected.")
        return
    print()
    print_table(
        ["engine", "release", "stale for", "refused cities"],
        (
            [
                engine["id"],
                engine["release"],
                f"{engine['stale_seconds']:.1f} s",
                "; ".join(f"{city}: {why}" for city, why in engine["refusals"].items()) or "none",
            ]
            for engine in state["engines"]
        ),
    )


def _results(part: dict[str, Any]) -> list[str]:
    forms = {"purchases": ",", "average_price": ",.3f", "spend": ",.2f", "lambda": ".4g"}
    return [_number(part[key], form) for key, form in forms.items()]


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
