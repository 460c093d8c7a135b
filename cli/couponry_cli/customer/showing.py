"""Gathers all that is known of one customer, and prints it in plain words."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

from couponry.allocation.money import label
from couponry.config import CityConfig, Config
from couponry.config.toml_file import validate
from couponry.errors import InputError, Unavailable
from couponry.storage import Folder
from couponry_cli.customer.explaining import explain
from couponry_cli.customer.logs import LoggedOffer, latest_offers
from couponry_cli.customer.servers import find_servers
from couponry_cli.output import print_table
from couponry_controller.customer_requests.profile import profile_of
from couponry_controller.ledger import cities
from couponry_controller.ledger.database import Database

_ORDERS_PRINTED = 10


def look_up(
    config: Config,
    database: Database,
    roots: Sequence[Folder],
    city: str,
    customer_id: str,
    count: int,
    days: int,
) -> dict[str, Any]:
    """Return the object that `couponry customer show --json` prints."""
    servers = find_servers(config)
    found = profile_of(database, servers.store, city, customer_id, time.time(), servers.day_seconds)
    ids, logged = [found["customer_id"], *found["guest_ids"]], []
    try:
        if not roots:
            raise InputError("the config has none; name one with --decision-log")
        for name in found["cities"]:
            logged += latest_offers(roots, name, ids, count, days)
    except (InputError, Unavailable, OSError) as error:
        found["not_shown"].append(f"Offers are in the decision log: {error}")
    if servers.has_engines and roots:
        seconds = config.engine.decision_log_seconds
        found["not_shown"].append(f"Offers of the last {seconds:g} s may not be logged yet")
    logged.sort(key=lambda offer: -offer.row["offered_at"])
    offers = [explain(offer, _config_at(database, offer), found["orders"]) for offer in logged]
    counted = any(limit["offers"] for limit in found["limits"])
    return found | {
        "known": bool(found["orders"] or ids[1:] or found["open_offers"] or counted or offers),
        "arm": next((offer["arm"] for offer in offers if offer["city"] == city), None),
        "offers": offers,
        "days_searched": days,
    }


def _config_at(database: Database, offer: LoggedOffer) -> CityConfig | None:
    """Return the settings under which an offer was made, if the ledger has them."""
    changes = cities.changes_of(database, offer.city)
    earlier = [each.new for each in changes if each.new and each.made_at <= offer.row["offered_at"]]
    return validate(CityConfig, earlier[-1], offer.city) if earlier else None


def print_customer(found: Mapping[str, Any]) -> None:
    name, place = found["customer_id"], ", ".join(found["cities"])
    if found["known"]:
        print(f"Customer {name}, in {place}")
        if found["guest_ids"]:
            print(f"Linked ids: {', '.join(found['guest_ids'])}")
        if found["arm"]:
            print(f"Arm in {found['city']}, at their latest offer: {found['arm']}")
        _print_orders(found)
        _print_limits(found)
        for offer in found["offers"]:
            _print_offer(offer)
        if not found["offers"]:
            print(f"\nNo offer was found in the last {found['days_searched']} days of the log.")
    else:
        print(
            f"Customer {name} is unknown in {place}: no order or link has this id, and no offer "
            f"was found in the last {found['days_searched']} days of the log."
        )
    if found["not_shown"]:
        print("\nNot shown:", *(f"- {s.rstrip('.')}." for s in found["not_shown"]), sep="\n")


def _print_orders(found: Mapping[str, Any]) -> None:
    if not (orders := found["orders"]):
        print("\nThey have no orders yet.")
        return
    unused = "" if found["history"] else f", which {found['city']} does not add to requests"
    print(f"\nHistory{unused}: {_features_text(found['features'])}\n")
    print_table(
        ["order", "city", "placed", "status", "gross", "discount", "returned", "coupon"],
        (
            [
                order["id"],
                order["city"],
                _minute(order["ordered_at"]),
                order["status"] + ", imported" * order["imported"],
                *(label(order[key]) for key in ("gross", "discount", "refunded_gross")),
                order["coupon"] or "-",
            ]
            for order in orders[-_ORDERS_PRINTED:]
        ),
    )
    if len(orders) > _ORDERS_PRINTED:
        print(f"Those are the latest of {len(orders):,} orders. --json lists all.")


def _print_limits(found: Mapping[str, Any]) -> None:
    if found["limits"]:
        print()
        rows = ([limit["name"], limit["rule"], _standing(limit)] for limit in found["limits"])
        print_table(["limit", "rule", "standing"], rows)
    for offer in found["open_offers"] or ():
        print(
            f"\nThey have an open offer of {offer['coupon'] or 'a coupon from another menu'} until "
            f"{_minute(offer['expires_at'])}, and get no other limited coupon meanwhile."
        )


def _standing(limit: Mapping[str, Any]) -> str:
    facts = [
        f"{'?' if limit[noun] is None else limit[noun]} of {most} {noun}"
        for noun in ("uses", "offers")
        if (most := limit[f"max_{noun}"])
    ]
    facts += [f"{name} does not match" for name in limit["unmet_features"]]
    facts += [f"depends on the request's {name}" for name in limit["depends_on"]]
    verdict = {True: "allowed", False: "held back", None: "not known"}[limit["allows"]]
    return f"{verdict}: {', '.join(facts)}" if facts else verdict


def _print_offer(offer: Mapping[str, Any]) -> None:
    basket = "" if offer["basket"] is None else f" on a basket of {label(offer['basket'])}"
    lam = f", at λ = {offer['lambda']:.4g}" if offer["choice"] in ("best", "exploring") else ""
    print(
        f"\n{_minute(offer['offered_at'])}: {offer['city']} offered {offer['coupon']}{basket}, "
        f"in the arm {offer['arm']}{lam}.\n{offer['why']}"
    )
    if offer["orders"]:
        print(f"It led to the order {', '.join(offer['orders'])}.")
    if offer["features"]:
        print(f"Features: {_features_text(offer['features'])}")
    forms = {
        "conversion": ("would buy", ".1%"),
        "value": (f"expected {offer['objective'] or 'revenue'}", ",.2f"),
        "cost": ("expected cost", ",.2f"),
        "later_value": ("later value", "z,.2f"),
        "probability": ("probability", ".0%"),
    }
    coupons = offer["coupons"]
    keys = [key for key in forms if all(coupon[key] is not None for coupon in coupons)]
    print_table(
        ["  coupon", *(forms[key][0] for key in keys), "ruled out by"],
        (
            [
                f"{'*' if coupon['name'] == offer['coupon'] else ' '} {coupon['name']}",
                *(format(coupon[key], forms[key][1]) for key in keys),
                " and ".join(coupon["ruled_out_by"]) or "-",
            ]
            for coupon in coupons
        ),
    )


def _features_text(features: Mapping[str, Any]) -> str:
    def text(value: str | float | None) -> str:
        if isinstance(value, str):
            return repr(value)
        return "missing" if value is None or math.isnan(value) else label(round(value, 2))

    return ", ".join(f"{name} {text(value)}" for name, value in features.items())


def _minute(iso_time: str) -> str:
    return f"{iso_time[:16].replace('T', ' ')} UTC"
