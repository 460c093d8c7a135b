"""A scenario's returning customers, one day at a time. Each day follows from earlier offers."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from couponry.allocation.curves import Curves
from couponry.allocation.days import DAY_SECONDS
from couponry.arrays import Floats, Ints
from couponry_evaluation.returning import MENU, People, ReturningShop
from couponry_evaluation.simulation.customers import Customers, Visits
from couponry_evaluation.simulation.scenario import Scenario
from couponry_evaluation.simulation.world import reports_of

_WARM_UP_DAYS = 60  # the fewest days that pass before the first, so that needs reach their level
_USUAL_DAYS = 28
_RESPONSE, _NEEDS, _BASKETS = 1, 2, 3  # the columns of `People.features`
_RESPONSE_SPREAD = 0.6  # `ReturningShop` multiplies the response by exp(0.6) per unit of its column


@dataclass(frozen=True)
class _Kind:
    """The customers of one kind. Their ids are consecutive."""

    shop: ReturningShop
    people: People
    ids: range
    feature_shares: dict[str, float]


class ReturningWorld:
    """Call `past_orders` once, and then `begin_day` and `end_day` in turn.

    The system under test sees ids, baskets and the scenario's `request_features`. It never sees
    the features that the customers' demand follows from.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self._scenario, self._rng = scenario, np.random.default_rng(seed)
        kinds, self._kinds = scenario.returning or [], []
        edges = np.cumsum([0.0, *(kind.share for kind in kinds)])
        edges = (edges * scenario.customers / edges[-1]).round().astype(int).tolist()
        for kind, start, stop in zip(kinds, edges, edges[1:], strict=False):
            people, visible = People.drawn(stop - start, self._rng), kind.response_in_history
            x = people.features.T
            size = (x[_NEEDS] + x[_BASKETS]) / np.sqrt(2)
            x[_RESPONSE] = np.sqrt(1 - visible**2) * x[_RESPONSE] - visible * size
            x[_RESPONSE] += np.log(kind.response) / _RESPONSE_SPREAD
            self._kinds.append(_Kind(kind.shop, people, range(start, stop), kind.features))

    def past_orders(self) -> tuple[Ints, Floats, Floats]:
        """Play the days before the first, with no coupons.

        Return the customer, the time and the amount of each order of the last `imported_days`.
        """
        imported, days = self._scenario.imported_days, []
        self.usual_day = np.zeros(3)
        """The expected purchases, gross and spend of a mean day with no coupons."""
        for day in range(-max(imported, _WARM_UP_DAYS), 0):
            customers = self.begin_day(day)
            baseline, visits = np.full(len(customers), MENU.baseline), customers.visits
            self.end_day(customers, baseline)
            if day >= -_USUAL_DAYS:
                self.usual_day += customers.truth.totals(baseline) / _USUAL_DAYS
            rows = np.flatnonzero(customers.buys[:, MENU.baseline] & (day >= -imported))
            amounts = visits.curves.baskets[rows, 0]
            days.append((visits.customer_ids[rows], visits.times[rows], amounts))
        ids, times, amounts = map(np.concatenate, zip(*days, strict=True))
        return ids, times, amounts

    def begin_day(self, day: int) -> Customers:
        """Return the day's visitors. From day 0 on, their true curves have later effects."""
        scenario, rng = self._scenario, self._rng
        traffic = scenario.weekly_traffic[day % 7] if scenario.weekly_traffic else 1.0
        parts, truths = [], []
        for kind in self._kinds:
            who, baskets = kind.shop.visitors(kind.people, rng, traffic)
            features, traits = kind.people.features[who], kind.people.traits[who]
            is_changed = kind.people.is_changed[who]
            truth = kind.shop.curves(features, traits, baskets, is_changed)
            later = kind.shop.later(features, traits, is_changed) if day >= 0 else None
            truths.append(replace(truth, later=later))
            parts.append((who + kind.ids.start, baskets, ndtr(features[:, _RESPONSE])))
        order = rng.permutation(sum(map(len, truths)))
        ids, baskets, ranks = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
        truth = Curves.joined(truths)[order]

        hourly = np.cumsum([0.0, *scenario.hourly_traffic])
        moments, luck, regret = rng.random((3, len(ids)))
        times = np.interp(np.sort(moments) * hourly[-1], hourly, np.linspace(0, 1, len(hourly)))
        times = (day + times) * DAY_SECONDS
        known = Curves.of(MENU, np.zeros(truth.conversions.shape), baskets)
        waits = rng.standard_exponential((2, len(ids)))
        reports = reports_of(scenario, times, ranks, waits, regret, rng)
        sent = {name: self._draw_feature(name, ids) for name in scenario.request_features}
        return Customers(Visits(times, ids, known, np.zeros(len(ids)), sent), truth, luck, *reports)

    def end_day(self, customers: Customers, coupon_indexes: Ints) -> None:
        """Let the visitors who got these coupons buy, wait or go elsewhere."""
        ids = customers.visits.customer_ids
        bought = customers.buys[np.arange(len(ids)), coupon_indexes]
        for kind in self._kinds:
            rows = (ids >= kind.ids.start) & (ids < kind.ids.stop)
            who = ids[rows] - kind.ids.start
            kind.shop.settle(kind.people, who, coupon_indexes[rows], bought[rows], self._rng)

    def _draw_feature(self, name: str, ids: Ints) -> Floats:
        shares = np.concatenate(
            [np.full(len(kind.ids), kind.feature_shares.get(name, 0.0)) for kind in self._kinds]
        )
        return (self._rng.random(len(ids)) < shares[ids]).astype(np.float32)
