"""Steady traffic from a backend that retries, and the checks that every fault must pass."""

import queue
import random
import threading
import time
from contextlib import closing

from couponry import CallError
from couponry_controller.ledger.stores import connect
from couponry_evaluation.synthetic import LADDER
from tests.support.stack import wait_until

_MAX_CALLS, _MAX_SECONDS = 20_000, 120


class Shoppers:
    def __init__(self, stack, client=None, refunds=False):
        """With `refunds`, of every three purchases one is refunded by 1 and one in full."""
        self._refunds, self.refunded = refunds, {}
        self._stack, self._client = stack, client or stack.client
        self.offers, self.failures, self.acknowledged, self.refused = [], [], {}, []
        self._bought, self._done = queue.Queue(), threading.Event()
        self._deadline = time.monotonic() + _MAX_SECONDS
        self._threads = [threading.Thread(target=run) for run in (self._shop, self._report)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        try:
            self.wait_for_more()
        except BaseException as failure:
            self.__exit__(failure)
            raise
        return self

    def wait_for_more(self):
        offers, purchases = len(self.offers), len(self.acknowledged)
        wait_until(
            lambda: len(self.offers) > offers + 60 and len(self.acknowledged) > purchases + 9
        )

    def __exit__(self, failure, *_):
        try:
            if failure is None:
                self.wait_for_more()
        finally:
            self._done.set()
            self._deadline = min(self._deadline, time.monotonic() + (0 if failure else 30))
            for thread in self._threads:
                thread.join()
        if failure is None:
            self._check()

    def _shop(self):
        rng = random.Random(0)
        for number in range(_MAX_CALLS):
            if self._done.wait(0.005) or time.monotonic() > self._deadline:
                break
            features = {f"x{i}": rng.gauss(0, 1) for i in range(6)}
            try:
                self.offers.append(offer := self._client.allocate("town", f"c{number}", features))
            except CallError as error:
                self.failures.append(error)
                continue
            if rng.random() < 0.3:
                self._bought.put((f"p{number}", offer))
        self._bought.put(None)

    def _report(self):
        """Each report also repeats the purchase before it, as a careless backend might."""
        previous = []
        while purchase := self._bought.get():
            batch = [purchase, *previous]
            while time.monotonic() < self._deadline:
                try:
                    outcomes = self._client.report_purchases((i, o.token) for i, o in batch)
                    outcomes += self._refund(*purchase)
                except CallError:
                    time.sleep(0.05)
                    continue
                self.acknowledged[purchase[0]] = purchase[1]
                self.refused += [outcome for outcome in outcomes if outcome.status == "refused"]
                break
            else:
                self.refused.append("never acknowledged")
            previous = [purchase]

    def _refund(self, purchase_id, offer):
        amount = (0, 1, offer.price)[len(self.acknowledged) % 3]
        if not (self._refunds and amount):
            return []
        self.refunded[purchase_id] = amount
        return [self._client.report_refund(purchase_id, purchase_id, amount)]

    def _check(self):
        assert not self.refused
        assert {float(offer.price) for offer in self.offers} <= set(LADDER.prices)
        with closing(connect(self._stack.store)) as database, database.read() as session:
            stored = [row[0] for row in session.run("SELECT purchase_id FROM purchases")]
        assert sorted(stored) == sorted(self.acknowledged)
        city = wait_until(self._stack.city)
        kept = [o for i, o in self.acknowledged.items() if self.refunded.get(i) != o.price]
        paid = sum(offer.price for offer in self.acknowledged.values())
        assert city["purchases"] == len(kept)
        assert city["revenue"] == paid - sum(self.refunded.values())
        assert city["spend"] == sum(offer.coupon for offer in kept)

    def __str__(self):
        return (
            f"{len(self.offers) + len(self.failures)} calls, {len(self.failures)} failed; "
            f"{len(self.acknowledged)} purchases, each counted once"
        )
