"""Purchases, refunds and the daily totals that they change in the same transaction."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from couponry.formats.tokens import Claims
from couponry.method.money import MICROS, label
from couponry_controller.ledger.database import Database, Row, Session
from couponry_controller.totals import DayTotals, Totals

_Changes = dict[tuple[int, str, str, int], list[float]]
"""By day, city, arm and price: what to add to each field of `Totals`."""
_COLUMNS = (
    "purchase_id",
    "offer_id",
    "city",
    "day",
    "arm",
    "price",
    "coupon",
    "refunded",
    "reported_at",
)


class Purchase(NamedTuple):
    id: str
    offer: Claims


class Refund(NamedTuple):
    id: str
    purchase_id: str
    amount_micros: int | None
    """None is all that is left."""


class Outcome(NamedTuple):
    status: Literal["recorded", "duplicate", "refused", "waiting"]
    reason: str = ""


RECORDED, DUPLICATE, WAITING = Outcome("recorded"), Outcome("duplicate"), Outcome("waiting")


def record_purchases(
    database: Database, purchases: Sequence[Purchase], now: float, oldest_offer: float
) -> list[Outcome]:
    """Count each purchase once. A new one whose offer was made before `oldest_offer` is refused."""
    rows = [_row(purchase, now) for purchase in purchases]
    outcomes: dict[int, Outcome] = {}
    changes: _Changes = defaultdict(lambda: [0] * 5)
    with database.write() as session:
        days = list({offer.day for _, offer in purchases})
        pruned = set(session.run("SELECT city, day FROM pruned_days WHERE day IN (?)", days))
        timely = [
            place
            for place, (_, offer) in enumerate(purchases)
            if offer.offered_at_ms >= 1000 * oldest_offer and (offer.city, offer.day) not in pruned
        ]
        new = set(session.insert_new("purchases", _COLUMNS, [rows[place] for place in timely]))
        for place in timely:
            if rows[place][:2] in new:
                new.remove(rows[place][:2])  # a repeat within this report is a duplicate
                outcomes[place], offer = RECORDED, purchases[place].offer
                change = changes[offer.day, offer.city, offer.arm, offer.price_micros]
                change[0] += 1
                change[1] += offer.price_micros
                change[2] += offer.list_price_micros - offer.price_micros
                change[4] += max(now - offer.offered_at_ms / 1000, 0)
        _settle_refunds(session, [purchases[place].id for place in outcomes], changes)
        _add_to_totals(session, changes, now)
        if others := {place: row for place, row in enumerate(rows) if place not in outcomes}:
            outcomes |= _why_not_recorded(session, others, set(timely))
    return [outcomes[place] for place in range(len(rows))]


def _row(purchase: Purchase, now: float) -> Row:
    offer, price = purchase.offer, purchase.offer.price_micros
    offer_id, coupon = f"{offer.issuer:016x}{offer.serial:012x}", offer.list_price_micros - price
    return purchase.id, offer_id, offer.city, offer.day, offer.arm, price, coupon, 0, now


def _why_not_recorded(
    session: Session, rows: dict[int, Row], timely: set[int]
) -> dict[int, Outcome]:
    ids = [row[0] for row in rows.values()]
    stored = session.run(
        "SELECT purchase_id, offer_id FROM purchases WHERE purchase_id IN (?)", ids
    )
    offer_of: dict[str, str] = dict(stored)
    outcomes = {}
    for place, (purchase_id, offer_id, *_) in rows.items():
        if offer_of.get(purchase_id) == offer_id:
            outcomes[place] = DUPLICATE
        elif purchase_id in offer_of:
            outcomes[place] = _refused("this purchase_id has another offer")
        elif place in timely:
            outcomes[place] = _refused("the offer token was already used by another purchase")
        else:
            outcomes[place] = _refused("the offer is too old to report")
    return outcomes


def record_refunds(database: Database, refunds: Sequence[Refund], now: float) -> list[Outcome]:
    """Count each refund once, capped at its purchase. One that comes early waits for it."""
    outcomes: list[Outcome] = []
    rows: list[Row] = []
    changes: _Changes = defaultdict(lambda: [0] * 5)
    with database.write() as session:
        found = session.run(
            "SELECT refund_id, purchase_id, amount FROM refunds WHERE refund_id IN (?)",
            [refund.id for refund in refunds],
        )
        known = {row[0]: row for row in found}
        for refund in refunds:
            if refund.id in known:
                same = known[refund.id] == refund
                outcomes.append(DUPLICATE if same else _refused("this refund_id has other details"))
            else:
                known[refund.id] = refund
                rows.append((*refund, 1, now))
                outcomes.append(WAITING)
        session.insert("refunds", rows)
        settled = _settle_refunds(session, [row[1] for row in rows], changes)
        _add_to_totals(session, changes, now)
    return [
        RECORDED if outcome is WAITING and refund.id in settled else outcome
        for refund, outcome in zip(refunds, outcomes, strict=True)
    ]


def _settle_refunds(session: Session, purchase_ids: list[str], changes: _Changes) -> set[str]:
    """Apply the waiting refunds of those purchases that are recorded, and return their ids."""
    due = session.run(
        "SELECT refund_id, amount, purchase_id, day, city, arm, price, coupon, refunded "
        "FROM refunds JOIN purchases USING (purchase_id) "
        "WHERE waiting = 1 AND refunds.purchase_id IN (?)",
        purchase_ids,
    )
    refunded: dict[str, int] = {}
    for _, amount, purchase_id, day, city, arm, price, coupon, stored in due:
        before = refunded.get(purchase_id, stored)
        refunded[purchase_id] = after = price if amount is None else min(before + amount, price)
        change = changes[day, city, arm, price]
        change[1] -= after - before
        if before < after == price:
            change[0] -= 1
            change[2] -= coupon
            change[3] += 1
    for purchase_id, amount in refunded.items():
        session.run("UPDATE purchases SET refunded = ? WHERE purchase_id = ?", amount, purchase_id)
    settled = [row[0] for row in due]
    if settled:
        session.run("UPDATE refunds SET waiting = 0 WHERE refund_id IN (?)", settled)
    return set(settled)


def _add_to_totals(session: Session, changes: _Changes, now: float) -> None:
    if not changes:
        return
    session.run(
        f"INSERT INTO totals VALUES {','.join(['(?,?,?,?,?,?,?,?,?,?)'] * len(changes))} "
        "ON CONFLICT (day, city, arm, price) DO UPDATE SET "
        "purchases = totals.purchases + excluded.purchases, "
        "revenue = totals.revenue + excluded.revenue, spend = totals.spend + excluded.spend, "
        "fully_refunded = totals.fully_refunded + excluded.fully_refunded, "
        "delay_seconds = totals.delay_seconds + excluded.delay_seconds, "
        "changed_at = excluded.changed_at",
        *(value for key, change in changes.items() for value in (*key, *change, now)),
    )


def _refused(reason: str) -> Outcome:
    return Outcome("refused", reason)


def totals_of(database: Database, days: Mapping[str, int]) -> dict[str, DayTotals]:
    """Each city's totals on its given day. The cost does not grow with the purchases."""
    with database.read() as session:
        rows = session.run(
            "SELECT day, city, arm, price, purchases, revenue, spend, fully_refunded, "
            "delay_seconds FROM totals WHERE day IN (?) AND city IN (?)",
            list(set(days.values())),
            list(days),
        )
    totals: dict[str, DayTotals] = {city: {} for city in days}
    for day, city, arm, price, count, revenue, spend, returned, delay in rows:
        if days[city] == day:
            cell = Totals(count, revenue, spend, returned, delay, count * price - revenue)
            totals[city].setdefault(arm, {})[label(price / MICROS)] = cell
    return totals


def purchases_of(
    database: Database, city: str, day: int
) -> Iterator[list[tuple[int, int, int, int]]]:
    """Yield batches of (issuer, serial, price, refunded)."""
    after = ""
    while True:
        with database.read() as session:
            rows = session.run(
                "SELECT offer_id, price, refunded FROM purchases "
                "WHERE city = ? AND day = ? AND offer_id > ? ORDER BY offer_id LIMIT 20000",
                city,
                day,
                after,
            )
        if not rows:
            return
        after = rows[-1][0]
        yield [(int(id_[:16], 16), int(id_[16:], 16), price, back) for id_, price, back in rows]
