"""Write synthetic files for trying the guides: log.csv, holdout.csv and customers.csv.

Frequent riders buy more often, and those who came through an ad mind the price more.
"""

import numpy as np
import polars as pl


def customers(count: int, rng: np.random.Generator) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "customer_id": [f"u{number}" for number in rng.choice(10**9, count, replace=False)],
            "visits": rng.negative_binomial(1, 0.15, count),
            "days_since_signup": rng.geometric(1 / 200, count),
            "channel": rng.choice(["app", "web", "ad"], count, p=[0.5, 0.2, 0.3]),
        }
    )


def offers(count: int, rng: np.random.Generator) -> pl.DataFrame:
    table = customers(count, rng)
    price = rng.choice([8, 10, 12, 14, 16], count)
    habit = np.log1p(table["visits"].to_numpy())
    thrift = np.where(table["channel"] == "ad", 0.45, 0.2) * np.exp(-0.5 * (habit - 1.5))
    chance = 1 / (1 + np.exp(2.6 - 0.6 * habit + thrift * (price - 11)))
    return table.with_columns(price=price, purchased=(rng.random(count) < chance).astype(int))


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    offers(30_000, generator).write_csv("log.csv")
    offers(30_000, generator).write_csv("holdout.csv")
    customers(5_000, generator).write_csv("customers.csv")
    print("Wrote log.csv, holdout.csv and customers.csv. All are synthetic.")
