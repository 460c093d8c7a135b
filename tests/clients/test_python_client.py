import asyncio
import subprocess
import sys
import threading
from pathlib import Path

import grpc
import pytest

import couponry
from couponry import AsyncClient, Client, Credentials, InputError
from couponry.config import SecurityConfig
from tests.support.stack import free_address

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda client: client.allocate("town", 12, {}), "customer_id must be a str, not int"),
        (lambda client: client.allocate("town", "c", None), "features must map"),
        (lambda client: client.allocate("town", "c", {"x": [1]}), "features must map"),
        (
            lambda client: client.allocate("town", "c", {}, basket=float("nan")),
            "basket is a number",
        ),
        (lambda client: client.allocate("town", "c", {}, eligible_coupons="ten"), "list of names"),
        (lambda client: client.report_purchase(4, "token"), "purchase_id must be a str"),
        (lambda client: client.report_refund("r", "p", "1,5"), "not '1,5'"),
    ],
)
def test_argument_of_the_wrong_type_is_named(call, cause):
    with Client(free_address(), free_address()) as client, pytest.raises(InputError, match=cause):
        call(client)


def test_key_read_from_a_file_loses_its_newline():
    assert Credentials(key="secret\n").metadata == (("authorization", "Bearer secret"),)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"backend_key": "k"}, "engine_key"), ({"certificate": "c", "private_key": "k"}, "authority")],
)
def test_security_that_cannot_work_names_the_missing_key(settings, cause):
    with pytest.raises(InputError, match=cause):
        Credentials.from_config(SecurityConfig(**settings), "engine")


def with_async_client(wiretap, work, **options):
    async def run():
        async with AsyncClient(wiretap.address, wiretap.address, timeout=20, **options) as client:
            return await work(client)

    return asyncio.run(run())


def test_calls_that_wait_together_share_a_batch_but_not_a_fate(wiretap):
    async def work(client):
        def ask(basket, city="shop", **features):
            return asyncio.create_task(client.allocate(city, "c", features, basket=basket))

        await ask(1)
        tasks = [ask(2), ask(3, vists=1), ask(4), ask(5), ask(6, "till"), ask(7, store="x" * 2**22)]
        await asyncio.sleep(0)
        tasks[2].cancel()
        return await asyncio.gather(*tasks, return_exceptions=True)

    two, misspelt, cancelled, five, six, huge = with_async_client(wiretap, work)
    assert [offer.price + offer.coupon for offer in (two, five, six)] == [2, 5, 6]
    assert "unknown feature 'vists'" in str(misspelt) and isinstance(
        cancelled, asyncio.CancelledError
    )
    assert huge.code == grpc.StatusCode.RESOURCE_EXHAUSTED
    calls = {
        (method, *(r.basket_micros / 1e6 for r in requests)) for method, requests in wiretap.seen
    }
    assert {("Allocate", 1), ("AllocateBatch", 2, 3, 5), ("Allocate", 6)} <= calls


def test_each_call_of_a_batch_keeps_its_own_deadline_and_cancellation(wiretap):
    arrived, release = threading.Event(), threading.Event()
    wiretap.meddle = lambda *_: (arrived.set(), release.wait(20))

    async def work(client):
        hasty, cancelled, patient = (
            asyncio.create_task(client.allocate("shop", "c", {}, basket=9, timeout=timeout))
            for timeout in (0.05, None, None)
        )
        await asyncio.to_thread(arrived.wait, 20)
        cancelled.cancel()
        assert (await hasty).reason == "fallback" and not patient.done()
        release.set()
        return await patient

    assert with_async_client(wiretap, work, fallback=True).reason == "allocated"
    assert [len(seen.requests) for seen in wiretap.seen] == [3]


def test_client_alone_installs_in_under_40_mb_and_gets_an_offer(tmp_path, wiretap):
    uv, source = [sys.executable, "-m", "uv", "--quiet"], ROOT / "clients/python"
    subprocess.run([*uv, "build", "--out-dir", tmp_path, source], check=True)  # through an sdist
    (wheel,), site = tmp_path.glob("*.whl"), tmp_path / "site"
    pins = "--constraint", ROOT / "constraints.txt"
    options = "--python", sys.executable, "--compile-bytecode", "--target", site
    subprocess.run([*uv, "pip", "install", *options, *pins, wheel], check=True)
    assert f"-{couponry.__version__}-" in wheel.name
    assert sum(file.stat().st_size for file in site.rglob("*") if file.is_file()) < 40e6
    script = f"""
from couponry import AsyncClient, Client, Coupon, Credentials, Customer, Offer, Purchase
client = Client({wiretap.address!r}, timeout=20)
for _ in range(2):
    print(client.allocate("shop", "c", {{}}, basket=40, eligible_coupons=["ten"]).price)
"""
    alone = {"env": {"PYTHONPATH": str(site)}, "cwd": tmp_path, "text": True}
    assert subprocess.check_output([sys.executable, "-S", "-c", script], **alone) == "36\n36\n"
    assert wiretap.last_request.schema_id
