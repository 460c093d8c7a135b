"""What holds for every command."""

import signal
import subprocess
import sys

import pytest
import typer

from couponry import Bundle
from couponry.config import load_config
from couponry.config.menu_file import read_coupons
from couponry_cli.app import build
from tests.support.stack import COUPONRY, couponry, free_address


def commands(group):
    for command in group.commands.values():
        yield from commands(command) if hasattr(command, "commands") else [command]


COMMANDS = list(commands(typer.main.get_command(build())))


@pytest.mark.parametrize("command", COMMANDS, ids=lambda c: c.name)
def test_command_has_an_example_json_and_help_for_each_option(command):
    assert "Example: couponry " in command.help
    assert "--json" in [option.opts[0] for option in command.params]
    assert all(option.help for option in command.params)


@pytest.mark.parametrize(("arguments", "code"), [(["--help"], 0), (["status"], 1)])
def test_help_and_status_load_no_numerical_library(tmp_path, arguments, code):
    (tmp_path / "couponry.toml").write_text(f"controller.listen = '{free_address()}'")
    command = [sys.executable, "-X", "importtime", *COUPONRY[1:], *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == code and "typer" in loaded
    assert not loaded & {"numpy", "polars", "onnxruntime", "xgboost", "scipy", "matplotlib"}


@pytest.mark.parametrize(
    ("flags", "first_words"),
    [([], "A synthetic shop"), (["--json"], "Training on a synthetic log")],
)
def test_ctrl_c_is_clean_in_the_shop_and_in_the_ladder_that_json_plays(
    flags, first_words, tmp_path
):
    with subprocess.Popen(
        [*COUPONRY, "demo", *flags], stderr=subprocess.PIPE, text=True, cwd=tmp_path
    ) as demo:
        assert first_words in demo.stderr.readline()
        demo.send_signal(signal.SIGINT)
        assert "Traceback" not in demo.communicate(timeout=60)[1]
    assert demo.returncode == 130


def test_init_quotes_what_it_is_given_and_overwrites_nothing(tmp_path, ladder_model):
    file = tmp_path / "etc" / "c.toml"
    couponry("init", "--city", "são paulo", "--model", ladder_model, "--config", file)
    city = load_config(file).cities["são paulo"]
    assert city.min_average_price == 12 and ladder_model.samefile(city.model)
    assert (city.history, city.horizon_days, city.holdout_share) == (True, 28, 0.1)
    assert "already exists" in couponry("init", "--config", file, code=2).stderr


def test_init_can_leave_out_history_the_horizon_and_the_holdout(tmp_path):
    assert "such as 0.1" in couponry("init", "--holdout", 10, cwd=tmp_path, code=2).stderr
    couponry("init", "--no-history", "--horizon-days", 0, "--holdout", 0, cwd=tmp_path)
    city = load_config(tmp_path / "couponry.toml").cities["mycity"]
    assert (city.history, city.horizon_days, list(city.arms)) == (False, None, ["explore"])


def test_init_declares_the_features_that_it_is_given(tmp_path):
    arguments = "init", "--features"
    assert "numeric" in couponry(*arguments, "age=text", cwd=tmp_path, code=2).stderr
    couponry(*arguments, "age, home town=categorical", cwd=tmp_path)
    city = load_config(tmp_path / "couponry.toml").cities["mycity"]
    assert city.features == {"age": "numeric", "home town": "categorical"}


def test_missing_config_says_how_to_get_one(tmp_path):
    assert "couponry init" in couponry("serve", cwd=tmp_path, code=2).stderr


def test_init_writes_a_menu_and_a_currency_that_read_back(tmp_path):
    coupons = '[coupons.none]\n[coupons."é \\"5\\""]\namount_off = 4.5\n'
    (tmp_path / "menu.toml").write_text(f"{coupons}[coupons.post]\nfree_shipping = true\n")
    arguments = "init", "--menu", "menu.toml", "--currency"
    assert "cannot be paid in JPY" in couponry(*arguments, "JPY", cwd=tmp_path, code=2).stderr
    couponry(*arguments, "eur", cwd=tmp_path)
    city = load_config(tmp_path / "couponry.toml").cities["mycity"]
    assert (city.currency, city.menu.coupons) == ("EUR", read_coupons(tmp_path / "menu.toml"))


def test_init_repeats_a_bundles_warning_that_its_offers_were_not_random(tmp_path, ladder_model):
    bundle, warning = Bundle.read(ladder_model), "the offers were targeted"
    manifest = bundle.manifest.model_copy(update={"metrics": {"randomness_warnings": [warning]}})
    Bundle(manifest, {}).with_files(bundle.files).write(tmp_path / "model")
    assert warning in couponry("init", "--model", "model", cwd=tmp_path).stderr
