"""`couponry init`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tomli_w
import typer

from couponry.errors import InputError
from couponry_cli.output import DEFAULT_CONFIG, ConfigOption, JsonFlag, print_json, warn

if TYPE_CHECKING:
    from couponry.allocation.menu import Menu

_SERVERS = """\
# Paths are relative to this file. Every key but a city's has a default.

[controller]
listen = "127.0.0.1:50052"
store = "state/ledger.db"          # or a postgresql:// URL, for more than one controller
# http_listen = "127.0.0.1:9052"   # the owner's page and /metrics; by default a free port
daily_job_at = "04:00"             # retrain and update the results, in each city's own time

[engine]
listen = "127.0.0.1:50051"
controller = "127.0.0.1:50052"
workers = 1                        # or "auto", for one per core
decision_log = "state/decisions"   # what `couponry export` turns into a training log
"""
_WITH_MODEL = """
[cities.{city}]
{model}
{settings}

# With the strategy "adaptive", the main arm keeps learning while it serves.
arms.main = {{ strategy = "ldm-ir", share = {share} }}
{holdout}"""
_WITHOUT_MODEL = """
# With no model yet, the city makes offers at random within its budget, which collects a training
# log. It personalises them once `couponry retrain` or `deploy` gives it a model.
{reminder}[cities.{city}]
features = {features}
arms.explore = {{ strategy = "adaptive", share = {share} }}
{holdout}{settings}
{menu}
"""
_HOLDOUT = """\
# These customers never get a coupon, which shows what the coupons earn.
arms.holdout = {{ strategy = "holdout", share = {} }}
"""
_MEANINGS = {
    "min_average_price": "the floor on the day's average price paid",
    "max_discount_rate": "the most of the day's gross to spend on coupons",
    "max_daily_spend": "a cap on the day's spend",
    "max_total_spend": "a campaign's sum",
    "starts": "the first day with coupons",
    "ends": "and the last",
    "objective": "what the coupons should raise",
    "margin": "the share of a sale left after the cost of goods",
    "currency": "offers are priced in its smallest coin",
    "history": "add each customer's order history to their features",
    "horizon_days": "for how long an offer's later effects count",
    "timezone": "the day starts at 06:00 there",
}
_EXAMPLES = {"currency": "EUR", "max_daily_spend": 5000, "objective": "profit", "margin": 0.4}
"""Settings that are written as comments if they are not given."""
_EXAMPLE_FEATURES = {"visits": "numeric", "channel": "categorical"}
_DEFAULT_LADDER = [8, 10, 12, 14, 16]
_DEFAULT_RATE = 0.05


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Get started")(init)


def init(
    city: Annotated[str, typer.Option(metavar="NAME", help="The first city.")] = "mycity",
    model: Annotated[
        Path | None, typer.Option(metavar="BUNDLE", help="Its bundle. Without one it explores.")
    ] = None,
    menu: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With no bundle, its menu of coupons.")
    ] = None,
    features: Annotated[
        str | None,
        typer.Option(
            metavar="A,B=categorical",
            help='With no bundle, the features that requests carry, or "" for none.',
        ),
    ] = None,
    min_average_price: Annotated[
        float | None, typer.Option(metavar="P", help="Its floor; by default halfway up a ladder.")
    ] = None,
    max_discount_rate: Annotated[
        float | None,
        typer.Option(metavar="R", help="Its rate; for a menu with no other budget, 0.05."),
    ] = None,
    max_daily_spend: Annotated[
        float | None, typer.Option(metavar="X", help="Its cap on a day's spend.")
    ] = None,
    max_total_spend: Annotated[
        float | None, typer.Option(metavar="X", help="Its campaign's sum. It needs both dates.")
    ] = None,
    starts: Annotated[
        str | None, typer.Option(metavar="DATE", help="Its first day with coupons.")
    ] = None,
    ends: Annotated[
        str | None, typer.Option(metavar="DATE", help="Its last day with coupons.")
    ] = None,
    margin: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Its margin, such as 0.4. Coupons then aim at profit."),
    ] = None,
    currency: Annotated[
        str | None, typer.Option(metavar="CODE", help="Its ISO 4217 currency, such as EUR.")
    ] = None,
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="Its IANA time zone.")] = "UTC",
    history: Annotated[
        bool, typer.Option("--history/--no-history", help="Add each customer's history features.")
    ] = True,
    horizon_days: Annotated[
        int, typer.Option(metavar="N", help="Count an offer's effects this long; 0 for its day.")
    ] = 28,
    holdout: Annotated[
        float, typer.Option(metavar="SHARE", help="The customers who never get a coupon.")
    ] = 0.1,
    config: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented config file that runs as it is.

    Example: couponry init --city hangzhou --model models/monthly --max-discount-rate 0.05
    """
    import tomllib

    from couponry.allocation.ladder import Ladder
    from couponry.allocation.menu import Menu
    from couponry.config import Config
    from couponry.config.currency import check_whole_coins
    from couponry.config.menu_file import read_coupons, table_of
    from couponry.config.toml_file import validate
    from couponry.formats.bundle import Bundle
    from couponry_controller.cities.change_warnings import history_warnings

    if config.exists():
        raise InputError(f"{config} already exists; name another file with --config")
    if model and menu:
        raise InputError("a bundle brings its own menu: give --model or --menu, not both")
    if model and features is not None:
        raise InputError("a bundle brings its own features: give --model or --features, not both")
    if not 0 <= holdout < 1:
        raise InputError(f"--holdout is a share from 0 to below 1, such as 0.1, not {holdout:g}")
    bundle = Bundle.read(model) if model else None
    offered = bundle.menu if bundle else Ladder.of(_DEFAULT_LADDER)
    if menu:
        coupons = read_coupons(menu)
        offered = Menu(coupons, "basket" if any(c.least_basket_micros for c in coupons) else "none")
    limits = {
        "min_average_price": min_average_price,
        "max_discount_rate": max_discount_rate,
        "max_daily_spend": max_daily_spend,
        "max_total_spend": max_total_spend,
    }
    given = {key: limit for key, limit in limits.items() if limit is not None}
    settings = {
        **(given or _default_limit(offered)),
        "starts": starts,
        "ends": ends,
        "objective": None if margin is None else "profit",
        "margin": margin,
        "timezone": timezone,
        "currency": currency and currency.strip().upper(),
        "history": history or None,
        "horizon_days": horizon_days or None,
    }
    lines = {key: _line(key, value) for key, value in settings.items() if value is not None}
    for key, example in _EXAMPLES.items():
        lines.setdefault(key, f"# {_line(key, example)}")
    coupon_lines = (
        f"coupons.{_key(name)} = {_inline(terms)}"
        for name, terms in table_of(offered.coupons).items()
    )
    examples = " and ".join(["coupons"] * (not menu) + ["features"] * (features is None))
    path = Path(os.path.relpath(model, config.absolute().parent)).as_posix() if model else ""
    text = _SERVERS + (_WITH_MODEL if model else _WITHOUT_MODEL).format(
        city=_key(city),
        share=round(1 - holdout, 9),
        holdout=_HOLDOUT.format(holdout) if holdout else "",
        model=_line("model", path),
        reminder=f"# Put in your own {examples}.\n" if examples else "",
        features=_inline(_EXAMPLE_FEATURES if features is None else _feature_kinds(features)),
        settings="\n".join(f"{line:<34} # {_MEANINGS[key]}" for key, line in lines.items()),
        menu="\n".join(coupon_lines) if menu else f"ladder = {_DEFAULT_LADDER}",
    )
    written = validate(Config, tomllib.loads(text), "the new config").cities[city]
    written.budget.rate_rule(written.menu or offered)
    check_whole_coins(offered, written.currency)
    schemas = [bundle.schema] if bundle else []
    for warning in (*offered.warnings, *history_warnings(written, schemas)):
        warn(warning)
    for warning in bundle.randomness_warnings if bundle else ():
        warn(f"in training: {warning}")
    config.parent.mkdir(parents=True, exist_ok=True)
    config.write_text(text, encoding="utf-8")
    if as_json:
        print_json({"config": str(config), "city": city})
    else:
        print(f"Wrote {config}. Start it with: couponry serve --config {config}")


def _default_limit(menu: "Menu") -> dict[str, float]:
    """Choose a budget for a user who gave none: a floor halfway up a ladder, or else a rate."""
    from couponry.allocation.ladder import Ladder

    if isinstance(menu, Ladder):
        return {"min_average_price": (menu.prices[0] + menu.list_price) / 2}
    if menu.form == "none":
        raise InputError(
            "the menu's orders have no amounts to take a share of: "
            "give --max-daily-spend or --max-total-spend"
        )
    return {"max_discount_rate": _DEFAULT_RATE}


def _feature_kinds(text: str) -> dict[str, str]:
    """Read a list such as `visits,channel=categorical`. A feature with no kind is numeric."""
    parts = (item.partition("=") for item in text.split(",") if item.strip())
    return {name.strip(): kind.strip() or "numeric" for name, _, kind in parts}


def _line(key: str, value: object) -> str:
    return tomli_w.dumps({key: value}).strip()


def _inline(table: Mapping[str, object]) -> str:
    """Write a table on one line. Left to itself, tomli-w would give it a section of its own."""
    pairs = ", ".join(_line(key, value) for key, value in table.items())
    return f"{{ {pairs} }}" if pairs else "{}"


def _key(name: str) -> str:
    """Return a name as a TOML key, in quotes if it needs them."""
    return _line(name, 0).removesuffix(" = 0")
