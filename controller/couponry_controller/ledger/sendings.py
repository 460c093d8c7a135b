"""The costs of sending offers.

Each engine worker reports its running total, and the ledger books the increase since the last one.
So a report that is lost or repeated does no harm, and a failover neither loses nor doubles a cost.
A cost goes unbooked only if its worker is killed before reporting it, or stops with no leader.
"""

from collections.abc import Mapping
from typing import NamedTuple

from couponry_controller.ledger import retention
from couponry_controller.ledger.daily import Cell, Changes, named_key
from couponry_controller.ledger.database import Database


class Sender(NamedTuple):
    issuer: int
    day: int
    city: str
    arm: str
    coupon_name: str


class Sent(NamedTuple):
    offers: int = 0
    cost_micros: int = 0


def record(database: Database, running: Mapping[Sender, Sent], now: float) -> None:
    """Book running totals. One that is not above the stored total changes nothing."""
    days = {sender.day for sender in running}
    with database.write() as session:
        pruned = retention.pruned(session, days)
        found = session.run(
            f"SELECT {', '.join(Sender._fields)}, offers, cost FROM sendings "
            "WHERE issuer IN (?) AND day IN (?)",
            list({sender.issuer for sender in running}),
            list(days),
        )
        booked = {Sender(*sender): Sent(offers, cost) for *sender, offers, cost in found}
        rows, changes = [], Changes()
        for sender, sent in running.items():
            rise = sent.cost_micros - booked.get(sender, Sent()).cost_micros
            if rise > 0 and (sender.city, sender.day) not in pruned:
                name = sender.coupon_name
                cell = Cell(sender.day, sender.city, sender.arm, named_key(name), name)
                changes[cell].sending += rise
                rows.append((*sender, *sent, now))
        columns = [*Sender._fields, "offers", "cost", "reported_at"]
        session.upsert("sendings", columns, len(Sender._fields), rows)
        changes.save(session, now)
