"""Purchases, refunds and the daily totals that they change in the same transaction."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from couponry.tokens import Claims
from couponry_controller.ledger.database import Database, Row, Session
from couponry_controller.totals import DayTotals, Totals

_Changes = dict[tuple[int, str, str, int], list[float]]
"""By day, city, arm and price: what to add to each field of `Totals`."""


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
    offer_ids = [f"{offer.issuer:016x}{offer.serial:012x}" for _, offer in purchases]
    outcomes: list[Outcome] = []
    rows: list[Row] = []
    changes: _Changes = defaultdict(lambda: [0] * 5)
    with database.write() as session:
        known = session.run(
            "SELECT purchase_id, offer_id FROM purchases WHERE purchase_id IN (?) "
            "UNION ALL SELECT purchase_id, offer_id FROM purchases WHERE offer_id IN (?)",
            [purchase.id for purchase in purchases],
            offer_ids,
        )
        offer_of: dict[str, str] = dict(known)
        used = set(offer_of.values())
        days = list({offer.day for _, offer in purchases})
        pruned = set(session.run("SELECT city, day FROM pruned_days WHERE day IN (?)", days))
        for (purchase_id, offer), offer_id in zip(purchases, offer_ids, strict=True):
            offered_at, price = offer.offered_at_ms / 1000, offer.price_micros
            if purchase_id in offer_of:
                same = offer_of[purchase_id] == offer_id
                outcome = DUPLICATE if same else _refused("this purchase_id has another offer")
            elif offer_id in used:
                outcome = _refused("the offer token was already used by another purchase")
            elif offered_at < oldest_offer or (offer.city, offer.day) in pruned:
                outcome = _refused("the offer is too old to report")
            else:
                outcome, offer_of[purchase_id] = RECORDED, offer_id
                used.add(offer_id)
                coupon = offer.list_price_micros - price
                key = offer.day, offer.city, offer.arm, price
                rows.append(
                    (purchase_id, offer_id, offer.city, offer.day, *key[2:], coupon, 0, now)
                )
                change = changes[key]
                change[0] += 1
                change[1] += price
                change[2] += coupon
                change[4] += max(now - offered_at, 0)
            outcomes.append(outcome)
        session.insert("purchases", rows)
        _settle_refunds(session, [row[0] for row in rows], changes)
        _add_to_totals(session, changes, now)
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
    for day, city, arm, price, *sums in rows:
        if days[city] == day:
            totals[city].setdefault(arm, {})[price] = Totals(*sums)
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
