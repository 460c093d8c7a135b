"""What a change to a city warns of, and what it refuses."""

import logging

import pytest

from couponry import Bundle
from couponry.config import Config
from couponry.errors import InputError
from couponry_controller.cities.catalog import Catalog
from tests.controller.leading import COUPONS, MENU, RANDOM, apply, change, take_over, upload
from tests.support.shop import shop_bundle


@pytest.fixture
def store(tmp_path):
    """SQLite alone, since nothing here depends on the kind of database."""
    return str(tmp_path / "ledger.db")


SPRING = {"none": {}, "spring": {"percent_off": 5}}


@pytest.mark.parametrize(
    ("update", "expected"),
    [
        ({"coupons": SPRING}, ["these stay live: 'ten', 'letter'"]),
        (
            {"coupons": COUPONS | {"letter": {"amount_off": 2}}},
            ["these terms stay: letter.send_cost"],
        ),
        ({"coupons": {"none": None}}, ["costs money", "baseline was 'none', and is now 'ten'"]),
        ({"coupons": {"none": {"send_cost": 1}}}, ["costs money", "terms of the baseline"]),
        ({"coupons": {"ten": {"percent_off": 0.1}}}, ["write percent_off = 10"]),
        ({"currency": "JPY"}, ["was EUR, and is now JPY"]),
        ({"currency": None}, ["was EUR, and is now unset"]),
        ({"currency": "eur"}, []),
        ({"coupons": {"ten": {"percent_off": 12}, "letter": {"send_cost": 1}}}, []),
        ({"coupons": {"spring": {"percent_off": 5}}}, []),
    ],
)
def test_change_and_its_retry_warn_of_exactly_what_is_doubtful(database, update, expected):
    leader = take_over(database, town=MENU | {"currency": "EUR"})
    for _ in range(2):
        warnings = apply(leader, update=update, request_id="once").warnings
        assert len(warnings) == len(expected), warnings
        assert all(part in warning for part, warning in zip(expected, warnings, strict=True))


def test_replacing_a_table_keeps_nothing_of_the_old_one(database):
    leader = take_over(database, town=MENU)
    update = {"coupons": SPRING, "arms": {"new": {"strategy": "random"}}}
    applied = apply(leader, update=update, replace=list(update), coupon_order=list(SPRING))
    assert (applied.settings, applied.warnings) == (update, [])
    with pytest.raises(InputError, match="nothing to replace 'coupons' with"):
        apply(leader, update={"paused": True}, replace=["coupons"])


def test_deploy_and_rollback_say_how_the_menu_changed(database, ladder_model):
    [ladder], shop = upload(database, ladder_model), shop_bundle()
    leader = take_over(database, town={"model": ladder, "max_discount_rate": 0.1})
    version = Catalog(database).upload(shop.to_bytes())
    deployed = " ".join(apply(leader, deploy={"model_version": version}).warnings)
    assert f"is now [{shop.menu}]" in deployed and "the baseline was '16'" in deployed
    assert "a call that gives no basket will fail" in deployed
    assert f"was [{shop.menu}]" in " ".join(apply(leader, roll_back={}).warnings)


def test_config_file_is_questioned_at_start_up(database, caplog):
    take_over(database, town=MENU)
    costly_first = MENU | {"coupons": dict(reversed(COUPONS.items()))}
    with caplog.at_level(logging.WARNING):
        take_over(
            database, **Catalog(database).read_file_cities(Config(cities={"town": costly_first}))
        )
    standing, changed = (record.cause for record in caplog.records)
    assert "Should 'none' come first?" in standing and "is now 'letter'" in changed


def test_bundle_whose_terms_are_not_whole_coins_is_refused(database, ladder_model):
    bundle = Bundle.read(ladder_model)
    manifest = bundle.manifest.model_copy(update={"ladder": [8, 10.5, 12, 14, 16]})
    version = Catalog(database).upload(Bundle(manifest, {}).with_files(bundle.files).to_bytes())
    leader = take_over(database, town={"model": version, "max_daily_spend": 9, "currency": "EUR"})
    with pytest.raises(InputError, match=r"'10\.5' has amount_off = 5\.5, .* in JPY"):
        change(leader, update={"currency": "JPY"})


def test_change_that_engines_could_not_be_sent_is_refused_and_a_pause_is_not(database):
    large = RANDOM | {"salt": "x" * 1_000_000}  # four fit in a snapshot of 4 MiB, and five do not
    leader = take_over(database, **dict.fromkeys("abcd", large))
    with pytest.raises(InputError, match="engines accept 4,194,304"):
        change(leader, add=large)
    with pytest.raises(InputError, match="over the limit of 1 MiB"):
        change(leader, "a", update={"salt": "x" * 1_100_000})
    assert leader.store.history("town") == []
    leader = take_over(database, a=RANDOM | {"salt": "x" * 1_100_000})
    assert change(leader, "a", update={"paused": True}).setup.config.paused


@pytest.mark.parametrize(
    ("share", "shrunk_to", "remedy"),
    [
        (0.8, "2%", "arms.h.share=0.1 arms.new.share=0.8 arms.r.share=0.1"),
        (1, "0%", "arms.h.share=0.1 arms.new.share=0.9 arms.r.share=0"),
    ],
)
def test_deploy_that_shrinks_the_holdout_says_how_to_keep_it(
    database, ladder_model, share, shrunk_to, remedy
):
    [version] = upload(database, ladder_model)
    arms = {"r": {"strategy": "random", "share": 0.9}, "h": {"strategy": "holdout", "share": 0.1}}
    leader = take_over(database, town={"model": version, "min_average_price": 13, "arms": arms})
    deploy = {"model_version": version, "arm": "new", "share": share}
    [warning] = apply(leader, deploy=deploy).warnings
    assert f"from 10% to {shrunk_to} " in warning and warning.endswith(f"city set town {remedy}")
    assert apply(leader, deploy=deploy).warnings == []
