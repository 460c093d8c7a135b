"""From requests to offers: check each one, decide each arm's customers together, sign, record."""

import itertools
import secrets
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from couponry.errors import InputError
from couponry.formats.tokens import Issue, Rows
from couponry.v1.engine_pb2 import REASON_STALE, AllocateRequest
from couponry_engine.arrivals import Arrivals
from couponry_engine.columns import Columns
from couponry_engine.crowd import NO_BASKET, Crowd, Decisions
from couponry_engine.decision_log import DecisionLog
from couponry_engine.grants import Answer, Grant, coupon_fields, grants, shared_fields
from couponry_engine.served_city import City
from couponry_engine.state import State
from couponry_engine.traffic import Traffic


class Allocator:
    def __init__(self, state: State, traffic: Traffic, log: DecisionLog | None) -> None:
        self._state, self._traffic, self._log = state, traffic, log
        self._issuer, self._serial = secrets.randbits(63), 0

    def allocate(self, requests: Sequence[AllocateRequest], now: float) -> list[Answer]:
        """Return an offer, or the cause of its refusal, for each request."""
        answers: list[Any] = [None] * len(requests)
        arrived: dict[str, list[int]] = defaultdict(list)
        for position, request in enumerate(requests):
            arrived[request.city].append(position)
        for name, positions in arrived.items():
            try:
                city = self._state.city(name)
                arrivals = Arrivals(city, Columns([requests[p] for p in positions]), positions)
                for row, answer in arrivals.settle(partial(self._shown_again, now=now)).items():
                    answers[positions[row]] = answer
                for place, crowd in city.split(arrivals.crowd()):
                    offers = self._offer(city, place, crowd, now)
                    for position, grant in zip(crowd.positions, offers, strict=True):
                        answers[position] = grant
            except Exception as error:  # one city's fault must not fail the others' calls
                for position in positions:
                    answers[position] = answers[position] or error
        return answers

    def _shown_again(self, request: AllocateRequest, basket: int, now: float) -> Grant | None:
        """The token's offer, on the basket as it is now, unless it can no longer be used."""
        claims = self._state.keyring.verify(request.offer_token)
        if (claims.city, claims.customer_id) != (request.city, request.customer_id):
            raise InputError("the offer token belongs to another customer or city")
        coupon = claims.coupon
        names, prices = request.eligible_coupons, request.eligible_prices_micros
        if (
            claims.expires_at_ms <= now * 1000
            or (names and coupon.name not in names)
            or (prices and claims.price_micros not in prices)
            or (basket != NO_BASKET and not coupon.usable(basket))
        ):
            return None
        if basket == NO_BASKET or claims.form == "list_price":
            basket = claims.basket_micros
        shared = shared_fields(claims, coupon_fields(coupon, 0), claims.reason)
        shared.shown_again = True
        discount = coupon.discount_micros(basket)
        return Grant(shared, request.offer_token, claims.conversion, basket, discount)

    def _offer(self, city: City, place: int, crowd: Crowd, now: float) -> list[Grant]:
        arm, day = city.arms[place], city.day_at(now)
        stale = self._state.is_stale(time.monotonic())
        decisions = arm.decide(crowd, day, REASON_STALE if stale else city.snapshot.mode)
        times = int(now * 1000), int((now + city.snapshot.offer_seconds) * 1000)
        issue = Issue(self._issuer, day, *times, arm.lam, city.name, arm.name, arm.model_version)
        serials = range(self._serial, self._serial + len(crowd))
        self._serial = serials.stop

        granted = self._signed(city, issue, serials, crowd, decisions)
        self._traffic.add(city, place, issue, crowd, decisions)
        if self._log:
            self._log.add(city, place, issue, serials, crowd, decisions)
        return granted

    def _signed(
        self, city: City, issue: Issue, serials: range, crowd: Crowd, decisions: Decisions
    ) -> list[Grant]:
        places, reasons = decisions.offered.tolist(), decisions.reasons.tolist()
        conversions = decisions.conversions.tolist()
        baskets: list[int] = [0] * len(crowd)
        discounts: Iterable[int] = itertools.repeat(0)
        if not city.menu.list_price:
            baskets, coupons = np.maximum(crowd.baskets_micros, 0).tolist(), city.menu.coupons
            discounts = [
                coupons[place].discount_micros(basket)
                for place, basket in zip(places, baskets, strict=True)
            ]
        rows = Rows(serials, places, baskets, conversions, reasons, crowd.customer_ids)
        tokens = self._state.keyring.sign(issue, city.stamps, rows)
        kinds = list(zip(places, reasons, strict=True))
        shared = {
            (place, reason): shared_fields(issue, city.coupon_fields[place], reason)
            for place, reason in set(kinds)
        }
        return list(grants(map(shared.get, kinds), tokens, conversions, baskets, discounts))
