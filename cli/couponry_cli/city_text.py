"""How `couponry city show` prints a city's settings and their history for a person to read.

Settings arrive as plain JSON values. Their keys are printed as `couponry city set` takes them.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from couponry_cli.output import print_table

_OWN_TABLE = ("arms", "coupons", "limits", "segments")


def print_settings(settings: Mapping[str, Any]) -> None:
    """Print the single settings, and then a table each for arms, coupons, limits and segments."""
    singles = {key: value for key, value in settings.items() if key not in _OWN_TABLE}
    print_table(["key", "value"], ([key, _text(value)] for key, value in singles.items()))
    arms = [
        [name, f"{100 * arm['share']:.4g}%", arm["strategy"], _inline(arm, "share", "strategy")]
        for name, arm in sorted(settings["arms"].items())
    ]
    coupons = [
        [name, _inline({term: value for term, value in terms.items() if value})]
        for name, terms in settings.get("coupons", {}).items()
    ]
    if coupons:
        coupons[0][0] += " (baseline)"
    limits, segments = (
        [[name, _inline(entry)] for name, entry in _by_name(settings.get(key, [])).items()]
        for key in ("limits", "segments")
    )
    for header, rows in [
        (["arm", "share", "strategy", "settings"], arms),
        (["coupon", "terms"], coupons),
        (["limit", "rule"], limits),
        (["segment", "rule"], segments),
    ]:
        if rows:
            print()
            print_table(header, rows)


def print_changes(changes: Sequence[Mapping[str, Any]]) -> None:
    """Print a heading for each change, and under it a line for each value that it changed."""
    for change in changes:
        made_at = datetime.fromisoformat(change["time"])
        note = f": {change['note']}" if change["note"] else ""
        print(f"\n{made_at:%Y-%m-%d %H:%M:%S} UTC, {change['kind']} by {change['author']}{note}")
        for key in sorted(change["after"]):
            for line in _differences(key, change["before"].get(key), change["after"][key]):
                print(f"  {line}")


def _differences(key: str, before: Any, after: Any) -> list[str]:
    old, new = dict(_leaves({key: before})), dict(_leaves({key: after}))
    lines = []
    for path in sorted(old.keys() | new.keys()):
        if path not in old:
            lines.append(f"{path} = {_text(new[path], '{}')}")
        elif path not in new:
            lines.append(f"{path} is unset (was {_text(old[path], '{}')})")
        elif old[path] != new[path]:
            lines.append(f"{path} = {_text(new[path], '{}')} (was {_text(old[path], '{}')})")
    # The order of coupons, limits and segments counts, but no value shows it.
    return lines or [f"{key} has the same values, in another order or form"]


def _leaves(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value that is set with its dotted key, such as `arms.main.share`."""
    for key, value in sorted(table.items()):
        path = prefix + (f'"{key}"' if "." in key else key)
        if isinstance(value, list) and value and isinstance(value[0], Mapping):
            yield from _leaves(_by_name(value), f"{path}.")
        elif isinstance(value, Mapping) and value:
            yield from _leaves(value, f"{path}.")
        elif value is not None:
            yield path, value


def _by_name(entries: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Turn a list of limits or segments into a table. Only a limit can lack a name."""
    return {
        entry.get("name") or f"limit {number}": {k: v for k, v in entry.items() if k != "name"}
        for number, entry in enumerate(entries, 1)
    }


def _inline(table: Mapping[str, Any], *left_out: str) -> str:
    """Write a table on one line, such as `max_discount=8 percent_off=10`."""
    pairs = (
        f"{path}={_text(value)}"
        for path, value in _leaves(table)
        if path not in left_out and value not in ("", [], {})
    )
    return " ".join(pairs) or "-"


def _text(value: Any, empty: str = "-") -> str:
    if value in (None, "", [], {}):
        return '""' if value == "" else empty
    if isinstance(value, Mapping):
        return _inline(value)
    if isinstance(value, list):
        return ",".join(map(_text, value))
    # A protobuf Struct makes every number a float, so 7.0 is printed as 7.
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")
