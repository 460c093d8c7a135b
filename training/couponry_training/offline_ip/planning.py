"""From a table of known customers to a bundle that holds a price for each."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from couponry.arrays import Ints
from couponry.errors import InputError
from couponry.formats.bundle import Bundle
from couponry.formats.model import Model
from couponry.formats.plan import with_plan
from couponry.limits import MAX_TEXT
from couponry.method.money import label
from couponry.method.rule import Rule
from couponry.progress import Progress, silent
from couponry_training.features import Packer, categories
from couponry_training.offline_ip.groups import GroupPrices, cluster, price_groups
from couponry_training.offline_ip.show_up import FIT_ROWS, ShowUpModel
from couponry_training.tables import Table
from couponry_training.tables.parts import Batch
from couponry_training.tables.table import NUMBER, TEXT

_LARGE_GAP = 0.01


@dataclass(frozen=True)
class Planned:
    bundle: Bundle
    places: Ints
    """Each customer's place on the ladder."""
    groups: GroupPrices
    arrivals: float
    show_up_auc: float | None
    warnings: list[str]


def plan(
    bundle: Bundle,
    table: Table,
    rule: Rule,
    *,
    id_column: str,
    showed_up: str,
    groups: int = 2000,
    progress: Progress = silent,
) -> Planned:
    """The table is read twice, so that only ids and curves, not features, are held in memory."""
    id_column, showed_up = table.find(id_column), table.find(showed_up)
    packer, model = Packer(table, bundle.schema), Model(bundle, pl.thread_pool_size())
    if id_column == showed_up:
        raise InputError(f"column {id_column!r} cannot be both the id and who showed up")
    for name in {id_column, showed_up} & packer.types.keys():
        raise InputError(
            f"column {name!r} is one of the model's features; it can have no other use"
        )
    if not table.rows:
        raise InputError(f"{table.origin} has no customers")

    progress("learning who shows up", 0.0)
    show_up = _learn_show_up(table, Packer(table, bundle.schema), showed_up)
    ids, curves, chances, done = [], [], [], 0
    for batch in table.batches(packer.types | {id_column: TEXT}):
        features = packer.pack(batch)
        ids.append(_ids(table, batch, id_column))
        curves.append(model.curves(features))
        chances.append(show_up.chances(features))
        done += len(features)
        progress("scoring customers", 0.2 + 0.5 * done / table.rows)
    everyone = pl.concat(ids)
    if len(repeated := everyone.filter(everyone.is_duplicated())):
        raise InputError(
            f"{table.origin}: the id {repeated[0]!r} is in more than one row; "
            "a plan needs one row per customer"
        )

    progress("forming groups", 0.7)
    formed = cluster(np.concatenate(curves), np.concatenate(chances), groups)
    progress("solving the integer program", 0.85)
    priced = price_groups(formed, rule)
    places = priced.places[formed.members]
    warnings = table.warnings + packer.warnings
    if priced.objective < (1 - _LARGE_GAP) * priced.upper_bound:
        warnings.append(
            f"With one price per group, and {len(priced.places):,} of them, the plan cannot land "
            f"on the floor of {label(rule.floor)}. It is "
            f"{1 - priced.objective / priced.upper_bound:.1%} short of what a paced arm could earn."
        )
    planned = with_plan(bundle, everyone, places)
    return Planned(planned, places, priced, float(formed.arrivals.sum()), show_up.auc, warnings)


def _learn_show_up(table: Table, packer: Packer, column: str) -> ShowUpModel:
    rng = np.random.default_rng(0)
    features, outcomes = [], []
    for batch in table.batches(packer.types | {column: NUMBER}):
        valid = batch.frame[column].is_in([0.0, 1.0]).fill_null(False)
        batch.refuse(column, ~valid, "every row needs 1 or 0, yes or no, true or false")
        sampled = rng.random(len(valid)) < FIT_ROWS / table.rows
        features.append(packer.pack(batch)[sampled])
        outcomes.append((batch.frame[column] == 1).to_numpy()[sampled])
    return ShowUpModel(np.concatenate(features), np.concatenate(outcomes))


def _ids(table: Table, batch: Batch, column: str) -> pl.Series:
    ids = batch.frame[column].str.strip_chars()
    valid = ids.str.len_chars().is_between(1, MAX_TEXT).fill_null(False)
    batch.refuse(column, ~valid, f"every row needs an id of up to {MAX_TEXT} characters")
    # A backend sends the id 17 as "17", even if the table stores it as 17.0.
    return categories(table, ids) if table.as_written(column).is_float() else ids
