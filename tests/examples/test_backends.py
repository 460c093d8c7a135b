"""The Node and Go backends against live engines. The tests run in order, and engines only go."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import polars as pl
import pytest

from couponry.formats.decisions import FEATURE_PREFIX
from couponry_evaluation.synthetic import LADDER
from tests.support.certificates import write_certificates
from tests.support.stack import Stack, city_table, free_address, wait_until
from tests.support.tools import need

ROOT = Path(__file__).parents[2]
KEYS = {role: secrets.token_hex(16) for role in ("backend", "engine", "operator")}
FEATURES = {"x0": 0.5, "x1": -1, "x2": None, "channel": "app"}

both = pytest.mark.parametrize("language", ["node", "go"])


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    root = tmp_path_factory.mktemp("node")
    for part in ("proto", "examples/node"):
        shutil.copytree(ROOT / part, root / part, ignore=shutil.ignore_patterns("node_modules"))
    install = [need("npm"), "install", "--ignore-scripts", "--prefer-offline", "--no-audit"]
    subprocess.run(install, cwd=root / "examples/node", check=True, timeout=200)
    return [need("node"), root / "examples/node/backend.js"]


@pytest.fixture(scope="module")
def go(tmp_path_factory):
    for program in ("go", "protoc-gen-go", "protoc-gen-go-grpc"):
        need(program)
    binary, env = tmp_path_factory.mktemp("go") / "backend", os.environ | {"PYTHON": sys.executable}
    subprocess.run([ROOT / "examples/go/build.sh", binary], env=env, check=True, timeout=280)
    return [binary]


@pytest.fixture(scope="module")
def locked(tmp_path_factory, town_model):
    folder = write_certificates(tmp_path_factory.mktemp("locked"))
    lines = ["certificate = 'cert.pem'", "private_key = 'key.pem'", "authority = 'ca.pem'"]
    lines += ["mutual = true", *(f"{role}_key = '{role}.key'" for role in KEYS)]
    for role, key in KEYS.items():
        (folder / f"{role}.key").write_text(key)
    tables = {"security": "\n".join(lines), "engine": "decision_log_seconds = 0.1"}
    with Stack(folder, city_table(town_model), engines=2, **tables) as stack:
        yield stack.start()


@pytest.fixture
def sell(request, language):
    """Sell to four new customers, and return the backend's lines and its log."""
    program = request.getfixturevalue(language)

    def run(stack, key=KEYS["backend"], features=FEATURES, deadline_ms=10_000):
        flags = {
            "engines": ",".join(engine.address for engine in stack.engines),
            "controllers": f"{free_address()},{stack.controller.address}",  # the first is down
            "city": "town",
            "features": json.dumps(features),
            "list-price": 16.5,
            "deadline-ms": deadline_ms,
        }
        if (stack.folder / "ca.pem").exists():
            files = {"authority": "ca.pem", "certificate": "cert.pem", "private-key": "key.pem"}
            flags |= {**files, "server-name": "couponry"}
        customers = [f"{language}-{secrets.token_hex(4)}" for _ in range(4)]
        done = subprocess.run(
            [*program, *(f"--{name}={value}" for name, value in flags.items()), *customers],
            cwd=stack.folder,
            env=os.environ | {"COUPONRY_BACKEND_KEY": key},
            capture_output=True,
            text=True,
            timeout=40,
        )
        assert done.returncode == 0, done.stderr
        sales = [json.loads(line) for line in done.stdout.splitlines()]
        assert [sale["customer"] for sale in sales] == customers
        return sales, done.stderr

    return run


def sell_with_offers(sell, stack, **options):
    before = stack.city()
    sales, log = sell(stack, **options)
    assert {sale["reason"] for sale in sales} == {"REASON_ALLOCATED"}, log
    assert {sale["outcome"] for sale in sales} == {"OUTCOME_STATUS_RECORDED"}
    assert {sale["price_micros"] for sale in sales} <= set(LADDER.micros)
    after = stack.city()
    assert after["purchases"] - before["purchases"] == len(sales)
    assert after["revenue"] - before["revenue"] == sum(sale["price_micros"] for sale in sales) / 1e6
    return sales


def sell_at_list_price(sell, stack, **options):
    before = stack.city()["purchases"]
    sales, log = sell(stack, **options)
    assert {(sale["reason"], sale["price_micros"]) for sale in sales} == {("FALLBACK", 16_500_000)}
    assert stack.city()["purchases"] == before
    return log


@both
def test_calls_take_turns_over_the_engines_and_carry_their_features(sell, locked):
    customers = [sale["customer"] for sale in sell_with_offers(sell, locked)]

    def logged():
        files = (locked.folder / "state/decisions").rglob("*.parquet")
        rows = [row for file in files for row in pl.read_parquet(file).to_dicts()]
        rows = [row for row in rows if row["customer_id"] in customers]
        return rows if len(rows) == len(customers) else None

    rows = wait_until(logged, every=0.2)
    assert sorted(Counter(row["issuer"] for row in rows).values()) == [2, 2]
    for row in rows:
        assert {name: row[FEATURE_PREFIX + name] for name in FEATURES} == FEATURES


@both
def test_refused_call_gives_the_list_price_and_logs_the_cause(sell, locked):
    assert "the key is not known" in sell_at_list_price(sell, locked, key="x" * 32)
    assert "unknown feature 'x9'" in sell_at_list_price(sell, locked, features={"x9": 1})


@both
def test_frozen_engine_fails_no_call(sell, locked):
    locked.engine.process.send_signal(signal.SIGSTOP)
    sell_with_offers(sell, locked, deadline_ms=2000)


@both
def test_dead_engine_fails_no_call(sell, locked):
    locked.engine.kill()
    sell_with_offers(sell, locked)


@both
def test_with_no_engine_everyone_gets_the_list_price(sell, locked):
    for engine in locked.engines:
        engine.kill()
    assert sell_at_list_price(sell, locked, deadline_ms=100).count("no offer for") == 4


@pytest.fixture(scope="module")
def plain(tmp_path_factory, town_model):
    with Stack(tmp_path_factory.mktemp("plain"), city_table(town_model)) as stack:
        yield stack.start()


@both
def test_tls_and_the_key_are_optional(sell, plain):
    sell_with_offers(sell, plain, key="")
