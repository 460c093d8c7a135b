"""An engine that runs in memory against a real Valkey, whose records the tests write."""

import asyncio
import math
import time

from couponry.allocation.money import MICROS
from couponry.customers.history import History
from couponry.customers.offers import reserved_offers
from couponry.customers.records import (
    CustomerRecord,
    MarketKeys,
    Ready,
    Use,
    coupon_code,
    offer_code,
)
from couponry.formats.tokens import offer_id
from couponry.v1 import engine_pb2 as pb
from couponry_engine.server.batcher import Batcher
from couponry_engine.server.overload import LoadShedder
from couponry_engine.store.look_up import CustomerLookUp
from tests.engine.shops import SHOP

DAY, KEYS = 86_400, MarketKeys("north")
ONCE = {"name": "once", "coupons": ["ten", "five"], "max_uses": 1}
TEN, FIVE, LETTER = ({"eligible_coupons": [name]} for name in ("ten", "five", "letter"))


class Shop:
    """The engine behind a batcher. Its cities are all in the market `north`."""

    def __init__(self, engine, address, client, loop):
        self.engine, self.client, self.run = engine, client, loop.run
        self.look_up = CustomerLookUp(engine.state, engine.allocator, address, 2)
        client.flushall()
        self.mark_ready()

    def mark_ready(self, as_of=math.inf):
        ready = Ready(str(self.client.info("server")["run_id"]), as_of)
        self.client.set(KEYS.ready, ready.to_bytes())

    def serve(self, **cities):
        """Each city is given by its settings, which are added to those of `SHOP`."""
        snapshots = [self.engine.snapshot([name], **SHOP | own) for name, own in cities.items()]
        for other in snapshots[1:]:
            snapshots[0].cities.extend(other.cities)
        for city in snapshots[0].cities:
            city.market, city.look_up_customers = "north", bool(city.history or city.limits)
        self.engine.apply(snapshots[0])

    def submit(self, *requests):
        batcher = Batcher(self.engine.allocator, LoadShedder(10), self.look_up)
        usual = {"city": "town", "customer_id": "ann", "basket_micros": 40 * MICROS}
        return [batcher.submit(pb.AllocateRequest(**usual | each), None) for each in requests]

    def ask_all(self, requests, meanwhile=None):
        """Send the requests as one batch."""

        async def send():
            calls = self.submit(*requests)
            if meanwhile:
                await meanwhile(calls)
            return await asyncio.gather(*calls)

        answers = [answer for (answer,) in self.run(send())]
        return [a if isinstance(a, Exception) else pb.Offer.FromString(a) for a in answers]

    def ask(self, **request):
        return self.ask_all([request])[0]

    def write(self, customer, *fields, **named):
        record = CustomerRecord(*fields, **named)
        self.client.set(KEYS.records + KEYS.digest(customer), record.to_bytes())

    def use(self, offer, customer="ann"):
        claims, now = self.engine.state.keyring.verify(offer.token), time.time()
        code = offer_code(offer_id(claims.issuer, claims.serial))
        uses = [] if claims.coupon.is_free else [Use(coupon_code(offer.coupon_name), code, now)]
        self.write(customer, History(1, 40, now, now, len(uses)), uses)

    def reserved(self, customer="ann"):
        value = self.client.get(KEYS.open_offers + KEYS.digest(customer))
        return [offer.token for offer in reserved_offers(value, time.time())]


def customers(count, **request):
    return [{"customer_id": f"c{n}", **request} for n in range(count)]
