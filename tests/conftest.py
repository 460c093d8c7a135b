import os

# Tests run side by side, and OpenMP's threads spin when they must share their cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Some tests import ONNX Runtime before Couponry, or run an earlier release that leaves this unset.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import numpy as np
import polars as pl
import pytest

from couponry_evaluation.synthetic import SyntheticCity
from couponry_training.training import train
from tests.support.bundles import trained_once
from tests.support.postgres import PostgresServer

# The coupons bring a list price of 16 down to the prices of the synthetic city's ladder.
_COUPON_AT_PRICE = {16: "none", 14: "two", 12: "four", 10: "six", 8: "eight"}
# Long tests go first, so that no worker is left alone with one at the end. The clients' tests go
# late, because their shared servers keep running, and using CPU, until the run is over.
_ORDER = (
    *("tests/docs", "tests/clients/vendure", "tests/learning", "tests/system"),
    None,  # every other folder
    *("tests/clients", "tests/core", "tests/formats"),
)


def pytest_collection_modifyitems(items):
    def rank(item):
        for number, folder in enumerate(_ORDER):
            if folder and item.nodeid.startswith(folder):
                return number
        return _ORDER.index(None)

    items.sort(key=rank)


def _town_log():
    """Features x0 to x5, and `channel` with the categories 1, app and web."""
    rng = np.random.default_rng(0)
    log = SyntheticCity(features=6).log(20_000, rng)
    channel = pl.when(pl.col("x0") + rng.normal(size=len(log)) > 0).then(pl.lit("app"))
    return log.with_columns(
        channel=channel.otherwise(pl.Series(rng.choice(["web", "1"], len(log))))
    )


def _next_log():
    """A later log that drops `x2`, adds `x6`, and has other categories in another order."""
    log = SyntheticCity("threshold", features=7).log(10_000, np.random.default_rng(1)).drop("x2")
    channel = pl.when(pl.col("x0") > 0).then(pl.lit("web")).otherwise(pl.lit("kiosk"))
    return log.select(channel.alias("channel"), pl.all())


def _on_menu(log):
    offered = pl.col("price").cast(pl.Int64).replace_strict(_COUPON_AT_PRICE)
    menu = {name: {"amount_off": 16.0 - price} for price, name in _COUPON_AT_PRICE.items()}
    log = log.with_columns(offered=offered).drop("price")
    return train(log, offered="offered", menu=menu, list_price=16)


@pytest.fixture(scope="session")
def town_model():
    """The folder of the default model on a menu, which is what most users serve."""
    return trained_once("town", lambda: _on_menu(_town_log()))


@pytest.fixture(scope="session")
def next_model():
    return trained_once("next", lambda: _on_menu(_next_log()))


@pytest.fixture(scope="session")
def ladder_model():
    """The folder of the paper's model on a ladder, for tests of what only ladders have."""
    return trained_once("ladder", lambda: train(_town_log(), family="plain"))


@pytest.fixture(scope="session")
def next_ladder_model():
    return trained_once("next ladder", lambda: train(_next_log(), family="plain"))


@pytest.fixture(scope="session")
def postgres():
    server = PostgresServer()
    server.waits_for_disk = False
    with server:
        yield server
