"""What holds for every command."""

import signal
import subprocess
import sys

import pytest
import typer

from couponry.config import load_config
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


def test_ctrl_c_is_clean(tmp_path):
    with subprocess.Popen(
        [*COUPONRY, "demo"], stderr=subprocess.PIPE, text=True, cwd=tmp_path
    ) as demo:
        assert "Training" in demo.stderr.readline()
        demo.send_signal(signal.SIGINT)
        assert "Traceback" not in demo.communicate(timeout=60)[1]
    assert demo.returncode == 130


def test_init_quotes_what_it_is_given_and_overwrites_nothing(tmp_path, town_model):
    file = tmp_path / "etc" / "c.toml"
    couponry("init", "--city", "são paulo", "--model", town_model, "--config", file)
    city = load_config(file).cities["são paulo"]
    assert city.min_average_price == 12 and town_model.samefile(city.model)
    assert "already exists" in couponry("init", "--config", file, code=2).stderr


def test_missing_config_says_how_to_get_one(tmp_path):
    assert "couponry init" in couponry("serve", cwd=tmp_path, code=2).stderr
