"""Offers on their way into a response.

Many offers share most of their fields, and copying those into a response is several times faster
than building each message.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

from couponry.formats.tokens import Claims, Issue
from couponry.formats.wire import coupon_message
from couponry.method.menu import Coupon
from couponry.v1.engine_pb2 import Offer


class Grant(NamedTuple):
    shared: Offer
    token: str
    conversion: float
    basket_micros: int
    discount_micros: int
    """The two amounts are 0 where `shared` has them already, or the basket is not known."""


Answer = Grant | Exception


def grants(*columns: Iterable[Any]) -> Iterator[Grant]:
    """A `Grant` per row, from a column per field, with no Python call for each."""
    return map(partial(tuple.__new__, Grant), zip(*columns, strict=False))


@lru_cache(4096)
def coupon_fields(coupon: Coupon, basket_micros: int) -> Offer:
    """The fields that a coupon and a basket decide. Callers share the message."""
    discount = coupon.discount_micros(basket_micros)
    return Offer(
        price_micros=basket_micros - discount,
        coupon_micros=discount,
        coupon_name=coupon.name,
        terms=coupon_message(coupon),
    )


def shared_fields(issue: Issue | Claims, of_coupon: Offer, reason: Any) -> Offer:
    offer = Offer(
        lambda_value=issue.lam,
        arm=issue.arm,
        model_version=issue.model_version,
        expires_at_ms=issue.expires_at_ms,
        reason=reason,
    )
    offer.MergeFrom(of_coupon)
    return offer


def write_offer(offer: Offer, grant: Grant) -> None:
    shared, token, conversion, basket, discount = grant
    offer.MergeFrom(shared)
    offer.token, offer.conversion = token, conversion
    if basket:
        offer.price_micros, offer.coupon_micros = basket - discount, discount
