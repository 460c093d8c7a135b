"""The demo's shop. The tutorial's test takes the same shop through retraining to a verdict.

`tests/system/test_loop.py` has the ladder.
"""

import csv
import html
import json
import os
import signal
import subprocess
from contextlib import closing, suppress
from pathlib import Path
from urllib.request import urlopen

import pytest

from couponry import Client
from couponry.config import load_config
from couponry.errors import InputError
from couponry_cli.demo.past_weeks import play_past_weeks
from couponry_controller.ledger.migrations import migrate
from couponry_controller.ledger.stores import connect
from couponry_evaluation.live.experiment import experiment
from couponry_evaluation.live.owner import for_owner
from couponry_evaluation.simulation import load_scenario
from couponry_export.offers import Selection
from tests.support.stack import COUPONRY

SMALL = load_scenario("demo-shop", customers=300, days=2)


def test_the_shop_left_open_is_a_real_city_with_the_weeks_as_its_past():
    command = [*COUPONRY, "demo", "--weeks", "1", "--keep-open", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as demo:
        try:
            result = json.loads(demo.stdout.readline())
            config = load_config(Path(result["config"]))
            own_result = for_owner(experiment(config, Selection("simulated")))
            page = urlopen(result["page"]).read().decode()
            table = urlopen(result["page"].replace("/?", "/spend.csv?city=simulated&")).read()
            with pytest.raises(InputError, match="stop the servers"):
                play_past_weeks(SMALL, 0, Path(result["config"]).parent)
            with Client(config.engine.listen, config.controller.listen, timeout=30) as client:
                offers = [
                    client.allocate("simulated", str(n), {"from_ad": 1}, basket=50)
                    for n in range(20)
                ]
            demo.send_signal(signal.SIGINT)
            assert demo.wait(60) == 130
            with pytest.raises(ProcessLookupError):
                os.killpg(demo.pid, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(demo.pid, signal.SIGKILL)
    assert not Path(result["config"]).parent.exists()

    weeks, owner = result["weeks"], result["owner"]
    assert owner["extra"] == pytest.approx(own_result["extra"], rel=0.01)
    assert owner["extra"]["low"] < result["true_gain"] < owner["extra"]["high"]
    assert owner["sentence"] in html.unescape(page)
    assert {offer.arm for offer in offers} == {"main", "holdout"}

    rows = list(csv.DictReader(table.decode("utf-8-sig").splitlines()))
    assert sorted({row["day"] for row in rows}) == owner["days"]
    spend, budget = (sum(float(row[key] or 0) for row in rows) for key in ("spend", "budget"))
    assert spend == pytest.approx(sum(week["spend"] for week in weeks))
    assert spend == pytest.approx(budget, rel=0.15)


def test_synthetic_weeks_go_only_into_the_simulated_city_and_only_once(tmp_path):
    with closing(connect(str(tmp_path / "ledger.db"))) as database:
        migrate(database)
    with pytest.raises(InputError, match="no city 'simulated'"):
        play_past_weeks(SMALL, 0, tmp_path)
    with pytest.raises(InputError, match="no feature 'age'"):
        play_past_weeks(
            SMALL, 0, tmp_path, SMALL.city().model_copy(update={"features": {"age": "numeric"}})
        )
    play_past_weeks(SMALL, 0, tmp_path, SMALL.city())
    with pytest.raises(InputError, match="has had its weeks"):
        play_past_weeks(SMALL, 0, tmp_path)


def test_flags_of_the_shop_and_of_the_ladder_do_not_mix():
    command = [*COUPONRY, "demo", "--keep-open", "--day-seconds", "8"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "play the ladder" in done.stderr
