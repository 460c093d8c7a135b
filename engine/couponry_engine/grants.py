"""Offers on their way into a response, as the bytes of their messages.

A protobuf message is its fields end to end, in any order. So the fields that offers share are
written once, and joining them is several times faster than building each message.
"""

import struct
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from couponry.formats.tokens import Claims, Issue, Rows
from couponry.formats.wire import coupon_message
from couponry.method.menu import Coupon
from couponry.v1 import engine_pb2 as pb

_CONVERSION_TAG = pb.Offer.CONVERSION_FIELD_NUMBER << 3 | 5  # a field of four bytes
_tagged_float = struct.Struct("<Bf").pack


class Grant(NamedTuple):
    coupon_name: str
    token: str
    wire: bytes
    """The whole `Offer`."""

    @property
    def offer(self) -> pb.Offer:
        return pb.Offer.FromString(self.wire)


Answer = Grant | Exception


class Wording:
    """The fields that some coupons decide. `list_price_micros` is 0 if each row has a basket."""

    def __init__(self, coupons: Sequence[Coupon], list_price_micros: int) -> None:
        self._coupons, self._fixed = coupons, bool(list_price_micros)
        self._names = [coupon.name for coupon in coupons]
        self._terms = [_terms(coupon) + _amounts(coupon, list_price_micros) for coupon in coupons]

    def grants(
        self, issue: Issue | Claims, rows: Rows, tokens: Iterable[str], shown_again: bool = False
    ) -> list[Grant]:
        shared = pb.Offer(
            lambda_value=issue.lam,
            arm=issue.arm,
            model_version=issue.model_version,
            expires_at_ms=issue.expires_at_ms,
            shown_again=shown_again,
        ).SerializeToString()
        granted, names, terms = [], self._names, self._terms
        for token, place, basket, conversion, reason in zip(
            tokens, rows.places, rows.baskets_micros, rows.conversions, rows.reasons, strict=True
        ):
            parts = (
                _first_field(len(token)),
                token.encode(),
                _tagged_float(_CONVERSION_TAG, conversion),
                _reason(reason),
                terms[place],
                b"" if self._fixed else _amounts(self._coupons[place], basket),
                shared,
            )
            # Naming the class's own constructor would cost a Python call for each.
            granted.append(tuple.__new__(Grant, (names[place], token, b"".join(parts))))
        return granted


def response(grant: Grant) -> pb.AllocateResponse:
    return pb.AllocateResponse.FromString(_first_field(len(grant.wire)) + grant.wire)


def batch_response(
    answers: Iterable[Answer], error_of: Callable[[Exception], pb.Error]
) -> pb.AllocateBatchResponse:
    parts: list[bytes] = []
    for answer in answers:
        if isinstance(answer, Exception):
            refusal = pb.AllocateBatchResponse(results=[pb.AllocateResult(error=error_of(answer))])
            parts.append(refusal.SerializeToString())
        else:
            offer = _first_field(size := len(answer.wire))
            parts += _first_field(len(offer) + size), offer, answer.wire
    return pb.AllocateBatchResponse.FromString(b"".join(parts))


@cache
def _first_field(size: int) -> bytes:
    """What precedes this many bytes in field 1, where the token, offer and results each are."""
    return pb.Offer(token=" " * size).SerializeToString()[:-size]


@cache
def _reason(reason: pb.Reason.ValueType) -> bytes:
    return pb.Offer(reason=reason).SerializeToString()


@lru_cache(4096)
def _terms(coupon: Coupon) -> bytes:
    return pb.Offer(coupon_name=coupon.name, terms=coupon_message(coupon)).SerializeToString()


def _amounts(coupon: Coupon, basket_micros: int) -> bytes:
    discount = coupon.discount_micros(basket_micros)
    offer = pb.Offer(price_micros=basket_micros - discount, coupon_micros=discount)
    return offer.SerializeToString()
