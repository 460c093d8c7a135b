"""`couponry status`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from couponry_cli.output import (
    DEFAULT_CONFIG,
    SERVING,
    ConfigOption,
    JsonFlag,
    print_json,
    print_table,
)
from couponry_cli.remote import WAIT_SECONDS, connect

# Each column's heading, its key in the status, and its format. Money follows the city's currency.
_MONEY, _AVERAGE = "money", "average"
_COLUMNS = {
    "purchases": ("purchases", ","),
    "average": ("average_price", _AVERAGE),
    "spend": ("spend", _MONEY),
    "λ": ("lambda", ".4g"),
    "floor": ("min_average_price", _MONEY),
    "cap": ("max_daily_spend", _MONEY),
}
_RATE_COLUMNS = {
    "gross": ("gross", _MONEY),
    "rate": ("discount_rate", ".2%"),
    "limit": ("max_discount_rate", ".2%"),
}


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=SERVING)(status)


def status(
    city: Annotated[str, typer.Option(metavar="NAME", help="Show this city alone.")] = "",
    wait_seconds: Annotated[
        float,
        typer.Option(
            min=1, max=3600, metavar="N", help="Wait this long for a starting controller."
        ),
    ] = WAIT_SECONDS,
    config: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonFlag = False,
) -> None:
    """Show each city's day and each engine.

    Example: couponry status --config couponry.toml
    """
    from couponry.formats.status import store_text

    with connect(config, read_only=True, wait=wait_seconds) as admin:
        state = admin.status(city)
    if as_json:
        print_json(state)
        return
    print(f"Leader {state['leader']}, status page {state['status_page']}\n")
    _print_cities(state["cities"])
    _print_limits(state["cities"])
    if state["customer_store"]:
        print(f"\n{store_text(state['customer_store'])}")
    if not state["engines"]:
        print("\nNo engine is connected. One that has just been started needs a few seconds.")
        return
    print()
    print_table(
        ["engine", "release", "stale for", "refused cities"],
        (
            [
                engine["id"],
                engine["release"],
                f"{engine['stale_seconds']:.1f} s",
                "; ".join(f"{name}: {why}" for name, why in engine["refusals"].items()) or "none",
            ]
            for engine in state["engines"]
        ),
    )


def _print_cities(cities: dict[str, Any]) -> None:
    """Print a row for each city and arm, leaving out columns that no city has a use for."""
    from couponry.formats.status import money_text, notices

    columns = dict(_COLUMNS)
    if any(not c["prices"] or c["max_discount_rate"] is not None for c in cities.values()):
        columns |= _RATE_COLUMNS
    if any(city["currency"] for city in cities.values()):
        columns["currency"] = ("currency", "")

    def cells(city_or_arm: dict[str, Any], city: dict[str, Any]) -> Iterator[str]:
        for key, form in columns.values():
            if key not in city_or_arm:
                yield ""
            elif form in (_MONEY, _AVERAGE):
                yield money_text(city_or_arm[key], city, extra_decimals=int(form == _AVERAGE))
            else:
                yield "-" if city_or_arm[key] is None else format(city_or_arm[key], form)

    rows = []
    for name, city in cities.items():
        rows.append([name, city["day"], city["state"], *cells(city, city)])
        for arm_name, arm in city["arms"].items() if len(city["arms"]) > 1 else ():
            rows.append(
                [f"  {arm_name}", f"{arm['share']:.0%}", arm["strategy"], *cells(arm, city)]
            )
    print_table(["city", "day", "state", *columns], rows)
    for name, city in cities.items():
        if (campaign := city["campaign"]) and campaign["max_total_spend"]:
            spend, total = (money_text(campaign[key], city) for key in ("spend", "max_total_spend"))
            dates = f"{campaign['starts']} to {campaign['ends']}"
            print(f"\n{name}'s campaign, {dates}, has spent {spend} of {total}.")
        for notice in notices(name, city):
            print(f"\n{notice}")


def _print_limits(cities: dict[str, Any]) -> None:
    rows = [
        [city, name, limit["rule"], f"{limit['held_back']:,} ({limit['share']:.1%})"]
        for city in cities
        for name, limit in cities[city]["limits"].items()
    ]
    rows += [
        [name, "-", "one open offer per customer", f"{count:,}"]
        for name, city in cities.items()
        if (count := city["held_back_by_open_offer"])
    ]
    if rows:
        print()
        print_table(["city", "limit", "rule", "offers held back today"], rows)
