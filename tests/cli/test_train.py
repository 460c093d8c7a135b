import json
import re

import numpy as np
import pytest
import xgboost

from couponry.formats.bundle import Bundle
from couponry_cli.app import main
from couponry_evaluation.synthetic import SyntheticCity, SyntheticShop

LOG = SyntheticCity(features=6).log(1500, np.random.default_rng(0))


@pytest.fixture
def train(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    LOG.rename({"price": "offer", "purchased": "bought"}).write_csv("log.csv")

    def run(*flags):
        command = ["couponry", "train", "log.csv", "--price", "offer", "--purchased", "bought"]
        monkeypatch.setattr("sys.argv", [*command, "--out", "bundle", *flags])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_json_describes_the_bundle_that_was_written(train):
    code, out, _ = train(
        "--features", "x0,x1,x2", "--exclude", "x2", "--ladder", "9,12.5", "--json"
    )
    result, bundle = json.loads(out), Bundle.read("bundle")
    assert code == 0
    assert (result["rows"], result["ladder"], result["features"]) == (1500, [9, 12.5], ["x0", "x1"])
    assert result["model_version"] == bundle.version
    for key in "auc", "pcoc", "parity_max_error":
        assert result[key] == bundle.manifest.metrics[key]


def test_summary_goes_to_stdout_and_warnings_to_stderr(train):
    LOG.with_columns(offer="price", bought="purchased").drop("price").write_csv("log.csv")
    code, out, err = train("--family", "level")
    assert code == 0
    assert "1,500 rows" in out
    assert "PCOC by price" in out
    assert "warning: left out of the features: 'purchased', which looks like a leak" in err


def test_menu_is_trained_and_its_report_shows_who_responds(train, monkeypatch, capsys):
    SyntheticShop("none", 6).log(8000, np.random.default_rng(0)).write_csv("shop.csv")
    flags = "--offered offered --baseline none --send-cost 0.1 --family linear --out bundle"
    monkeypatch.setattr("sys.argv", ["couponry", "train", "shop.csv", *flags.split()])
    with pytest.raises(SystemExit, match="0"):
        main()
    out = capsys.readouterr().out
    assert [coupon.send_cost for coupon in Bundle.read("bundle").menu.coupons] == [0, 0.1, 0.1]
    assert re.search(r"^letter( +[\d.]+% / [\d.]+%){3}$", out, re.MULTILINE)
    assert re.search(r"^x1 +\d+% +responds more when it is higher$", out, re.MULTILINE)


def test_own_model_is_bundled(train):
    matrix = xgboost.DMatrix(LOG.drop("purchased").to_numpy(), LOG["purchased"].to_numpy())
    xgboost.train({"objective": "binary:logistic"}, matrix, 3).save_model("own.json")
    code, out, _ = train("--model", "own.json", "--json")
    assert (code, json.loads(out)["family"]) == (0, "XGBoost")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--ladder", "8;10"], "--ladder takes numbers"),
        (["--ladder", "8,20"], "outside the logged prices"),
        (["--ladder", "8"], "needs 2 to 64 prices"),
        (["--out", "log.csv"], "is a file"),
        (["--propensity", "chance"], "no column 'chance'"),
    ],
)
def test_mistake_exits_2_and_writes_nothing(train, tmp_path, flags, message):
    code, out, err = train(*flags)
    assert (code, out) == (2, "")
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]
