"""What `couponry city show` prints for a person."""

from couponry.config import CityConfig
from couponry_cli.city_text import print_changes, print_settings


def lines(capsys):
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_settings_are_tables_without_unset_terms_but_with_a_bound_of_zero(capsys):
    config = CityConfig.model_validate(
        {
            "coupons": {"none": {}, "ten": {"percent_off": 10, "max_discount": 8}},
            "arms": {"by hand": {"strategy": "manual", "coupons": {"all": "ten"}}},
            "segments": [{"name": "all", "when": {"visits": {"at_least": 0}}}],
            "limits": [{"max_uses": 1, "coupons": ["ten"]}],
        }
    )
    print_settings(config.model_dump(mode="json"))
    assert set(lines(capsys)) >= {
        "offer_minutes 30",
        "paused false",
        "max_daily_spend -",
        "by hand 100% manual coupons.all=ten",
        "none (baseline) -",
        "ten max_discount=8 percent_off=10",
        "limit 1 coupons=ten max_uses=1",
        "all when.visits.at_least=0",
    }


def test_change_lists_only_the_values_that_differ(capsys):
    before = {"arms": {"a": {"share": 1.0, "strategy": "random"}}, "paused": True}
    after = {"arms": {"a": {"share": 0.9, "strategy": "random"}, "v1.2": {"share": 0.1}}}
    heading = {"time": "2026-03-01T09:30:00+00:00", "kind": "update", "author": "ann", "note": "x"}
    print_changes([heading | {"before": before, "after": after | {"paused": None}}])
    assert lines(capsys)[1:] == [
        "2026-03-01 09:30:00 UTC, update by ann: x",
        'arms."v1.2".share = 0.1',
        "arms.a.share = 0.9 (was 1)",
        "paused is unset (was true)",
    ]
