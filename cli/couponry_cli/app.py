"""The `couponry` command: finds the subcommands and turns failures into exit codes."""

import importlib
import pkgutil
import sys

import typer

from couponry.errors import InputError
from couponry_cli import commands


def build() -> typer.Typer:
    app = typer.Typer(
        name="couponry",
        help="Real-time coupons that end each day on budget. Start with: couponry demo",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    try:
        build()(prog_name="couponry")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"error: {where}{error.strerror or error}", file=sys.stderr)
        sys.exit(2 if error.filename else 1)
    except KeyboardInterrupt:
        sys.exit(130)
