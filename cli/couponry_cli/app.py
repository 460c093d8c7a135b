"""The `couponry` command: finds the subcommands and turns failures into exit codes."""

import atexit
import gc
import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

import couponry
from couponry.errors import InputError, Unavailable
from couponry_cli import commands


def _print_version(asked: bool) -> None:
    if asked:
        print(f"couponry {couponry.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the release and exit.")
    ] = False,
) -> None:
    """Options that come before the command."""


def build() -> typer.Typer:
    app = typer.Typer(
        name="couponry",
        help="Real-time coupons that end each day on budget. Start with: couponry demo",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "ERROR")  # gRPC's own log lines are not JSON
    atexit.register(gc.freeze)  # A last garbage collection would delay the exit by up to 0.4 s.
    try:
        build()(prog_name="couponry")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except Unavailable as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"error: {where}{error.strerror or error}", file=sys.stderr)
        sys.exit(2 if error.filename else 1)
    except ModuleNotFoundError as error:
        print(
            f"error: this command needs {error.name}, which is not installed. The servers' image "
            "has no training stack: use the full image, or install the whole package",
            file=sys.stderr,
        )
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
