"""`couponry city ...`: change a running city, and see what was changed."""

import json
import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from couponry.errors import InputError, suggestion
from couponry_cli.city_text import print_changes, print_settings
from couponry_cli.output import DEFAULT_CONFIG, SERVING, ConfigOption, JsonFlag, print_json
from couponry_cli.remote import NoteOption, change_city, connect, upload_bundle

if TYPE_CHECKING:
    from couponry.client.operator import Admin

City = Annotated[str, typer.Argument(metavar="CITY", help="The city's name.")]
Assignments = Annotated[
    list[str] | None,
    typer.Argument(metavar="KEY=VALUE...", help="Keys and values as in the config file."),
]
MenuOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A menu file, which becomes the whole menu.")
]
_KEY_PART = r'"[^"]*"|[^.]+'  # a name with a dot in it is quoted, as in TOML
# The values of these keys are text even if they look like numbers, such as the coupon named 10.
_TEXT_KEY = r"(.*\.)?(salt|model|applies_to|market)|arms\..+\.coupons\..+"


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Add, change, pause or remove a city with no restart, and see its history.\n\n"
        "Example: couponry city set hangzhou min_average_price=13.5",
        no_args_is_help=True,
    )
    for command in (add, set_, pause, resume, remove, show):
        group.command(command.__name__.rstrip("_"))(command)
    app.add_typer(group, name="city", rich_help_panel=SERVING)


def add(
    city: City,
    settings: Assignments = None,
    menu: MenuOption = None,
    config: ConfigOption = DEFAULT_CONFIG,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Add a city. A model is a bundle's folder on this machine; the first coupon is the baseline.

    Example: couponry city add lima model=models/lima min_average_price=13 timezone=America/Lima
    """
    table = _parse(settings or [], [], menu)
    with connect(config) as admin:
        change_city(admin, city, "added", note, as_json, add=_with_uploads(admin, table))


def set_(
    city: City,
    settings: Assignments = None,
    menu: MenuOption = None,
    unset: Annotated[
        list[str] | None, typer.Option(metavar="KEY", help="Put a key back to its default.")
    ] = None,
    replace: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY", help="Replace a table such as `coupons`, instead of merging."),
    ] = None,
    config: ConfigOption = DEFAULT_CONFIG,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Change settings. A key keeps this value across restarts, until the file changes that key.

    A table such as `coupons` is merged into the old one, so coupons that you leave out stay live.
    To replace the whole menu, use `--menu FILE` or `--replace coupons`.

    Limits go by name. `limits.monthly.max_uses=1 limits.monthly.days=30` adds or changes one,
    `limits.monthly.coupons=ten,five` names its coupons, and `--unset limits.monthly` removes it.

    Example: couponry city set hangzhou min_average_price=13.5 pacer=pid pid.kp=2
    """
    table, replaced = _parse(settings or [], unset or [], menu), replace or []
    if menu:
        table, replaced = {"ladder": None, **table}, [*replaced, "coupons"]
    with connect(config) as admin:
        update = _with_uploads(admin, table)
        change_city(admin, city, "changed", note, as_json, update=update, replace=replaced)


def pause(
    city: City,
    config: ConfigOption = DEFAULT_CONFIG,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Offer everyone the baseline. Offers already made stay valid.

    Example: couponry city pause hangzhou --note "checkout outage"
    """
    with connect(config) as admin:
        change_city(admin, city, "paused", note, as_json, update={"paused": True})


def resume(
    city: City,
    config: ConfigOption = DEFAULT_CONFIG,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Offer coupons again.

    Example: couponry city resume hangzhou
    """
    with connect(config) as admin:
        change_city(admin, city, "resumed", note, as_json, update={"paused": None})


def remove(
    city: City,
    config: ConfigOption = DEFAULT_CONFIG,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Remove a city that was added by command. Its totals and history stay in the ledger.

    Example: couponry city remove lima
    """
    with connect(config) as admin:
        change_city(admin, city, "removed", note, as_json, remove={})


def show(city: City, config: ConfigOption = DEFAULT_CONFIG, as_json: JsonFlag = False) -> None:
    """Show the settings in force, and every change to them.

    Example: couponry city show hangzhou
    """
    from google.protobuf.json_format import MessageToDict

    with connect(config, read_only=True) as admin:
        record = admin.history(city)
    settings = dict(sorted(MessageToDict(record.settings).items()))
    if coupons := settings.get("coupons"):
        settings["coupons"] = {name: coupons[name] for name in record.coupon_order}
    changes: list[dict[str, Any]] = [
        {
            "time": datetime.fromtimestamp(change.made_at, UTC).isoformat(timespec="seconds"),
            "kind": change.kind,
            "author": change.author,
            "note": change.note,
            "before": MessageToDict(change.before),
            "after": MessageToDict(change.after),
        }
        for change in record.changes
    ]
    if as_json:
        print_json({"settings": settings, "changes": changes})
        return
    print_settings(settings)
    print_changes(changes)


def _parse(assignments: list[str], unset: list[str], menu: Path | None) -> dict[str, Any]:
    """Turn arguments such as `pid.kp=2` into nested tables. A key to unset gets None.

    A value that is not valid TOML is taken as text, so `timezone=Europe/Oslo` needs no quotes.
    """
    from couponry.config import CityConfig
    from couponry.config.menu_file import read_coupons, table_of

    values: dict[str, Any] = dict.fromkeys(unset)
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"write a setting as KEY=VALUE, not {assignment!r}")
        try:
            values[key] = json.loads(json.dumps(tomllib.loads(f"v = {text}")["v"], allow_nan=False))
        except (ValueError, TypeError):
            values[key] = text
        if re.fullmatch(_TEXT_KEY, key) and not isinstance(values[key], str):
            values[key] = text
        if re.fullmatch(r"limits\..+\.coupons", key):
            names = values[key] if isinstance(values[key], list) else text.strip("[]").split(",")
            values[key] = [str(name).strip() for name in names]
    if not (values or menu):
        raise InputError("give at least one setting, such as min_average_price=13.5")
    table: dict[str, Any] = {}
    for key, value in values.items():
        parts = [part.strip('"') for part in re.findall(_KEY_PART, key.strip())] or [""]
        *parents, last = parts
        if parts[0] not in CityConfig.model_fields:
            raise InputError(
                f"unknown key {parts[0]!r}{suggestion(parts[0], CityConfig.model_fields)}"
            )
        section = table
        for parent in parents:
            section = section.setdefault(parent, {})
            if not isinstance(section, dict):
                raise InputError(f"{key} conflicts with another setting of {parent}")
        section[last] = value
    if menu:
        if "coupons" in table:
            raise InputError("--menu sets all the coupons, so give no coupons beside it")
        table["coupons"] = table_of(read_coupons(menu))
    return table


def _with_uploads(admin: "Admin", table: dict[str, Any]) -> dict[str, Any]:
    """Upload each bundle that the settings name, and replace its path by its version."""
    arms = table.get("arms")
    for section in (table, *(arms.values() if isinstance(arms, dict) else ())):
        if isinstance(section, dict) and isinstance(section.get("model"), str):
            section["model"] = upload_bundle(admin, section["model"])
    return table
