from datetime import time

import pytest

from couponry.config import load_config
from couponry.errors import InputError

CONFIG = """# café
[cities."杭州"]
model = 'models\\monthly'
min_average_price = 13.0
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "c.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    config = load(tmp_path, CONFIG.replace("\n", "\r\n"), encoding)
    assert config.cities["杭州"].model == str(tmp_path / "models" / "monthly")
    assert config.controller.store == str(tmp_path / "state" / "ledger.db")
    assert config.controllers == ["127.0.0.1:50052"]


def test_legacy_code_page_is_fine_in_a_comment_but_not_guessed_in_a_name(tmp_path):
    assert list(load(tmp_path, CONFIG.replace("杭州", "lima"), "cp1252").cities) == ["lima"]
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load(tmp_path, CONFIG.replace("杭州", "köln"), "cp1252")


def test_emptied_file_is_refused_since_it_would_remove_every_city(tmp_path):
    with pytest.raises(InputError, match="has no settings"):
        load(tmp_path, "# nothing\n")


@pytest.mark.parametrize("written", ['"04:30"', '"4:30"', "04:30:00"])
def test_start_of_day_is_a_local_time(tmp_path, written):
    config = load(tmp_path, f"{CONFIG}day_starts_at = {written}")
    assert config.cities["杭州"].day_starts_at == time(4, 30)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("timezon = 'UTC'", "cities.杭州: unknown key 'timezon'; did you mean 'timezone'"),
        ("timezone = 'Asia/Shangai'", "did you mean 'Asia/Shanghai'"),
        ("timezone = 'Lima'", "did you mean 'America/Lima'"),
        ("[city.lima]", "did you mean 'cities'"),
        ("salt =\u00a0'a'", "non-breaking spaces"),
        ("[controler]", "did you mean 'controller'"),
        ("day_starts_at = 6", "write a local time"),
        ("max_daily_spend = nan", "max_daily_spend: Input should be a finite number"),
        ("starts = 2026-03-01T10:00:00", "write a date"),
        ("ends = '2026-02-30'", "ends: day .* range"),
        ("max_total_spend = 9\nstarts = 2026-03-01\nends = 2062-03-01", "at most 731 days"),
        ("margin = 0.3", "needs the profit objective"),
        ("ladder = [1, 2]\ncoupons = {a = {}, b = {}}", "a ladder or coupons, not both"),
        ("coupons = {a = {}, b = {percent_off = 150}}", "coupon 'b': percent_off"),
        ("currency = 'EURO'", "unknown currency 'EURO'; did you mean 'EUR'"),
        ("currency = 'JPY'\nladder = [8, 16.5]", "list price is 16.5, .* smallest coin is 1$"),
        ("currency = 'EUR'\ncoupons = {a = {}, b = {amount_off = 4.995}}", "4.995, .* is 0.01$"),
        ("list_price = 5", "go with coupons"),
        ("arms.a.max_exploration_cost = 0.01", "only an adaptive arm"),
        ("arms.a = {strategy = 'manual', coupons = {new = 'ten'}}", "unknown segment 'new'"),
        ("pacer = 'pi'", "'forecast', 'pid' or 'fixed'"),
        ("arms.a.share = 0.5", "shares add up to 0.5"),
        ("arms.a = {strategy = 'manual', prices = {new = 8}}", "unknown segment 'new'"),
        ("[cities.'../x']\nmodel = 'm'", "not a valid name"),
        ("[cities.b]\nmodel = 'm'", "give a budget"),
        ("[engine]\nlisten = '50051'", "written host:port"),
        ("[controller]\ndecision_retention_days = 9", r"belongs under \[engine\]"),
        ("[engine]\ntimezone = 'UTC'", r"belongs under \[cities.NAME\]"),
        ("[engine]\nworkers = 0", "engine.workers"),
        ("[controller]\nretention_days = 5", "a retry could count twice"),
        ('salt = "C:\\Users\\x"', "single quotes"),
    ],
)
def test_mistake_is_named(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, CONFIG + lines)


def test_city_with_no_model_is_told_how_to_start_without_one(tmp_path):
    with pytest.raises(InputError, match=r'arms\.main\.strategy to "adaptive"'):
        load(tmp_path, "[cities.lima]\nladder = [8, 16]\nmin_average_price = 12\n")
