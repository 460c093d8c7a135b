"""`couponry init`."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from couponry.errors import InputError
from couponry_cli.output import DEFAULT_CONFIG, ConfigOption, JsonFlag, print_json

_SERVERS = """\
# Paths are relative to this file. Every key but a city's has a default.

[controller]
listen = "127.0.0.1:50052"
store = "state/ledger.db"          # or a postgresql:// URL, for more than one controller
# http_listen = "127.0.0.1:9052"   # the status page and /metrics; by default a free port

[engine]
listen = "127.0.0.1:50051"
controller = "127.0.0.1:50052"
workers = 1                        # or "auto", for one per core
decision_log = "state/decisions"   # what `couponry export` turns into a training log
"""
_WITH_MODEL = """
[cities.{city}]
model = {model}
min_average_price = {floor}        # the floor on the day's average price paid
timezone = {timezone}              # the day starts at 06:00 there
# max_daily_spend = 5000           # a cap on coupon spend, beside or in place of the floor

# To keep collecting randomised data for the next model:
# arms.main = {{ share = 0.9 }}
# arms.explore = {{ strategy = "random", share = 0.1 }}
"""
_WITHOUT_MODEL = """
# With no model yet, the city offers its prices at random, which collects a training log.
# Put in your own prices and features.
[cities.{city}]
ladder = [8, 10, 12, 14, 16]
features = {{ visits = "numeric", channel = "categorical" }}
arms.explore = {{ strategy = "random" }}
min_average_price = {floor}        # held once a model is deployed
timezone = {timezone}              # the day starts at 06:00 there
"""


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Get started")(init)


def init(
    city: Annotated[str, typer.Option(metavar="NAME", help="The first city.")] = "mycity",
    model: Annotated[
        Path | None, typer.Option(metavar="BUNDLE", help="Its bundle. Without one it explores.")
    ] = None,
    min_average_price: Annotated[
        float | None, typer.Option(metavar="P", help="Its floor; by default mid-ladder.")
    ] = None,
    timezone: Annotated[str, typer.Option(metavar="ZONE", help="Its IANA time zone.")] = "UTC",
    config: ConfigOption = DEFAULT_CONFIG,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented config file that runs as it is.

    Example: couponry init --city hangzhou --model models/monthly --min-average-price 13
    """
    import tomllib

    from couponry.config import Config
    from couponry.config.toml_file import validate
    from couponry.formats.bundle import Bundle
    from couponry.method.ladder import Ladder
    from couponry.method.money import label
    from couponry.method.rule import Rule

    if config.exists():
        raise InputError(f"{config} already exists; name another file with --config")
    ladder = Bundle.read(model).ladder if model else Ladder.of([8, 16])
    middle = (ladder.prices[0] + ladder.list_price) / 2
    floor = Rule(ladder, middle if min_average_price is None else min_average_price).floor
    path = Path(os.path.relpath(model, config.absolute().parent)).as_posix() if model else ""
    text = _SERVERS + (_WITH_MODEL if model else _WITHOUT_MODEL).format(
        city=city if city.isascii() and city.isalnum() else _quoted(city),
        model=_quoted(path),
        floor=label(floor),
        timezone=_quoted(timezone),
    )
    validate(Config, tomllib.loads(text), "the new config")
    config.parent.mkdir(parents=True, exist_ok=True)
    config.write_text(text, encoding="utf-8")
    if as_json:
        print_json({"config": str(config), "city": city})
    else:
        print(f"Wrote {config}. Start it with: couponry serve --config {config}")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
