"""Recognising a log, or part of one, from a hash of each row."""

import hashlib
import math
from typing import Any

import numpy as np

from couponry.arrays import Bools, Floats, Ints
from couponry.formats.schema import Schema
from couponry_training.tables.names import fold

_SKETCH_ROWS = 256


def fingerprint_of(hashes: Ints) -> str:
    """Names a log by its rows' hashes, in any order."""
    return hashlib.sha256(np.sort(hashes).astype("<u8").tobytes()).hexdigest()[:16]


def row_hashes(
    schema: Schema, features: Floats, offers: Floats, purchased: Bools, baskets: Floats | None
) -> Ints:
    """A weighted sum of each row's bits. Weights come from names, so column order is no matter."""
    names = [fold(feature.name) for feature in schema.features] + [" price", " purchased"]
    columns = [features, offers.astype(np.float32), purchased]
    if baskets is not None:
        names, columns = [*names, " basket"], [*columns, baskets.astype(np.float32)]
    digests = b"".join(hashlib.sha256(name.encode()).digest()[:8] for name in names)
    weights = np.frombuffer(digests, "<u8") | np.uint64(1)
    values = np.column_stack(columns) + np.float32(0)
    # Adding zero turned -0 into 0. A missing value adds nothing, like a column that is absent.
    bits = np.where(np.isnan(values), 0, ~values.view(np.uint32))
    hashes: Ints = np.einsum("ij,j->i", bits, weights, dtype=np.uint64)
    return hashes


def sketch_of(hashes: Ints) -> dict[str, Any]:
    """Some rows that the log has only once, and how often such a row recurs by chance.

    Logs with few distinct rows overlap anyway. The Good-Turing estimate says by how much.
    """
    distinct, counts = np.unique(hashes, return_counts=True)
    single = distinct[counts == 1]
    chance = 2 * (int((counts == 2).sum()) + 1) / (len(single) + 1) / len(hashes)
    return {"rows": single[:_SKETCH_ROWS].astype("<u8").tobytes().hex(), "chance_per_row": chance}


def overlaps(sketch: dict[str, Any], hashes: Ints) -> bool:
    """Whether these rows hold more of the sketched log than chance allows, by 2% of it or more."""
    sketched = np.frombuffer(bytes.fromhex(sketch["rows"]), "<u8")
    by_chance = len(sketched) * float(sketch["chance_per_row"]) * len(hashes)
    found = int(np.isin(sketched, hashes).sum())
    return found > by_chance + 5 * math.sqrt(by_chance) + 0.02 * _SKETCH_ROWS
