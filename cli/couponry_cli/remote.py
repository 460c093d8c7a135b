"""What the commands that talk to a running controller share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from couponry.errors import InputError, Unavailable
from couponry_cli.output import print_json, warn

if TYPE_CHECKING:
    from couponry.client.operator import Admin

NoteOption = Annotated[str, typer.Option(help="Why, for the record of changes.")]

WAIT_SECONDS = 8.0
_BAD_INPUT_CODES = (
    "INVALID_ARGUMENT",
    "ABORTED",
    "NOT_FOUND",
    "UNAUTHENTICATED",
    "PERMISSION_DENIED",
)


@contextmanager
def connect(file: Path, read_only: bool = False, wait: float = WAIT_SECONDS) -> Iterator["Admin"]:
    """Yield a client of the config's controllers, and turn its failures into exit codes.

    A request that is refused exits with 2. If no leader can be reached, the command exits with 1.
    """
    from couponry.client.operator import Admin, NoLeader
    from couponry.config import load_config
    from couponry.transport.channels import CallError

    config = load_config(file)
    role = (
        "monitor"
        if read_only and config.security.monitor_key and not config.security.operator_key
        else "operator"
    )
    try:
        with Admin(config, role, wait=wait) as admin:
            yield admin
    except CallError as error:
        if error.code.name in _BAD_INPUT_CODES:
            raise InputError(error.message) from error
        if isinstance(error, NoLeader):  # a controller runs, and has said why it does not lead
            raise Unavailable(error.message) from error
        tls = f", with the TLS settings of {file}" if config.security.authority else ""
        remedy = (
            "Start one with `couponry serve` or `couponry controller`. If one is starting, wait "
            "for it with `couponry status --wait-seconds 60`, and run this command again."
        )
        problem = f"is a controller running{tls}? None answered at {', '.join(config.controllers)}."
        raise Unavailable(f"{problem}\n{remedy}\nThe cause: {error.message}") from error


def upload_bundle(admin: "Admin", folder: str | Path) -> str:
    """Upload a bundle, repeat the warnings from its training, and return its version."""
    from couponry.formats.bundle import Bundle

    bundle = Bundle.read(folder)
    for warning in dict.fromkeys([*bundle.randomness_warnings, *bundle.metrics.warnings]):
        warn(f"in training: {warning}")
    return admin.upload(bundle.to_bytes())


def change_city(
    admin: "Admin", city: str, done: str, note: str, as_json: bool, **change: Any
) -> None:
    """Make a change, and print its warnings and how many engines have applied it.

    `done` describes the change, such as "paused". Exits with 1 if any engine has not applied it.
    """
    from google.protobuf.json_format import MessageToDict

    reply = admin.change(city, note, **change)
    applied, failed = list(reply.applied_by), dict(reply.not_applied_by)
    if as_json:
        settings = MessageToDict(reply.settings)
        engines = {"applied_by": applied, "not_applied_by": failed}
        print_json(
            {"city": city, "settings": settings, **engines, "warnings": list(reply.warnings)}
        )
    else:
        print(f"{city}: {done}; in force on {len(applied)} of {len(applied) + len(failed)} workers")
    for warning in reply.warnings:
        warn(warning)
    warn_of_engines(applied, failed)


def warn_of_engines(applied: list[str], failed: dict[str, str]) -> None:
    """Warn of each engine that has not applied a change, and then exit with 1 if there is any."""
    if not applied and not failed:
        warn("no engine is connected; one that is cut off keeps serving what it had")
    for engine, cause in failed.items():
        warn(f"the change is stored, but {engine} has not applied it: {cause}")
    if failed:
        raise typer.Exit(1)
