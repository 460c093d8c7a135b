"""`couponry deploy`, `rollback` and `rotate-key`."""

from pathlib import Path
from typing import Annotated

import typer

from couponry_cli.output import DEFAULT_CONFIG, SERVING, ConfigOption, JsonFlag, print_json
from couponry_cli.remote import NoteOption, change_city, connect, upload_bundle

CityOption = Annotated[str, typer.Option(metavar="NAME", help="The city.")]


def register(app: typer.Typer) -> None:
    for command in (deploy, rollback, rotate_key):
        app.command(rich_help_panel=SERVING)(command)


def deploy(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="The bundle's folder.")],
    city: CityOption,
    arm: Annotated[
        str, typer.Option(metavar="NAME", help="Give it to this arm alone, new or existing.")
    ] = "",
    share: Annotated[
        float | None,
        typer.Option(
            help="The arm's share of customers. The others, also a holdout, split the rest."
        ),
    ] = None,
    strategy: Annotated[
        str, typer.Option(help="The arm's: ldm-ir, ldm, adaptive or offline-ip.")
    ] = "",
    config: ConfigOption = DEFAULT_CONFIG,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Serve a bundle, with its own λ, on every engine. No call fails meanwhile.

    Example: couponry deploy models/march --city hangzhou --arm canary --share 0.1
    """
    with connect(config) as admin:
        version = upload_bundle(admin, bundle)
        target = {"model_version": version, "arm": arm, "share": share, "strategy": strategy}
        change_city(admin, city, f"deployed {version}", note, as_json, deploy=target)


def rollback(
    city: CityOption,
    config: ConfigOption = DEFAULT_CONFIG,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Go back to the bundles and arms from before the last deploy. Repeat it to go further back.

    Example: couponry rollback --city hangzhou
    """
    with connect(config) as admin:
        change_city(admin, city, "rolled back", note, as_json, roll_back={})


def rotate_key(config: ConfigOption = DEFAULT_CONFIG, as_json: JsonFlag = False) -> None:
    """Sign offer tokens with a new key. Offers already made can still be reported.

    Example: couponry rotate-key --config couponry.toml
    """
    with connect(config) as admin:
        key = admin.rotate_key()
    if as_json:
        print_json({"key_id": key.key_id, "signs_from": key.signs_from})
    else:
        print(f"Key {key.key_id} starts signing in a few seconds.")
