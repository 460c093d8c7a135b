"""The decision log's format, which engines write and analysis reads.

Files are `<folder>/<city>/<day>/<writer>-<number>.parquet`. Each appears whole, by a rename, and
has its format version in the Parquet metadata. Besides `COLUMNS` a file has a `q_<price>` column
per ladder price (null for an arm with no model) and an `f_<name>` column per feature: Float32, or
String for a category.
"""

import polars as pl

FORMAT_VERSION = 1
VERSION_KEY = "couponry.decision_log"
FEATURE_PREFIX = "f_"

COLUMNS = pl.Schema(
    {
        "issuer": pl.Int64,  # with serial, names the offer in its token and in the ledger
        "serial": pl.Int64,
        "offered_at": pl.Float64,  # Unix seconds
        "expires_at": pl.Float64,
        "day": pl.Int32,  # see couponry.method.days
        "customer_id": pl.String,
        "arm": pl.String,
        "strategy": pl.String,
        "segment": pl.String,  # null when no segment matches
        "reason": pl.String,  # allocated, shadow, paused, cap_reached, stale or unplanned
        "price_micros": pl.Int64,  # as offered
        "decided_price_micros": pl.Int64,  # what the arm chose; differs in shadow mode
        "list_price_micros": pl.Int64,
        "propensity": pl.Float32,  # the chance of the offered price, given the arm
        "lambda": pl.Float64,
        "model_version": pl.String,
    }
)
