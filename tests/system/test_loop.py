"""The main job, on real processes: serve, take purchases, steer λ, die and come back."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import polars as pl
import psutil
import pytest
from causaldata import thornton_hiv

from couponry import CallError
from couponry_evaluation.synthetic import SyntheticCity
from tests.support.stack import COUPONRY, Stack, city_table, couponry, wait_until

DATA = Path(__file__).parents[3] / "shared" / "data"
LOANS, HILLSTROM = DATA / "loans.csv", DATA / "hillstrom.csv.gz"


def crowd(count, seed=0):
    city = SyntheticCity(features=6)
    table = city.table(city.customers(count, np.random.default_rng(seed)))
    return [(f"c{seed}-{n}", row) for n, row in enumerate(table.iter_rows(named=True))]


@pytest.mark.parametrize("pacer", ["pid", "forecast"])
def test_cheap_purchases_raise_lambda_and_survive_a_killed_controller(
    tmp_path, ladder_model, pacer
):
    cities = city_table(ladder_model, more=f"pacer = '{pacer}'")
    with Stack(tmp_path, cities, engines=2, controller="tick_seconds = 1") as stack:
        stack.start()
        clients = [stack.new_client([engine]) for engine in stack.engines]

        def lambdas():
            return [client.allocate("town", "probe", {}).lam for client in clients]

        first = stack.city()["lambda"]
        assert lambdas() == [first, first]
        cheap = [o for o in stack.client.allocate_batch("town", crowd(400)) if o.price < 13]
        purchases = [(f"p{n}", offer.token) for n, offer in enumerate(cheap)]
        assert {o.status for o in stack.client.report_purchases(purchases)} == {"recorded"}
        wait_until(lambda: stack.city()["lambda"] > first)
        wait_until(lambda: min(lambdas()) > first, seconds=1)

        steered = stack.city()["lambda"]
        stack.controller.kill()
        assert lambdas() == [steered, steered]
        during_outage = stack.client.allocate("town", "late", {})
        stack.controller.start()
        stack.wait_for_workers(2)
        assert stack.city()["lambda"] == steered

        outcomes = stack.client.report_purchases([*purchases, ("late", during_outage.token)])
        assert [o.status for o in outcomes] == ["duplicate"] * len(cheap) + ["recorded"]
        city = stack.run("status")["cities"]["town"]
        prices = [float(offer.price) for offer in (*cheap, during_outage)]
        assert (city["purchases"], city["average_price"]) == (
            len(prices),
            pytest.approx(np.mean(prices)),
        )
        assert "town" in couponry("status", "--config", stack.config).stdout


def run_on_real_log(folder, log, floor, lowest_auc):
    def run(*arguments):
        return json.loads(couponry(*arguments, "--json", cwd=folder).stdout)

    trained = run("train", log, "--price", "price", "--purchased", "purchased", "--out", "model")
    assert trained["auc"] >= lowest_auc and trained["parity_max_error"] <= 1e-5
    run("score", "model", log, "--out", "curves.csv")
    solved = run("solve", "curves.csv", "--min-average-price", floor, "--out", "offers.csv")
    assert solved["average_price"] >= floor
    assert solved["objective"] == pytest.approx(solved["upper_bound"], rel=2e-3)

    table = pl.read_csv(log, infer_schema_length=None)
    curves = pl.read_csv(folder / "curves.csv").select("^q_.*$").to_numpy()
    with Stack(folder, city_table(folder / "model", floor=floor, more="pacer = 'fixed'")) as stack:
        client = stack.start().client
        names = [feature.name for feature in client.describe_city("town").features]
        rows = ({name: row[name] for name in names} for row in table.iter_rows(named=True))
        offers = client.allocate_batch("town", ((str(n), row) for n, row in enumerate(rows)))
        prices = np.array([float(offer.price) for offer in offers])
        chances = curves[np.arange(len(offers)), np.searchsorted(trained["ladder"], prices)]
        assert [offer.conversion for offer in offers] == pytest.approx(chances, abs=1e-5)
        assert np.average(prices, weights=chances) == pytest.approx(
            solved["average_price"], rel=0.03
        )

        bought = np.flatnonzero(table["purchased"])
        client.report_purchases((f"p{row}", offers[row].token) for row in bought)
        city = stack.city()
        assert city["purchases"] == len(bought)
        assert city["average_price"] == pytest.approx(prices[bought].mean())


@pytest.mark.skipif(not LOANS.exists(), reason="the loans data is not beside this checkout")
def test_loan_offers_go_from_log_to_ledger(tmp_path):
    run_on_real_log(tmp_path, LOANS, floor=10.5, lowest_auc=0.60)


def test_thornton_incentives_go_from_log_to_ledger(tmp_path):
    data = thornton_hiv.load_pandas().data.dropna(subset=["got", "tinc"])
    log = data[["age", "distvct", "villnum"]].assign(price=3 - data["tinc"], purchased=data["got"])
    log.to_csv(tmp_path / "thornton.csv", index=False)
    run_on_real_log(tmp_path, tmp_path / "thornton.csv", floor=2.75, lowest_auc=0.65)


@pytest.mark.skipif(not HILLSTROM.exists(), reason="the e-mail data is not beside this checkout")
@pytest.mark.parametrize("money", [False, True])
def test_hillstroms_e_mails_go_from_log_to_ledger(tmp_path, money):
    def run(*arguments):
        return json.loads(couponry(*arguments, "--json", cwd=tmp_path).stdout)

    table = pl.read_csv(HILLSTROM, infer_schema_length=None)
    table.head(24_000).write_csv(tmp_path / "earlier.csv")
    (later := table.tail(24_000)).write_csv(tmp_path / "later.csv")
    outcome = ["conversion", "--amount", "spend"] if money else ["visit"]
    menu = ["--offered", "segment", "--baseline", "No E-Mail", "--send-cost", 0.1]
    options = ["--purchased", *outcome, "--family", "linear", "--out", "model"]
    names = run("train", "earlier.csv", *menu, *options)["features"]
    assert not {"visit", "conversion", "spend"} & set(names)
    assert run("evaluate", "model", "later.csv", "--max-spend", 1200)["verdict"]

    city = city_table(tmp_path / "model", floor=None, more="max_daily_spend = 1200")
    with Stack(tmp_path, city) as stack:
        client, crowd = stack.start().client, later.head(3000)
        rows = enumerate(crowd.select(names).iter_rows(named=True))
        offers = client.allocate_batch("town", ((str(n), row) for n, row in rows))
        given = pl.Series([offer.coupon_name for offer in offers])
        # Those who were really sent what they are offered here do what they really did.
        bought = ((given == crowd["segment"]) & (crowd[outcome[0]] == 1)).arg_true().to_list()
        amounts = [crowd["spend"][n] if money else None for n in bought]
        reports = [
            (f"p{n}", offers[n].token, amount) for n, amount in zip(bought, amounts, strict=True)
        ]
        assert {outcome.status for outcome in client.report_purchases(reports)} == {"recorded"}
        sent = (given != "No E-Mail").sum()
        wait_until(lambda: sent and stack.city()["spend"] == pytest.approx(0.1 * sent))
        assert stack.city()["purchases"] == len(bought)
        assert stack.city()["gross"] == pytest.approx(sum(amounts) if money else 0)


def test_new_city_explores_trains_deploys_reports_and_rolls_back(tmp_path):
    more = (
        "ladder = [8, 10, 12, 14, 16]\noffer_minutes = 0.01\narms.explore.strategy = 'random'\n"
        + "".join(f"features.x{i} = 'numeric'\n" for i in range(6))
    )
    rng = np.random.default_rng(0)
    with Stack(tmp_path, city_table(more=more), engine="decision_log_seconds = 0.3") as stack:

        def play(customers):
            offers = stack.client.allocate_batch("town", customers)
            truth = SyntheticCity().curves(np.array([list(row.values()) for _, row in customers]))
            coupon_indexes = [int(offer.price) // 2 - 4 for offer in offers]
            bought = np.flatnonzero(
                rng.random(len(offers)) < truth[np.arange(len(offers)), coupon_indexes]
            )
            stack.client.report_purchases((customers[n][0], offers[n].token) for n in bought)
            time.sleep(1.5)  # the offers expire, and the engine writes its log
            return offers, len(bought)

        stack.start()
        _, purchases = play(crowd(12_000))
        stack.run("export", "--city", "town", "--out", tmp_path / "log.parquet")
        log = pl.read_parquet(tmp_path / "log.parquet")
        assert (len(log), log["purchased"].sum()) == (12_000, purchases)

        couponry("train", tmp_path / "log.parquet", "--out", tmp_path / "model")
        deploy = ["deploy", tmp_path / "model", "--city", "town", "--arm", "new", "--share", 0.5]
        assert len(stack.run(*deploy)["applied_by"]) == 1
        offers, _ = play(crowd(6000, seed=1))
        in_new_arm = [offer for offer in offers if offer.arm == "new"]
        assert all(offer.model_version and offer.lam > 0 for offer in in_new_arm)

        stack.run("rollback", "--city", "town")
        assert {o.arm for o in stack.client.allocate_batch("town", crowd(200, 2))} == {"explore"}
        report = stack.run("experiment", "--city", "town")
        counted = {name: arm["customers"] for name, arm in report["arms"].items()}
        assert counted == {"new": len(in_new_arm), "explore": 6000 - len(in_new_arm)}
        assert not report["sample_ratio"]["mismatch"]


def test_demo_ends_on_budget_and_leaves_no_process(tmp_path):
    command = [*COUPONRY, "demo", "--json"]
    demo = subprocess.Popen(command, stdout=subprocess.PIPE, cwd=tmp_path, start_new_session=True)
    day = json.loads(demo.communicate(timeout=200)[0])
    assert day["average_price"] == pytest.approx(day["min_average_price"], rel=0.01)
    assert day["retraining"]["action"] == "deployed"
    assert day["share_of_attainable_gain"] > max(day["first_day"]["share_of_attainable_gain"], 0.5)
    assert not list(tmp_path.iterdir())
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)


def test_controller_that_cannot_restart_does_not_take_the_engine_down(tmp_path, ladder_model):
    model = shutil.copytree(ladder_model, tmp_path / "model")
    with Stack(tmp_path, city_table(model)) as stack:
        serve = stack.controller
        serve.kind = "serve"
        serve.start()
        wait_until(lambda: stack.client.allocate("town", "c", {}))
        moved = model.rename(tmp_path / "moved")
        os.kill(serve.events("process started")[0]["pid"], signal.SIGKILL)
        wait_until(lambda: 2 in [event["exit"] for event in serve.events("process died")])
        moved.rename(model)
        assert stack.client.allocate("town", "c", {}).reason == "allocated"
        stack.wait_for_workers(1)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_serve_runs_trial_days_and_takes_its_children_along(tmp_path, ladder_model, stop):
    with Stack(tmp_path, city_table(ladder_model)) as stack:
        stack.controller.kind = "serve"
        stack.controller.start("--day-seconds", 3)
        offer = wait_until(lambda: stack.client.allocate("town", "c", {}))
        day = stack.city()["day"]
        wait_until(lambda: stack.city()["day"] != day)
        assert stack.client.report_purchase("late", offer.token).status == "recorded"
        assert stack.city()["purchases"] == 0

        children = psutil.Process(stack.controller.process.pid).children()
        stack.controller.process.send_signal(stop)
        assert len(children) == 2
        wait_until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
        with pytest.raises(CallError):
            stack.admin.status()
