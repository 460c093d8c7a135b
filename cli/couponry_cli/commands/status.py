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

_COLUMNS = {
    "purchases": ("purchases", ","),
    "average": ("average_price", ",.3f"),
    "spend": ("spend", ",.2f"),
    "λ": ("lambda", ".4g"),
    "floor": ("min_average_price", ",.2f"),
    "cap": ("max_daily_spend", ",.2f"),
}
_RATE_COLUMNS = {
    "gross": ("gross", ",.2f"),
    "rate": ("discount_rate", ".2%"),
    "limit": ("max_discount_rate", ".2%"),
}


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
    _print_cities(state["cities"])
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


def _print_cities(cities: dict[str, Any]) -> None:
    """Rates get columns only where a city has a menu, or a budget stated as one."""
    rates = any(not c["prices"] or c["max_discount_rate"] is not None for c in cities.values())
    columns = _COLUMNS | (_RATE_COLUMNS if rates else {})

    def figures(part: dict[str, Any]) -> list[str]:
        return [_number(part[key], form) if key in part else "" for key, form in columns.values()]

    rows = []
    for name, city in cities.items():
        rows.append([name, city["day"], city["state"], *figures(city)])
        for arm_name, arm in city["arms"].items() if len(city["arms"]) > 1 else ():
            rows.append([f"  {arm_name}", f"{arm['share']:.0%}", arm["strategy"], *figures(arm)])
    print_table(["city", "day", "state", *columns], rows)
    for name, city in cities.items():
        if (campaign := city["campaign"]) and campaign["max_total_spend"]:
            print(
                f"\n{name}'s campaign, {campaign['starts']} to {campaign['ends']}, has spent "
                f"{campaign['spend']:,.2f} of {campaign['max_total_spend']:,.2f}."
            )


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
