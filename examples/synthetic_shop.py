"""The synthetic shop of docs/tutorial.md. It stands in for your own orders and your own checkout.

    python examples/synthetic_shop.py orders    # writes orders.csv
    python examples/synthetic_shop.py weeks     # plays six weeks into the folder `state`

The weeks end as today begins, and so the orders end six weeks ago. A real checkout has no use for
any of this: it calls `Client.allocate` and `Client.report_purchase`.
"""

import argparse
import sys
import time
from pathlib import Path

import polars as pl

from couponry.allocation.days import DAY_SECONDS
from couponry.errors import InputError
from couponry_cli.output import progress
from couponry_evaluation.simulation import load_scenario
from couponry_evaluation.simulation.returning_world import ReturningWorld

SHOP = load_scenario("demo-shop", customers=13_000, days=42, weekly_traffic=None)
SEED = 0


def write_orders() -> None:
    customers, seconds, amounts = ReturningWorld(SHOP, SEED).past_orders()
    # Two spare days keep the last order before the weeks, whenever the city's day starts.
    end = (time.time() // DAY_SECONDS - SHOP.days - 2) * DAY_SECONDS
    placed = pl.from_epoch(pl.Series(end + seconds).cast(pl.Int64))
    orders = pl.DataFrame({"customer": customers, "placed": placed, "total": amounts})
    orders = orders.select(pl.format("A{}", pl.int_range(pl.len()) + 1).alias("order"), pl.all())
    orders.write_csv("orders.csv", datetime_format="%Y-%m-%d %H:%M", float_precision=2)
    print(f"Wrote orders.csv: {len(orders):,} synthetic orders, over {SHOP.imported_days} days.")


def play_weeks() -> None:
    from couponry_cli.demo.past_weeks import play_past_weeks, print_weeks  # slow to load

    with progress() as report:
        weeks = play_past_weeks(SHOP, SEED, Path("state"), progress=report)
    print()
    print_weeks(weeks)


if __name__ == "__main__":
    steps = {"orders": write_orders, "weeks": play_weeks}
    parser = argparse.ArgumentParser(description="The synthetic shop of docs/tutorial.md.")
    parser.add_argument("step", choices=steps)
    try:
        steps[parser.parse_args().step]()
    except InputError as error:
        sys.exit(f"error: {error}")
