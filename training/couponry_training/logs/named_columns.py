"""The columns that `couponry export` adds to a log. They are found by name, and are never features.

A shop's own log may have them too, in particular `p_NAME`, each coupon's probability in the draw.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from couponry.allocation.menu import Menu
from couponry_training.logs.dates import date_type
from couponry_training.logs.log import EARLY_DAYS
from couponry_training.logs.roles import Roles, is_exported
from couponry_training.tables import Table
from couponry_training.tables.names import match_column
from couponry_training.tables.parts import Batch
from couponry_training.tables.table import NUMBER

LATER_GROSS, LATER_SPEND = "later_gross", "later_spend"
LATER_GROSS_EARLY = {days: f"{LATER_GROSS}_{days}d" for days in EARLY_DAYS}
_PRICE_COLUMN = re.compile(r"p_(\d+(\.\d+)?)")
_ROUNDING = 0.02  # Probabilities that were rounded may add up to this much more than 1.


@dataclass(frozen=True)
class NamedColumns:
    probabilities: dict[str, float] = field(default_factory=dict)
    """For each column of probabilities, its offer: a price, or else a coupon's index."""
    fields: dict[str, str] = field(default_factory=dict)
    """The other columns that are read, by their usual names."""
    unused: tuple[str, ...] = ()
    """Columns that the model has no use for, and that must not become features."""

    @classmethod
    def find(cls, table: Table, roles: Roles, menu: Menu | None) -> "NamedColumns":
        free = [name for name in table.names if name not in roles.names]
        offers: dict[str, float] = {}
        if menu:
            columns = {f"p_{name}": index for index, name in enumerate(menu.names)}
            offers = {name: columns[name] for name in free if name in columns}
        elif roles.propensity:  # Without it, `p_90` is more likely a percentile than a price's.
            offers = {m[0]: float(m[1]) for name in free if (m := _PRICE_COLUMN.fullmatch(name))}
        offers = offers if len(offers) > 1 else {}
        exported = is_exported(table)
        wanted = [LATER_GROSS, *LATER_GROSS_EARLY.values(), LATER_SPEND, *["orders"] * exported]
        wanted += ["offered_at"] * (exported or bool(offers))
        found = {usual: name for usual in wanted if (name := match_column(free, usual))}
        unused = ["day", "amount", "discount"] if exported else [roles.date] * bool(offers)
        return cls(offers, found, tuple(filter(None, unused)))

    @property
    def names(self) -> list[str]:
        return [*self.probabilities, *self.fields.values(), *self.unused]

    def types(self, table: Table) -> dict[str, pl.DataType]:
        types: dict[str, pl.DataType] = dict.fromkeys(self.probabilities, NUMBER)
        for usual, name in self.fields.items():
            is_date = usual == "offered_at" and not table.dtype(name).is_numeric()
            types[name] = date_type(table, name) if is_date else NUMBER
        return types

    def read(self, batch: Batch, offers: pl.Series) -> dict[str, pl.Series]:
        """Return these rows' fields. `offers` has each row's price, or else its coupon's index.

        A row with no probability for its own offer gets NaN for each. If a row's add up to less
        than 1, the draw included a coupon whose rows were left out, so they are scaled up to 1.
        """
        fields = {usual: batch.frame[name] for usual, name in self.fields.items()}
        for usual in fields.keys() - {"offered_at"}:
            wrong = fields[usual].is_infinite().fill_null(False)
            batch.refuse(self.fields[usual], wrong, "the number must be finite")
        if LATER_GROSS in fields:
            unknown = np.full(len(offers), np.nan)
            early = [fields.pop(name, unknown) for name in LATER_GROSS_EARLY.values()]
            fields["later_gross_early"] = pl.Series(np.column_stack(early))
        if not self.probabilities:
            return fields
        for name in self.probabilities:
            wrong = ~batch.frame[name].is_between(0, 1).fill_null(True)
            batch.refuse(name, wrong, "a coupon's probability must lie between 0 and 1")
        table = np.nan_to_num(batch.frame[list(self.probabilities)].to_numpy())
        totals, first = table.sum(axis=1), next(iter(self.probabilities))
        rule = "the coupons' probabilities in one row cannot add up to more than 1"
        batch.refuse(first, pl.Series(totals > 1 + _ROUNDING), rule)
        is_own = np.isclose(offers.to_numpy()[:, None], list(self.probabilities.values()))
        own = (table * is_own).sum(axis=1)
        totals[own == 0] = own[own == 0] = np.nan
        scaled = (table / totals[:, None]).astype(np.float32)
        return fields | {"probabilities": pl.Series(scaled), "own_probability": pl.Series(own)}
