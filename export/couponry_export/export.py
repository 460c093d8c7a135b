"""Turns decisions and purchases into a log to train on."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from couponry.client.answers import reason_name
from couponry.config import Config
from couponry.errors import InputError, suggestion
from couponry.formats.decisions import FEATURE_PREFIX
from couponry.method.days import day_name
from couponry.method.money import MICROS
from couponry.progress import Progress, silent
from couponry.v1.engine_pb2 import REASON_UNSPECIFIED, Reason
from couponry_export.offers import Offers, Selection
from couponry_training.tables import write_table

REASONS = [reason_name(number) for number in Reason.values() if number != REASON_UNSPECIFIED]
_OWN_COLUMNS = ("customer_id", "price", "purchased", "propensity")
_SHOWING = ["customer_id", "arm", "price_micros"]  # within a day


@dataclass
class Export:
    rows: int = 0
    purchases: int = 0
    days: list[str] = field(default_factory=list)
    features: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    """Logged offers that have no row, by cause."""
    warnings: list[str] = field(default_factory=list)


def export(
    config: Config,
    selection: Selection,
    out: Path,
    *,
    arms: Sequence[str] = (),
    reasons: Sequence[str] = ("allocated",),
    settle_minutes: float = 0.0,
    progress: Progress = silent,
) -> Export:
    """Write a row for each price that a customer saw on a day, once its offers have expired.

    Without `arms`, every arm with the `random` strategy is taken.
    """
    for reason in set(reasons) - set(REASONS):
        raise InputError(f"{reason!r} is not a reason; they are {', '.join(REASONS)}")
    offers = Offers(config, selection, progress)
    closed_by = time.time() - 60 * settle_minutes
    names = _feature_names(offers)
    result = Export(features=list(names.values()), warnings=offers.warnings)
    logged_arms: set[str] = set()
    not_random = 0

    def frames() -> Iterator[pl.DataFrame]:
        nonlocal not_random
        for day in offers.days:
            before = result.rows
            for frame in offers.by_customer([day], with_features=True):
                logged_arms.update(frame["arm"].unique())
                shown = _showings(offers, frame, arms, reasons, closed_by)
                not_random += len(shown.filter(pl.col("propensity") >= 1))
                result.rows += len(shown)
                result.purchases += int(shown["purchased"].sum())
                if len(shown):
                    yield _as_log(shown, names)
            if result.rows > before:
                result.days.append(day_name(day))
        for arm in set(arms) - logged_arms:
            raise InputError(f"no offer came from the arm {arm!r}{suggestion(arm, logged_arms)}")
        if not result.rows:
            raise offers.nothing_left()

    rows = frames()
    write_table(itertools.chain([next(rows)], rows), out)
    result.left_out = dict(offers.left_out)
    if not_random:
        result.warnings.append(
            f"{not_random:,} rows have a price that was not drawn at random. "
            "They bias a model trained on this log, and any evaluation."
        )
    return result


def _showings(
    offers: Offers,
    frame: pl.DataFrame,
    arms: Sequence[str],
    reasons: Sequence[str],
    closed_by: float,
) -> pl.DataFrame:
    """The first of each customer's offers at a price, purchased if any of them was."""
    if arms:
        frame = offers.keep(frame, pl.col("arm").is_in(arms), "in other arms")
    else:
        frame = offers.keep(frame, pl.col("strategy") == "random", "not in a random arm")
    frame = offers.keep(frame, pl.col("reason").is_in(reasons), "with another reason code")
    frame = offers.keep(frame, pl.col("expires_at").max().over(_SHOWING) <= closed_by, "still open")
    frame = frame.with_columns(purchased=pl.col("purchases").max().over(_SHOWING) > 0)
    return offers.keep(frame, pl.struct(_SHOWING).is_first_distinct(), "shown again")


def _as_log(shown: pl.DataFrame, names: dict[str, str]) -> pl.DataFrame:
    return shown.select(
        "customer_id",
        *(pl.col(column).alias(name) for column, name in names.items()),
        price=pl.Series(shown["price_micros"].to_numpy() / MICROS),
        purchased=pl.col("purchased").cast(pl.Int8),
        propensity="propensity",
    )


def _feature_names(offers: Offers) -> dict[str, str]:
    names = {}
    for column in offers.features:
        names[column] = name = column.removeprefix(FEATURE_PREFIX)
        if name.casefold() in _OWN_COLUMNS:
            names[column] = f"{name} (feature)"
            offers.warnings.append(
                f"The feature {name!r} has the name of one of the log's own columns, "
                f"so it is written as {names[column]!r}."
            )
    return names
