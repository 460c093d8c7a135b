"""A leader on a real ledger, with no network."""

import asyncio
import time
from contextlib import closing
from dataclasses import replace

import pytest

from couponry import Bundle
from couponry.config import ControllerConfig
from couponry.errors import InputError, Unavailable
from couponry.v1 import sync_pb2
from couponry.v1.admin_pb2 import ChangeCityRequest
from couponry.v1.engine_pb2 import REASON_CAP_REACHED
from couponry_controller.catalog import Catalog
from couponry_controller.leader import Leader
from couponry_controller.ledger import sales, ticks
from couponry_controller.ledger.lease import Lease
from couponry_controller.ledger.migrations import migrate
from couponry_controller.ledger.stores import connect
from tests.support.claims import ladder_claims

RANDOM = {"ladder": [8, 16], "arms": {"r": {"strategy": "random"}}}


@pytest.fixture
def database(tmp_path):
    with closing(connect(str(tmp_path / "ledger.db"))) as database:
        migrate(database)
        yield database


def take_over(database, **in_file):
    settings = ControllerConfig(tick_seconds=0.05)
    leader = Leader("me", Lease.acquire(database, "me"), Catalog(database), settings)
    asyncio.run(leader.take_over(in_file, None))
    return leader


def change(leader, city="town", **fields):
    request = ChangeCityRequest(city=city, **fields)
    asyncio.run((leader.remove if "remove" in fields else leader.change)(request))
    return leader.cities.get(city)


def test_cap_stop_reaches_engines_even_when_the_tick_cannot_be_stored(database, monkeypatch):
    leader = take_over(database, town=RANDOM | {"max_daily_spend": 5})
    offer = ladder_claims(1, 8 * 10**6, 16 * 10**6, day=leader.cities["town"].day.number, arm="r")
    sales.record_purchases(database, [sales.Purchase("p", offer)], time.time(), 0)

    def full_disk(*_):
        raise Unavailable("the disk is full")

    async def run_until_published():
        running = asyncio.create_task(leader.run())
        message = await leader.hub.next_message(leader.hub.sequence)
        running.cancel()
        return message

    monkeypatch.setattr(ticks, "save", full_disk)
    assert asyncio.run(run_until_published()).snapshot.cities[0].mode == REASON_CAP_REACHED


def test_file_that_conflicts_with_a_deploy_keeps_the_pause_and_the_cap(database, town_model):
    leader = take_over(
        database, town=RANDOM | {"ladder": [8, 10, 12, 14, 16], "min_average_price": 12}
    )
    version = Catalog(database).upload(Bundle.read(town_model).to_bytes())
    change(leader, deploy={"model_version": version, "arm": "canary", "share": 0.5})
    change(leader, update={"paused": True, "max_daily_spend": 9})
    leader = take_over(database, town=RANDOM | {"min_average_price": 12})
    config = leader.cities["town"].setup.config
    assert (config.paused, config.max_daily_spend, list(config.arms)) == (True, 9, ["r"])
    assert leader.roster.history("town")[-1].note.endswith("did not fit the file: arms")


def test_city_moved_into_the_file_keeps_what_the_file_does_not_say(database):
    change(take_over(database), add=RANDOM | {"paused": True})
    assert take_over(database, town=RANDOM).cities["town"].setup.config.paused


@pytest.mark.parametrize(
    ("old", "new"), [("Etc/GMT+12", "Etc/GMT-14"), ("Etc/GMT-14", "Etc/GMT+12")]
)
def test_new_time_zone_neither_renews_nor_repeats_a_day(database, old, new):
    leader = take_over(database, town=RANDOM | {"timezone": old})
    today = leader.cities["town"].day
    offers = {"ladder_micros": [8 * 10**6, 16 * 10**6], "offers": [1, 1], "expected": [0, 0]}
    leader.observe(
        sync_pb2.TrafficReport(
            summaries=[{"city": "town", "arm": "r", "day": today.number, **offers}]
        )
    )
    assert change(leader, update={"timezone": new}).day == today
    city = take_over(database, town=RANDOM | {"timezone": old}).cities["town"]
    assert city.day == today
    after = city.day_at(today.end)
    assert after.number > today.number or replace(after, end=today.end) == today


def test_rollback_gets_past_a_deploy_that_was_undone_by_hand(database, town_model, next_model):
    first, second = (
        Catalog(database).upload(Bundle.read(m).to_bytes()) for m in (town_model, next_model)
    )
    leader = take_over(database, town={"model": first, "min_average_price": 13})
    change(leader, deploy={"model_version": second})
    change(leader, deploy={"model_version": first, "arm": "canary", "share": 0.1})
    change(leader, update={"arms": None})
    assert [change(leader, roll_back={}).setup.config.model for _ in range(2)] == [second, first]


def test_removing_a_city_frees_its_name_and_features(database):
    leader = take_over(database, town=RANDOM)
    change(leader, "lima", add=RANDOM | {"features": {"age": "categorical"}})
    assert change(leader, "lima", remove={}) is None
    lima = change(leader, "lima", add=RANDOM | {"features": {"age": "numeric"}})
    assert lima.setup.lineage.current.features[0].kind == "numeric"
    with pytest.raises(InputError, match="in the config file"):
        change(leader, remove={})


def test_cap_too_large_to_report_is_refused(database):
    with pytest.raises(InputError, match="max_daily_spend"):
        change(take_over(database, town=RANDOM), update={"max_daily_spend": 1e13})
