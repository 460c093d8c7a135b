"""One city's requests, checked one by one and then put into arrays."""

import numpy as np

from couponry.arrays import Bools, Ints
from couponry.errors import InputError
from couponry.method.curves import terms_of
from couponry.method.money import MAX_PRICE, MICROS, label, to_micros
from couponry.v1.engine_pb2 import AllocateRequest
from couponry_engine import draws
from couponry_engine.crowd import NO_BASKET, Crowd
from couponry_engine.served_city import City

_MAX_BASKET = to_micros(MAX_PRICE)


def basket_of(request: AllocateRequest) -> int:
    if not request.HasField("basket_micros"):
        return NO_BASKET
    if not 0 <= (basket := request.basket_micros) <= _MAX_BASKET:
        raise InputError(
            f"the basket must lie between 0 and {label(MAX_PRICE)}, but basket_micros is {basket}"
        )
    return basket


class Arrivals:
    def __init__(self, city: City) -> None:
        self._city, self._needs_basket = city, city.menu.form == "basket"
        self.positions: list[int] = []
        self._customer_ids: list[str] = []
        self._unknown: list[dict[str, str]] = []
        self._features: list[bytes] = []
        self._baskets: list[int] = []
        self._limits: dict[int, list[bool]] = {}

    def add(
        self, position: int, request: AllocateRequest, features: bytes, unknown: dict[str, str]
    ) -> None:
        """Take a request with its packed features, or raise and take none of it."""
        basket = basket_of(request)
        if self._needs_basket and basket == NO_BASKET:
            raise InputError(
                f"the coupons of city {self._city.name!r} depend on the basket: give basket_micros"
            )
        names, prices = request.eligible_coupons, request.eligible_prices_micros
        if names or prices:
            self._limits[len(self.positions)] = self._city.eligible(names, prices)
        self.positions.append(position)
        self._customer_ids.append(request.customer_id)
        self._unknown.append(unknown)
        self._features.append(features)
        self._baskets.append(basket)

    def crowd(self) -> Crowd:
        city, count = self._city, len(self.positions)
        features = np.frombuffer(b"".join(self._features), "<f4").reshape(count, city.packer.width)
        baskets = np.array(self._baskets, np.int64)
        eligible = self._eligible(baskets)
        if city.menu.form in ("list_price", "none"):
            baskets.fill(city.stamps.list_price_micros or NO_BASKET)
        hashes = draws.hash_texts(self._customer_ids, city.salt)
        known = self.positions, self._customer_ids, self._unknown
        return Crowd(*known, hashes, features, city.segments_of(features), baskets, eligible)

    def _eligible(self, baskets: Ints) -> Bools | None:
        """What the request allows and its basket can use; if that is nothing, the baseline."""
        menu, eligible = self._city.menu, None
        if max(self._baskets) != NO_BASKET:
            sizes = np.where(baskets == NO_BASKET, np.inf, baskets / MICROS)
            eligible = terms_of(menu).usable(sizes[:, None])
        if self._limits:
            eligible = np.ones((len(baskets), len(menu)), bool) if eligible is None else eligible
            eligible[list(self._limits)] &= np.array(list(self._limits.values()))
            eligible[:, menu.baseline] |= ~eligible.any(axis=1)
        return eligible
