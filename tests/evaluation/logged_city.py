"""A city's past, written as engines and the controller would have left it."""

from contextlib import closing
from pathlib import Path

import polars as pl

from couponry.config import load_config
from couponry.formats.decisions import COLUMNS, FORMAT_VERSION, VERSION_KEY
from couponry.method.days import day_name, day_number
from couponry_controller.ledger import sales
from couponry_controller.ledger.migrations import migrate
from couponry_controller.ledger.stores import connect
from tests.support.claims import ladder_claims

CITY = "hangzhou"
_CONFIG = f"""
[cities.{CITY}]
model = "model"
min_average_price = 13
arms.explore = {{ strategy = "random", share = 0.5 }}
arms.main = {{ share = 0.5 }}
"""


class LoggedCity:
    def __init__(self, folder: Path) -> None:
        self.config_file = folder / "couponry.toml"
        self.config_file.write_text(_CONFIG)
        self.config = load_config(self.config_file)
        self.log = Path(self.config.engine.decision_log)
        self._serial = 0
        with self.ledger() as database:
            migrate(database)

    def ledger(self):
        return closing(connect(self.config.controller.store))

    def add(self, day: str = "2026-03-01", log: Path | None = None, **columns) -> Path:
        """Write one decision file. `bought` and `refunded` (an amount) go to the ledger."""
        given = pl.DataFrame(columns, strict=False)
        serial = pl.int_range(pl.len()) + self._serial
        self._serial += len(given)
        defaults = {
            "issuer": pl.lit(7),
            "serial": serial,
            "offered_at": serial,
            "expires_at": serial + 60,
            "day": pl.lit(day_number(day)),
            "arm": pl.lit("explore"),
            "reason": pl.lit("allocated"),
            "price": pl.lit(10),
            "bought": pl.lit(False),
            "refunded": pl.lit(0),
        }
        rows = given.with_columns(**{k: v for k, v in defaults.items() if k not in given})
        explores = pl.col("arm") == "explore"
        rows = rows.with_columns(
            *(pl.lit(None).alias(name) for name in COLUMNS if name not in rows)
        ).with_columns(
            price_micros=pl.col("price") * 1_000_000,
            strategy=pl.when(explores).then(pl.lit("random")).otherwise(pl.lit("ldm-ir")),
            propensity=pl.when(explores).then(0.2).otherwise(1),
        )
        rows = rows.cast(COLUMNS)
        path = (log or self.log) / CITY / day_name(day_number(day)) / f"7-{self._serial}.parquet"
        path.parent.mkdir(parents=True, exist_ok=True)
        logged = rows.drop("price", "bought", "refunded")
        logged.write_parquet(path, metadata={VERSION_KEY: str(FORMAT_VERSION)})
        self._report(rows.filter(pl.col("bought").cast(pl.Boolean)))
        return path

    def _report(self, rows: pl.DataFrame) -> None:
        purchases, refunds = [], []
        for row in rows.to_dicts():
            known = {name: row[name] or "" for name in ("issuer", "day", "arm")} | {"city": CITY}
            offer = ladder_claims(row["serial"], row["price_micros"], 16_000_000, **known)
            name = f"{row['issuer']}-{row['serial']}"
            purchases.append(sales.Purchase(name, offer))
            if row["refunded"]:
                refunds.append(sales.Refund(name, name, round(row["refunded"] * 1_000_000)))
        with self.ledger() as database:
            sales.record_purchases(
                database, purchases, now=float(rows["day"].max() or 0), oldest_offer=0
            )
            sales.record_refunds(database, refunds, now=float(rows["day"].max() or 0))
