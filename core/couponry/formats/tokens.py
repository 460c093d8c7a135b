"""Offer tokens: an offer's facts under a keyed hash, so that a purchase needs no look-up.

A token is URL-safe base64 of the claims, followed by 32 hex digits of keyed BLAKE2b over that
text. It is signed, not encrypted.
"""

import binascii
import hashlib
import hmac
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from couponry.errors import InputError
from couponry.limits import MAX_TOKEN

FORMAT_VERSION = 1
# Version, key id, then the numbers of `Claims` in order. Its texts follow, separated by NUL.
_SHARED, _OWN = struct.Struct("<BIqiqqqd"), struct.Struct("<qqfB")
_NUMBERS = struct.Struct(_SHARED.format + _OWN.format[1:])
_MAC_DIGITS = 32
_TO_URL, _FROM_URL = bytes.maketrans(b"+/", b"-_"), bytes.maketrans(b"-_", b"+/")


class Issue(NamedTuple):
    """What the offers that one arm makes at one moment have in common."""

    issuer: int
    day: int
    offered_at_ms: int
    expires_at_ms: int
    list_price_micros: int
    lam: float
    city: str
    arm: str
    model_version: str


class Claims(NamedTuple):
    issuer: int
    """Random for each engine worker. With `serial`, it names the offer."""
    day: int
    offered_at_ms: int
    expires_at_ms: int
    list_price_micros: int
    lam: float
    serial: int
    price_micros: int
    conversion: float
    reason: int
    city: str
    arm: str
    model_version: str
    customer_id: str


@dataclass(frozen=True)
class Key:
    id: int
    secret: bytes = field(repr=False)
    signs_from: float


class Keyring:
    def __init__(self, keys: Iterable[Key]) -> None:
        self.keys = sorted(keys, key=lambda key: key.signs_from)
        self._macs = {
            key.id: hashlib.blake2b(key=key.secret, digest_size=_MAC_DIGITS // 2)
            for key in self.keys
        }

    def sign(self, issue: Issue, rows: Iterable[tuple[int, int, float, int, str]]) -> Iterator[str]:
        """Yield a token per row of (serial, price in micros, conversion, reason, customer id)."""
        started = [key for key in self.keys if key.signs_from * 1000 <= issue.offered_at_ms]
        key = started[-1] if started else self.keys[0]
        shared = _SHARED.pack(FORMAT_VERSION, key.id, *issue[:6])
        names = "\0".join([*issue[6:], ""]).encode()
        pack, new_mac = _OWN.pack, self._macs[key.id].copy
        for serial, price, conversion, reason, customer_id in rows:
            claims = shared + pack(serial, price, conversion, reason) + names + customer_id.encode()
            text = binascii.b2a_base64(claims).translate(_TO_URL, b"=\n")
            mac = new_mac()
            mac.update(text)
            yield text.decode() + mac.hexdigest()

    def verify(self, token: str) -> Claims:
        """Return the claims of a genuine token, expired or not."""
        if not token or len(token) > MAX_TOKEN or not token.isascii():
            raise InputError(f"the offer token is {'malformed' if token else 'empty'}")
        text = token[:-_MAC_DIGITS].encode()
        try:
            claims = binascii.a2b_base64(text.translate(_FROM_URL) + b"==")
            numbers = _NUMBERS.unpack_from(claims)
        except (binascii.Error, struct.error):
            raise InputError("the offer token is malformed") from None
        if numbers[0] != FORMAT_VERSION or numbers[1] not in self._macs:
            raise InputError("the offer token was not signed with a current key of this system")
        mac = self._macs[numbers[1]].copy()
        mac.update(text)
        if not hmac.compare_digest(mac.hexdigest(), token[-_MAC_DIGITS:]):
            raise InputError("the offer token's signature is wrong")
        texts = claims[_NUMBERS.size :].decode().split("\0", 3)
        return Claims._make((*numbers[2:], *texts))
