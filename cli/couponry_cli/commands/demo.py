"""`couponry demo`."""

import signal
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from couponry_cli.output import JsonFlag, print_json, print_table, progress


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Get started")(demo)


def demo(
    day_seconds: Annotated[
        float, typer.Option(min=5, max=600, metavar="N", help="The length of the demo's day.")
    ] = 40,
    seed: Annotated[int, typer.Option(min=0, help="For the synthetic log and crowd.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Train, serve and pace a synthetic city for one compressed day, over real gRPC.

    Example: couponry demo
    """
    from couponry_cli.demo import run_demo

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwinds, and so stops the servers
    with tempfile.TemporaryDirectory(prefix="couponry-demo-") as folder, progress() as report:
        day = run_demo(
            Path(folder), day_seconds, seed, report, lambda line: print(line, file=sys.stderr)
        )
    if as_json:
        print_json(day)
        return
    paid, floor = day["average_price"], day["min_average_price"]
    revenue, mix = day["revenue"], day["unpersonalised_revenue"]
    print(f"\nA synthetic day: {day['customers']:,} customers, {day['purchases']:,} purchases\n")
    print_table(
        ["", ""],
        [
            ["Average price", f"{paid:.3f} against a floor of {floor:g} ({paid / floor - 1:+.3%})"],
            [
                "Revenue",
                f"{revenue:,.0f} against {mix:,.0f} for the best unpersonalised mix "
                f"at that floor ({revenue / mix - 1:+.1%})",
            ],
            ["λ", f"{day['first_lambda']:.3f} at the start, {day['last_lambda']:.3f} at the end"],
            [
                "Latency",
                f"{day['latency_p50_ms']:.1f} ms median, {day['latency_p99_ms']:.1f} ms p99, "
                "for Allocate from the Python client",
            ],
        ],
    )
