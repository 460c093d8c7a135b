"""An operator's day: change cities live, restart, hit the cap, and watch the status page."""

import time
from contextlib import contextmanager

import numpy as np
import pytest

from couponry import CallError, Credentials, Customer
from couponry.transport.channels import open_channel
from couponry.v1.admin_pb2 import ChangeCityRequest
from couponry.v1.admin_pb2_grpc import AdminServiceStub
from couponry_cli.demo.shoppers import play_day
from couponry_evaluation.synthetic import SyntheticCity
from tests.support.owners_shop import chromium
from tests.support.shop import SHOP, shop_bundle
from tests.support.stack import RANDOM_MENU, Stack, city_table, couponry, metric, wait_until

CHEAPEST = {"eligible_prices": [8]}


@contextmanager
def browser():
    with chromium() as launched:
        yield launched.new_page()


def test_changes_take_effect_at_once_are_recorded_and_meet_the_file_key_by_key(
    tmp_path, town_model, next_model
):
    with Stack(tmp_path, city_table(town_model), controller="tick_seconds = 600") as stack:
        allocate = stack.start().client.allocate
        first = allocate("town", "c", {}).lam
        stack.run(
            "city", "set", "town", "min_average_price=15", "pid.kp=2", "--note", "<b>spring</b>"
        )
        assert allocate("town", "c", {}).lam > first
        stack.run("city", "pause", "town")
        assert (allocate("town", "c", {}).reason, stack.city()["state"]) == ("paused", "paused")
        stack.run("city", "resume", "town")
        assert allocate("town", "c", {}).reason == "allocated"
        stack.run(
            "city",
            "add",
            "lima",
            f"model={next_model}",
            "min_average_price=12",
            "timezone=America/Lima",
        )
        assert allocate("lima", "c", {"x6": 1}).reason == "allocated"

        for arguments, cause in [
            (["set", "town", "min_average_price=17"], "floor 17 is above the top price 16"),
            (["set", "town", "pid.kq=1"], "unknown key 'kq'"),
            (["set", "tonw", "paused=true"], "did you mean 'town'"),
            (["add", "town", "min_average_price=12"], "already exists"),
        ]:
            assert cause in couponry("city", *arguments, "--config", stack.config, code=2).stderr
        changes = stack.run("city", "show", "town")["changes"]
        assert [change["kind"] for change in changes] == ["file", "update", "update", "update"]
        assert changes[1]["before"]["min_average_price"] == 13
        assert "<b>spring</b>" in couponry("city", "show", "town", "--config", stack.config).stdout

        deployed = couponry("deploy", next_model, "--city", "town", "--config", stack.config)
        assert "menu was" not in deployed.stderr
        undo = ChangeCityRequest(city="town", request_id="once", roll_back={})
        with open_channel(stack.controller.address, Credentials()) as channel:
            for _ in range(2):  # a retried request changes nothing more
                AdminServiceStub(channel).ChangeCity(undo, timeout=20)
        assert len(stack.admin.history("town").changes) == len(changes) + 2  # deploy and rollback

        for floor, more, expected in [(13, "pacer = 'pid'", 15), (14, "pacer = 'pid'", 14)]:
            stack.controller.stop()
            stack.write_configs(city_table(town_model, floor=floor, more=more))
            stack.controller.start()
            city = wait_until(stack.city)
            assert (city["min_average_price"], city["pacer"]) == (expected, "pid")
        assert stack.city("lima")["min_average_price"] == 12

        stack.controller.stop()
        error = couponry("status", "--config", stack.config, "--wait-seconds", 1, code=1).stderr
        assert "is a controller running" in error and "Start one with `couponry serve`" in error
        stack.write_configs("")
        stack.controller.start()
        stack.wait_for_workers(1)
        with pytest.raises(CallError, match="unknown city 'town'"):
            allocate("town", "c", {})


def test_cap_stops_every_replica_within_the_stated_bound(tmp_path, town_model):
    """The worst case: everyone gets the largest coupon and buys, and ticks are far apart."""
    cap, coupon, in_flight = 400, 8, 5
    cities = city_table(town_model, floor=None, more=f"max_daily_spend = {cap}")
    with Stack(tmp_path, cities, engines=3, controller="tick_seconds = 600") as stack:
        client, open_offers, made_at, reached_at = stack.start().client, [], [], None
        for number in range(2000):
            offer = client.allocate("town", f"c{number}", {}, **CHEAPEST)
            if offer.reason == "allocated":
                open_offers.append((f"p{number}", offer.token))
                made_at.append(time.monotonic())
            if len(open_offers) > in_flight:
                client.report_purchases([open_offers.pop(0)])
                if reached_at is None and (len(made_at) - in_flight) * coupon >= cap:
                    reached_at = time.monotonic()
            if reached_at and time.monotonic() > reached_at + 2:
                break
            time.sleep(0.01)
        client.report_purchases(open_offers)

        within_a_second = sum(reached_at < moment <= reached_at + 1 for moment in made_at)
        assert cap <= stack.city()["spend"] <= cap + coupon * (in_flight + within_a_second)
        for engine in stack.engines:
            with stack.new_client([engine]) as one:
                offer = one.allocate("town", "c", {})
            assert (offer.reason, offer.coupon) == ("cap_reached", 0)
        assert client.report_refund("r", "p0").status == "recorded"
        assert stack.city()["purchases"] == len(made_at) - 1


def test_status_page_shows_the_day_and_asks_the_internet_for_nothing(tmp_path, ladder_model):
    arms = "arms.main.share = 0.9\narms.explore = {strategy = 'random', share = 0.1}"
    cities = city_table(ladder_model, "hangzhou", more=arms) + city_table(
        ladder_model, "são paulo", 14
    )
    town, rng = SyntheticCity(features=6), np.random.default_rng(0)
    customers = town.customers(20_000, rng, shift=0.4)
    with Stack(tmp_path, cities, engines=2, controller="") as stack, browser() as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        stack.start("--day-seconds", 25)
        end = stack.city("hangzhou")["day_end"] - 7
        day = play_day(
            stack.client, "hangzhou", town.table(customers), town.curves(customers), end, rng
        )
        page.set_viewport_size({"width": 1220, "height": 900})
        page.goto(stack.admin.status()["status_page"])
        with page.expect_navigation():
            page.click("text=For operators")
        assert f"{day.purchased.sum():,}" in page.inner_text("#cities")
        assert page.locator("#engines tr").count() == 1 + len(stack.engines)  # with the heading
        assert (
            0.7 < metric(stack.controller.http, "couponry_pcoc", city="hangzhou", price="16") < 1.4
        )
        lines = page.evaluate(
            "Object.values(Chart.instances).flatMap(c => c.data.datasets.map(s => s.data.length))"
        )
        # The price paid and its floor, λ, spend, and the share of each of five prices.
        assert len(lines) == 9 and min(lines) > 3
        page.screenshot(path=tmp_path / "status.png", full_page=True)

        page.click("text=são paulo")
        assert page.locator("h2").nth(1).inner_text().startswith("são paulo")
        assert page.goto(f"http://{stack.controller.http}/?city=<script>").status == 404
        assert all(url.startswith(f"http://{stack.controller.http}/") for url in requests)


def test_status_page_shows_a_menu_its_campaign_and_gaps_in_features(tmp_path):
    shop_bundle().write(tmp_path / "shop")
    limits = (
        "max_discount_rate = 0.05\nmax_total_spend = 1e6\nstarts = 2030-01-01\nends = 2030-01-14"
    )
    cities = city_table(tmp_path / "shop", floor=None, more=limits) + city_table(
        name="lima", floor=None, more=RANDOM_MENU.replace("letter", '"<i>letter</i>"')
    )
    rng, features = np.random.default_rng(0), [f"x{n}" for n in range(6)]
    with Stack(tmp_path, cities) as stack, browser() as page:
        stack.start("--day-seconds", 600)
        customers = SHOP.customers(2000, rng)
        baskets = SHOP.baskets(customers, rng).round(2)
        rows = [dict(zip(features, row, strict=True)) for row in customers.tolist()]
        for row in rows[::4]:
            row["x3"] = None
        offers = stack.client.allocate_batch(
            "town", (Customer(str(n), row, basket=baskets[n]) for n, row in enumerate(rows))
        )
        stack.client.report_purchases((str(n), offers[n].token) for n in range(0, 2000, 10))
        wait_until(lambda: sum(c["offers"] for c in stack.city()["coupons"].values()) == 2000)

        page.goto(f"http://{stack.controller.http}/?city=town")
        spend = sum(offer.coupon for offer in offers[::10])
        assert f"{baskets[::10].sum():,.2f}" in page.inner_text("#cities")
        assert stack.city()["spend"] - stack.city()["sending"] == pytest.approx(float(spend))
        assert f"{stack.city()['spend']:,.2f} of 1,000,000.00 spent" in page.inner_text("#campaign")
        assert page.inner_text("#features").split()[-3:] == ["x3", "25.0%", "0.0%"]
        assert "Discount rate" in page.locator("figcaption").first.inner_text()
        page.click("text=Overview")
        page.wait_for_function("() => Object.keys(window.Chart?.instances ?? {}).length")
        assert page.evaluate("Chart.instances[0].scales.x.ticks.map(t => t.label)") == ["Day 1"]
        assert page.inner_text("#spent") == f"{stack.city()['spend']:,.2f}"
        page.screenshot(path=tmp_path / "trial.png", full_page=True)
        page.go_back()
        page.click("text=lima")
        assert "<i>letter</i>\t0.6 to send" in page.inner_text("#coupons")
        assert "10% off, up to 8" in page.inner_text("#coupons")
