"""`couponry experiment`: the results of a city's live A/B test."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from couponry.errors import InputError
from couponry_cli import output
from couponry_cli.commands import export
from couponry_cli.table_options import column_list

if TYPE_CHECKING:
    from couponry_evaluation.live.arm_tables import Arm, Pair
    from couponry_evaluation.live.significance import Difference

_ARM_COLUMNS = "Arm", "Customers", "Conversion", "Average price", "Revenue per customer"
_PAIR_COLUMNS = "Arm", "Against", "Conversion", "z", "p", "Revenue", "t", "p"


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=output.MODELS)(experiment)


def experiment(
    city: export.City,
    config: output.ConfigOption = output.DEFAULT_CONFIG,
    since: export.Since = None,
    until: export.Until = None,
    control: Annotated[
        str | None,
        typer.Option(metavar="ARM", help="Test each arm against this one. Default: every pair."),
    ] = None,
    shares: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A=0.2,B=0.8", help="The shares that the test ran with, if not today's."
        ),
    ] = None,
    decision_log: export.DecisionLogs = None,
    settle_minutes: export.SettleMinutes = 0.0,
    as_json: output.JsonFlag = False,
) -> None:
    """Compare a city's arms on their customers, overall and by segment, in its latest test.

    Example: couponry experiment --config couponry.toml --city hangzhou
    """
    from couponry.config import load_config
    from couponry_evaluation.live import experiment as testing
    from couponry_export.offers import Selection

    with output.progress() as progress:
        result = testing.experiment(
            load_config(config),
            Selection(city, since, until, decision_log or ()),
            control=control,
            shares=dict(map(_share, column_list(shares))),
            settle_minutes=settle_minutes,
            progress=progress,
        )
    for warning in result.warnings:
        output.warn(warning)
    if as_json:
        output.print_json(asdict(result))
        return
    export.print_coverage(result.days, result.left_out)
    if ratio := result.sample_ratio:
        print(f"Sample ratio: {'MISMATCH' if ratio.mismatch else 'fine'} (p = {ratio.p:.2g})")
    _print("All customers", result.arms, result.comparisons)
    for name, segment in result.segments.items():
        _print(f"Segment {name}", segment.arms, segment.comparisons)
    if result.comparisons:
        print("\np is Bonferroni-corrected; * marks p < 0.05.")


def _share(text: str) -> tuple[str, float]:
    arm, _, share = text.rpartition("=")
    try:
        if arm:
            return arm.strip(), float(share)
    except ValueError:
        pass
    raise InputError(f"--shares is written like control=0.2,main=0.8, not {text!r}")


def _print(title: str, arms: "dict[str, Arm]", pairs: "list[Pair]") -> None:
    print(f"\n{title}")
    rows = (
        (
            name,
            f"{arm.customers:,}",
            f"{arm.conversion:.2%}",
            _figure(arm.average_price, ".2f"),
            f"{arm.revenue_per_customer:.3f}",
        )
        for name, arm in arms.items()
    )
    output.print_table(_ARM_COLUMNS, rows)
    if pairs:
        print()
        tests = ((p.arm, p.control, *_cells(p.conversion), *_cells(p.revenue)) for p in pairs)
        output.print_table(_PAIR_COLUMNS, tests)


def _cells(test: "Difference") -> tuple[str, str, str]:
    p = "<0.001" if test.corrected_p < 0.001 else _figure(test.corrected_p, ".3f")
    return (
        _figure(test.relative, "+.1%"),
        _figure(test.statistic, ".2f"),
        p + "*" * test.significant,
    )


def _figure(value: float | None, style: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, style)
