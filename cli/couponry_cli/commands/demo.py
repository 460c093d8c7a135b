"""`couponry demo`."""

import signal
import sys
import tempfile
import time
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from couponry.errors import InputError
from couponry_cli.output import JsonFlag, print_json, print_table, progress, warn

_WEEKS, _DAY_SECONDS = 8, 20


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Get started")(demo)


def demo(
    keep_open: Annotated[
        bool, typer.Option("--keep-open", help="Then serve the shop's page until Ctrl-C.")
    ] = False,
    weeks: Annotated[
        int | None,
        typer.Option(min=1, max=52, metavar="N", help=f"The shop's weeks. Default: {_WEEKS}."),
    ] = None,
    shop: Annotated[
        bool, typer.Option("--shop", help="Play the shop. Only --json needs this.")
    ] = False,
    ladder: Annotated[
        bool, typer.Option("--ladder", help="Play the paper's ladder for two days, on real gRPC.")
    ] = False,
    day_seconds: Annotated[
        float | None,
        typer.Option(
            min=5,
            max=600,
            metavar="N",
            help=f"Play the ladder with days of this length. Default: {_DAY_SECONDS}.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="For the synthetic log and customers.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Play some weeks of a synthetic shop that learns as it serves, and say if its coupons pay.

    For programs written against earlier releases, --json plays the ladder unless --shop, --weeks
    or --keep-open is given.

    Example: couponry demo --keep-open
    """
    wants_shop = shop or keep_open or weeks is not None
    wants_ladder = ladder or day_seconds is not None
    if wants_shop and wants_ladder:
        raise InputError(
            "--ladder and --day-seconds play the ladder, so they do not go with the shop's "
            "--shop, --weeks and --keep-open"
        )
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwinds, and so stops the servers
    with tempfile.TemporaryDirectory(prefix="couponry-demo-") as folder:
        if wants_ladder or (as_json and not wants_shop):
            _ladder(Path(folder), day_seconds or _DAY_SECONDS, seed, as_json)
        else:
            _shop(Path(folder), weeks or _WEEKS, seed, keep_open, as_json)


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _shop(folder: Path, weeks: int, seed: int, keep_open: bool, as_json: bool) -> None:
    from couponry_cli.demo.past_weeks import print_weeks
    from couponry_cli.demo.shop import CONFIG_FILE, run_shop, serving

    with progress() as report:
        result = run_shop(folder, weeks, seed, report, _say)
    for warning in result.owner["warnings"]:
        warn(warning)
    if not as_json:
        print()
        print_weeks(result.weeks)
        if not keep_open:
            print("\nTo see these weeks on the owner's page, run: couponry demo --keep-open")
        print(
            f"\nThe simulator knows that these offers truly add {result.true_gain:,.0f} "
            f"{result.owner['currency']} of profit, before refunds.\n"
            "The owner has only the ledger and the holdout, from which `couponry experiment` says:"
            f"\n\n{result.owner['sentence']}",
            flush=True,
        )
    with serving(folder, result.weeks) if keep_open else nullcontext() as page:
        if as_json:
            print_json(
                asdict(result) | {"page": page, "config": page and str(folder / CONFIG_FILE)}
            )
        if page:
            _say(f"\nThe owner's page: {page}")
            _say(f"Other commands work too: couponry status --config {folder / CONFIG_FILE}")
            _say("Ctrl-C stops the servers, and deletes the shop.")
            while True:  # with Polars loaded, Ctrl-C does not interrupt an endless wait
                time.sleep(0.2)


def _ladder(folder: Path, day_seconds: float, seed: int, as_json: bool) -> None:
    from couponry_cli.demo.ladder import run_ladder

    with progress() as report:
        day = run_ladder(folder, day_seconds, seed, report, _say)
    if as_json:
        print_json(day)
        return
    print()
    figures = [_figures(each) for each in (day["first_day"], day)]
    print_table(
        ["Synthetic days", "First model", "After retraining"],
        [[name, *(each[name] for each in figures)] for name in figures[0]],
    )


def _figures(day: dict[str, Any]) -> dict[str, str]:
    paid, floor = day["average_price"], day["min_average_price"]
    return {
        "Customers, purchases": f"{day['customers']:,}, {day['purchases']:,}",
        f"Average price, against a floor of {floor:g}": f"{paid:.3f} ({paid / floor - 1:+.3%})",
        "Revenue, against the best unpersonalised mix": (
            f"{day['revenue']:,.0f} ({day['revenue'] / day['unpersonalised_revenue'] - 1:+.1%})"
        ),
        "Share of the attainable gain, exploring included": (
            f"{day['share_of_attainable_gain']:.2f}"
        ),
        "λ, first and last": f"{day['first_lambda']:.3f}, {day['last_lambda']:.3f}",
        "Allocate from Python, median and p99": (
            f"{day['latency_p50_ms']:.1f} ms, {day['latency_p99_ms']:.1f} ms"
        ),
    }
