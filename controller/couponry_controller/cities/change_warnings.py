"""Warnings about a change that is valid, but may not be what the operator meant. No I/O."""

import shlex
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from couponry.config import CityConfig
from couponry.customers.history import HISTORY_FEATURES
from couponry.errors import suggestion
from couponry.formats.schema import Schema
from couponry.limits import MAX_MESSAGE_BYTES
from couponry_controller.cities.setup import Setup

_BYTES_PER_TEXT = 4  # what protobuf adds to each name or category, roughly


def setup_warnings(setup: Setup) -> Iterator[str]:
    """Yield the warnings about a city's menu and features, however they came to be set."""
    yield from setup.menu.warnings
    yield from _menu_warnings(setup)
    yield from history_warnings(setup.config, (each.schema for each in setup.bundles.values()))
    for name, limit in setup.config.named_limits.items():
        for coupon in limit.coupons:
            if setup.menu.find(coupon) is None:
                yield (
                    f"the limit {name!r} names the coupon {coupon!r}, which is not on the menu, so "
                    f"only its past uses count{suggestion(coupon, setup.menu.names)}"
                )
    features = setup.lineage.current.features
    texts = (text for feature in features for text in (feature.name, *feature.vocabulary))
    if (size := sum(len(text.encode()) + _BYTES_PER_TEXT for text in texts)) > MAX_MESSAGE_BYTES:
        yield (
            f"the names of its features and categories take {size / 2**20:.1f} MiB, so "
            "DescribeCity fails for a client that keeps gRPC's default limit of 4 MiB"
        )


def _menu_warnings(setup: Setup) -> Iterator[str]:
    """Yield how the city's menu differs from those of its bundles."""
    arms = setup.config.arms.values()
    explores = any(arm.share and arm.strategy in ("adaptive", "random") for arm in arms)
    for version, mapping in setup.mappings.items():
        if mapping.new:
            yield f"bundle {version} does not know {', '.join(map(repr, mapping.new))}: " + (
                "adaptive and random arms explore until couponry retrain deploys a model that does"
                if explores
                else 'no arm will explore that, unless one gets the strategy "adaptive"'
            )
        if mapping.retired:
            yield (
                f"bundle {version} has {', '.join(map(repr, mapping.retired))}, which the city's "
                "menu lacks, so no customer gets that"
            )


def history_warnings(config: CityConfig, schemas: Iterable[Schema]) -> Iterator[str]:
    """Warn if bundles with these schemas use history features that engines will not fill in.

    A city that declares such a feature under `features` has its backends send it.
    """
    modelled = {name for schema in schemas for name in schema.feature_indexes}
    lacking = [name for name in HISTORY_FEATURES if name in modelled - config.features.keys()]
    if lacking and not config.history:
        yield (
            f"its bundle uses {', '.join(lacking)}, which will be missing unless backends send "
            "them: set history = true"
        )


def market_warnings(name: str, cities: Mapping[str, CityConfig]) -> Iterator[str]:
    """Yield how the city `name` differs from those of `cities` that share its market."""
    own = cities[name]
    market = own.market or name
    for other_name, other in cities.items():
        if other_name == name or (other.market or other_name) != market:
            continue
        beside = f"but {other_name!r}, in the same market {market!r}, has"
        if own.currency != other.currency:
            yield (
                f"its currency is {own.currency or 'unset'}, {beside} {other.currency or 'none'}: "
                "history_gross adds their orders up without converting them"
            )
        shares = f"{100 * own.holdout_share:g}%", f"{100 * other.holdout_share:g}%"
        if shares[0] != shares[1]:
            yield (
                f"it holds out {shares[0]} of customers, {beside} a holdout of {shares[1]}: some "
                "who are held out in one city get coupons in the other"
            )
        if own.salt != other.salt and own.holdout_share and other.holdout_share:
            yield (
                f"its salt is {own.salt!r}, {beside} {other.salt!r}: they hold out different "
                "customers"
            )


def redealt_warnings(
    before: Mapping[str, CityConfig], after: Mapping[str, CityConfig]
) -> Iterator[str]:
    """Yield a warning for each city whose holdout a change of `market` deals afresh.

    That can be a city whose own settings are as they were: once `mail` has `market = "oslo"`, the
    city `oslo` holds out that market's customers too.
    """

    def shared_market(name: str, cities: Mapping[str, CityConfig]) -> str | None:
        is_named = any(city.market == name for city in cities.values())
        return cities[name].market or (name if is_named else None)

    for name in sorted(before.keys() & after.keys()):
        has_holdout = before[name].holdout_share and after[name].holdout_share
        if has_holdout and shared_market(name, before) != shared_market(name, after):
            yield (
                f"the change of market deals the customers of {name!r} into the holdout afresh, so "
                "do not compare arms over a period that spans today"
            )


def change_warnings(old: Setup, new: Setup) -> Iterator[str]:
    """Yield the warnings about going from one set of settings to another."""
    before, after = old.menu.coupons[old.menu.baseline], new.menu.coupons[new.menu.baseline]
    if before != after:
        change = (
            f"the terms of the baseline {after.name!r} have changed"
            if before.name == after.name
            else f"the baseline was {before.name!r}, and is now {after.name!r}"
        )
        yield f"{change}: everyone gets it in a pause, past a cap and in a holdout"
    if new.bundles.keys() != old.bundles.keys() and new.menu != old.menu:
        if new.menu.names != old.menu.names:
            yield f"the menu was [{old.menu}], and is now [{new.menu}]"
        else:
            yield f"the menu [{new.menu}] keeps its names, but has other terms than before"
    if new.menu.form == "basket" and old.menu.form != "basket":
        yield "the menu now depends on the basket, so a call that gives no basket will fail"
    markets = [setup.config.market or setup.name for setup in (old, new)]
    if markets[0] != markets[1] and any(limit.max_offers for limit in new.config.limits):
        yield "the market has changed, so the counts of max_offers so far are left behind"
    if old.config.currency not in (None, new.config.currency):
        yield (
            f"the currency was {old.config.currency}, and is now {new.config.currency or 'unset'}. "
            "Nothing is converted: budgets, terms, open offers and the totals so far keep their "
            "numbers. For another market, add another city"
        )


def holdout_warnings(city: str, old: CityConfig, new: CityConfig, arm: str) -> Iterator[str]:
    """Warn if a deploy to `arm` took customers from the holdout, and say how to give them back.

    The command in the warning restores the holdout, keeps the share of `arm` if there is room for
    it, and scales the other arms to the rest. So after a deploy of 0.8 beside arms of 0.9 and a
    holdout of 0.1, it gives 0.8, 0.1 and 0.1.
    """
    held = {
        name: old.arms[name].share
        for name, own in new.arms.items()
        if own.strategy == "holdout" and name != arm and name in old.arms
    }
    before, after = sum(held.values()), sum(new.arms[name].share for name in held)
    if round(after - before, 6) >= 0:
        return
    others = {name: own.share for name, own in new.arms.items() if name not in (*held, arm)}
    room, total = max(1 - before, 0), sum(others.values())
    kept = min(new.arms[arm].share, room) if total else room
    scale = (room - kept) / (total or 1)
    shares = {arm: kept, **held, **{name: share * scale for name, share in others.items()}}
    settings = [
        f'arms."{name}".share={share:.9g}' if "." in name else f"arms.{name}.share={share:.9g}"
        for name, share in sorted(shares.items())
    ]
    yield (
        f"the holdout has shrunk from {100 * before:.3g}% to {100 * after:.3g}% of customers, so "
        f"it will take longer to tell whether coupons pay. To keep it at {100 * before:.3g}%, run: "
        f"{shlex.join(['couponry', 'city', 'set', city, *settings])}"
    )


def merge_warnings(old: Mapping[str, Any], given: Mapping[str, Any]) -> Iterator[str]:
    """Yield what is left of the `old` coupons, if those `given` look like a whole new menu.

    They do if there are at least two, and they include the baseline or a new coupon. So
    `{none = {}, spring = {percent_off = 5}}` does, and `{winter = {percent_off = 30}}` does not.
    """
    named = {name: terms for name, terms in given.items() if isinstance(terms, Mapping)}
    if not old or len(named) < 2 or (next(iter(old)) not in named and named.keys() <= old.keys()):
        return
    merged = "the coupons were merged into the menu"
    remedy = "to replace the whole menu, use --replace coupons or --menu FILE"
    if coupons := [repr(name) for name in old if name not in given]:
        yield f"{merged}, so these stay live: {', '.join(coupons)}; {remedy}"
    terms = [f"{n}.{term}" for n in named for term in old.get(n, ()) if term not in named[n]]
    if terms:
        yield f"{merged}, so these terms stay: {', '.join(terms)}; {remedy}"
