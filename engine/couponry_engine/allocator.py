"""From requests to offers: check each one, decide each arm's customers together, sign, record."""

import secrets
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from couponry.errors import InputError, Unavailable
from couponry.formats.tokens import Claims, Issue, Rows, Stamps
from couponry.limits import MAX_TEXT
from couponry.v1.engine_pb2 import REASON_STALE, AllocateRequest, Offer
from couponry_engine import draws
from couponry_engine.crowd import Crowd
from couponry_engine.decision_log import DecisionLog
from couponry_engine.served_city import City
from couponry_engine.state import State
from couponry_engine.traffic import Traffic

Granted = tuple[Offer, str, float]
"""An offer's terms, token and conversion. Many offers share their terms, and copying those into a
response is several times faster than building each message."""
Answer = Granted | Exception
_Arrival = tuple[int, str, dict[str, str] | None, bytes, list[bool] | None]
"""Position, customer id, unknown categories, packed features and eligible prices."""


class Allocator:
    def __init__(self, state: State, traffic: Traffic, log: DecisionLog | None) -> None:
        self._state, self._traffic, self._log = state, traffic, log
        self._issuer, self._serial = secrets.randbits(63), 0

    def allocate(self, requests: Sequence[AllocateRequest], now: float) -> list[Answer]:
        """Return an offer, or the cause of its refusal, for each request."""
        answers: list[Any] = [None] * len(requests)
        arrivals: dict[City, list[_Arrival]] = defaultdict(list)
        for position, request in enumerate(requests):
            try:
                city, customer_id = self._state.city(request.city), request.customer_id
                if not 0 < len(customer_id) <= MAX_TEXT:
                    raise InputError(f"customer_id must have 1 to {MAX_TEXT} characters")
                features, unknown = city.packer.pack(request)
                limit = request.eligible_prices_micros
                eligible = city.eligible(limit) if limit else None
                if request.offer_token and (offer := self._shown_again(request, now)):
                    answers[position] = offer
                else:
                    arrivals[city].append((position, customer_id, unknown, features, eligible))
            except (InputError, Unavailable) as error:
                answers[position] = error

        for city, arrived in arrivals.items():
            try:
                for place, crowd in city.split(_gather(city, arrived, answers)):
                    if crowd.positions:
                        self._offer(city, place, crowd, now, answers)
            except Exception as error:  # one city's fault must not fail the others' calls
                for position, *_ in arrived:
                    answers[position] = answers[position] or error
        return answers

    def _shown_again(self, request: AllocateRequest, now: float) -> Granted | None:
        claims = self._state.keyring.verify(request.offer_token)
        if (claims.city, claims.customer_id) != (request.city, request.customer_id):
            raise InputError("the offer token belongs to another customer or city")
        limit = request.eligible_prices_micros
        if claims.expires_at_ms <= now * 1000 or (limit and claims.price_micros not in limit):
            return None
        terms = _terms(claims, claims.basket_micros, claims.price_micros, claims.reason)
        terms.shown_again = True
        return terms, request.offer_token, claims.conversion

    def _offer(self, city: City, place: int, crowd: Crowd, now: float, answers: list[Any]) -> None:
        arm, day, prices = city.arms[place], city.day_at(now), city.ladder.micros
        stale = self._state.is_stale(time.monotonic())
        decisions = arm.decide(crowd, day, REASON_STALE if stale else city.snapshot.mode)

        expires_at_ms = int((now + city.snapshot.offer_seconds) * 1000)
        numbers = self._issuer, day, int(now * 1000), expires_at_ms, arm.lam
        issue = Issue(*numbers, city.name, arm.name, arm.model_version)
        serials = range(self._serial, self._serial + len(crowd.positions))
        self._serial = serials.stop
        offered = [prices[place] for place in decisions.offered.tolist()]
        conversions, reasons = decisions.conversions.tolist(), decisions.reasons.tolist()
        places = decisions.offered.tolist()
        rows = Rows(serials, places, offered, conversions, reasons, crowd.customer_ids)
        tokens = self._state.keyring.sign(issue, Stamps(city.ladder), rows)
        kinds = list(zip(offered, reasons, strict=True))
        terms = {kind: _terms(issue, prices[-1], *kind) for kind in set(kinds)}
        for position, kind, token, conversion in zip(
            crowd.positions, kinds, tokens, conversions, strict=True
        ):
            answers[position] = terms[kind], token, conversion

        self._traffic.add(city, issue, crowd, decisions)
        if self._log:
            self._log.add(city, place, issue, serials, crowd, decisions)


def _gather(city: City, arrived: list[_Arrival], answers: list[Any]) -> Crowd:
    """Put the arrivals into arrays, and answer those whose packed values are not valid."""
    positions, customer_ids, unknown, packed, limits = map(list, zip(*arrived, strict=True))
    features = np.frombuffer(b"".join(packed), "<f4").reshape(len(arrived), city.packer.width)
    eligible = None
    if any(limits):
        eligible = np.array([limit or [True] * len(city.ladder) for limit in limits])
    hashes, segments = draws.hash_texts(customer_ids, city.salt), city.segments_of(features)
    crowd = Crowd(positions, customer_ids, unknown, hashes, features, segments, eligible)
    faults = city.packer.faults(features)
    for row, fault in faults.items():
        answers[positions[row]] = fault
    return crowd.only(np.delete(np.arange(len(arrived)), list(faults))) if faults else crowd


def _terms(issue: Issue | Claims, basket_micros: int, price_micros: int, reason: Any) -> Offer:
    return Offer(
        price_micros=price_micros,
        coupon_micros=basket_micros - price_micros,
        lambda_value=issue.lam,
        arm=issue.arm,
        model_version=issue.model_version,
        expires_at_ms=issue.expires_at_ms,
        reason=reason,
    )


def write_offer(offer: Offer, granted: Granted) -> None:
    terms, token, conversion = granted
    offer.MergeFrom(terms)
    offer.token, offer.conversion = token, conversion
