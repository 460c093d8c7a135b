"""Write the stored files of format 1. Run it from an unpacked copy of commit cdd4b4c:

python -c "$(cat write_v1.py)" FOLDER
"""

import gzip
import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from couponry.model import Model

from couponry_evaluation.synthetic import SyntheticCity
from couponry_training.training import train
from tests.support.postgres import PostgresServer
from tests.support.stack import Stack, city_table, wait_until

ARMS = "arms.main.share = 0.5\narms.explore = {strategy = 'random', share = 0.5}"
FEATURES = {"x0": 0.5, "x1": -1.0, "channel": "app"}


def trade(stack):
    client = stack.client
    offers = [client.allocate("town", f"c{n}", FEATURES | {"x0": n / 20 - 1}) for n in range(40)]
    client.report_purchases((f"p{n}", offer.token) for n, offer in enumerate(offers[:10]))
    for refund in [("whole", "p0"), ("part", "p1", 2), ("early", "p10", 1)]:
        client.report_refund(*refund)
    wait_until(lambda: sum(price["offers"] for price in stack.city()["prices"].values()) == 40)
    time.sleep(1)
    city = stack.city()
    return {key: city[key] for key in ("purchases", "revenue", "lambda")} | {
        "written_at": time.time(),
        "offers": len(offers),
        "recorded_token": offers[2].token,
        "unreported_token": offers[10].token,
        "unreported_price": float(offers[10].price),
    }


def write(out, bundle, postgres):
    bundle.write(out / "bundle")
    store = postgres.new_database() if postgres else "ledger.db"
    with tempfile.TemporaryDirectory() as name:
        with Stack(Path(name), city_table(out / "bundle", more=ARMS), store) as stack:
            expected = trade(stack.start())
        shutil.copytree(stack.folder / "state/decisions", out / "decisions")
        if postgres:
            dump = [postgres.bin / "pg_dump", "-Fc", "-f", out / "ledger.dump", store]
            subprocess.run(dump, check=True)
        else:
            sqlite3.connect(stack.store).execute("VACUUM INTO ?", [f"{name}/copy.db"])
            (out / "ledger.db.gz").write_bytes(gzip.compress(Path(name, "copy.db").read_bytes()))
    packed = [0.5, -1.0, bundle.schema.codes["channel"]["app"]]
    curve = Model(bundle).curves(np.array([packed], np.float32))[0].tolist()
    expected |= {"bundle_version": bundle.version, "features": packed, "curve": curve}
    (out / "expected.json").write_text(json.dumps(expected, indent=1))


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    log = SyntheticCity(features=6).log(1500, rng).drop("x2", "x3", "x4", "x5")
    log = log.with_columns(channel=pl.Series(rng.choice(["app", "web"], len(log))))
    trained = train(log, family="plain")
    write(Path(sys.argv[1], "v1-sqlite"), trained, None)
    with PostgresServer() as server:
        write(Path(sys.argv[1], "v1-postgres"), trained, server)
