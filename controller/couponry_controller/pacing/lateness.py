"""How long after its offer's day a purchase is reported.

A purchase is booked on the day of its offer. So a day's totals go on growing after the day has
ended if offers last for weeks, or if orders are reported late. Insurers have the same problem with
claims, and this module uses their chain-ladder method.

A day's age is the number of whole days since it ended. Each night, the pacer notes by how much the
purchases of each earlier day grew. Suppose that days usually have 30 purchases when they end, 75 at
age 1, and 100 at age 2 and from then on. The reported shares are then 0.3, 0.75 and 1. A day that
has 150 purchases at age 1 is expected to reach 200.

The shares are learnt from the ledger alone, so they stay valid when the model changes.

The first growth is known only after two nights. Until then a provisional one stands in for it, if
there is a sign of late reports. One sign is that yesterday's totals are growing. The other is that
coupons bring far fewer purchases than the model predicts. That may also be the model's fault. But
to expect the missing purchases can only leave some budget unspent, and to write them off can spend
it several times over.

A smaller shortfall looks just like a model's error. So a small group of late purchases still makes
the first day overspend, and so does any group in an arm with no model, which has no prediction.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from couponry.arrays import Floats
from couponry_controller.pacing import constants
from couponry_controller.pacing.stored_array import Array


@dataclass
class Growth:
    """The purchases of recent days on reaching one age, and a day earlier, for each coupon."""

    before: Array
    after: Array


@dataclass
class Lateness:
    offer_days: int = 1
    """How long offers last, rounded up to whole days."""
    growth: list[Growth] = field(default_factory=list)
    """The first entry is the growth from age 0 to age 1."""
    provisional: Growth | None = None
    """A forecast of that first entry, which is used until it is known."""
    is_suspected: bool = False
    """Whether so many purchases with coupons are missing that they are taken to be late."""

    @property
    def is_unknown(self) -> bool:
        """Whether offers are short, and no day has yet been followed through the day after it."""
        return self.offer_days == 1 and not self.growth

    def suspect(self, seen: Floats, due: Floats, baseline: int) -> None:
        """Update `is_suspected`, from each coupon's purchases today and those that were due.

        Say that 90 of the baseline's 100 are in. Of 100 with coupons, fewer than 35 then raise the
        suspicion, and more than 88 end it.
        """
        evidence = constants.LATENESS_EVIDENCE
        level = min((seen[baseline] + evidence) / (due[baseline] + evidence), 1.0)
        came, wanted = seen.sum() - seen[baseline], (due.sum() - due[baseline] + evidence) * level
        if seen.sum() >= evidence and came + evidence < constants.SUSPECT_BELOW * wanted:
            self.is_suspected = True
        elif came > constants.CLEAR_ABOVE * wanted:
            self.is_suspected = False

    @property
    def final_age(self) -> int:
        """The age after which a day's totals are taken to be complete."""
        return self.offer_days + constants.LATE_REPORT_DAYS

    @property
    def is_learning(self) -> bool:
        """Whether offers last for days, and too few days have passed to see how they are used."""
        return self.offer_days > 1 and len(self.growth) < min(_AGES_FOR_A_TREND, self.offer_days)

    def record(self, age: int, before: Floats, after: Floats) -> None:
        """Note that a day's purchases grew from `before` to `after` on reaching this age."""
        if age == len(self.growth) + 1:
            self.growth.append(Growth(before, after))
        elif age <= len(self.growth):
            old, kept = self.growth[age - 1], 1 - 1 / constants.LATENESS_MEMORY_DAYS
            self.growth[age - 1] = Growth(kept * old.before + before, kept * old.after + after)

    def observed_shares(self, coupons: int) -> Floats:
        """Return the purchases at each age seen so far, as a share of those at the oldest one."""
        shares, evidence = [np.ones(coupons)], constants.LATENESS_EVIDENCE
        for growth in reversed(self.growth or list(filter(None, [self.provisional]))):
            overall = growth.before.sum() / growth.after.sum() if growth.after.any() else 1.0
            step = (growth.before + evidence * overall) / (growth.after + evidence)
            shares.append(shares[-1] * np.minimum(step, 1.0))
        return np.array(shares[::-1])

    def reported_shares(self, coupons: int, share_of_predicted: float) -> Floats:
        """Return the share of a day's final purchases that is in, by age (rows) and by coupon.

        Ages that no day has reached yet are extrapolated, up to the expiry of the offers. In the
        first days there is no trend to extrapolate, so the purchases that the model predicted are
        expected to come: `share_of_predicted` is the share of them that the oldest age has seen.
        """
        observed = self.observed_shares(coupons)
        days_left = self.offer_days - len(self.growth) if self.offer_days > 1 else 0
        shares = np.ones((self.final_age + 1, coupons))
        if days_left <= 0:
            shares[: len(observed)] = observed
            return shares
        daily_gains = np.diff(observed.mean(axis=1))
        future = self._decay() ** np.arange(1, days_left + 1)
        known = 1 / (1 + (daily_gains[-1] if len(daily_gains) else 0.0) * future.sum())
        if self.is_learning:
            known = min(known, share_of_predicted)
        later = known + (1 - known) * future.cumsum() / future.sum()
        shares[: len(observed)] = known * observed
        shares[len(observed) : len(observed) + days_left] = later[:, None]
        return shares

    def _decay(self) -> float:
        """Return the factor by which a day's new purchases fall from one age to the next."""
        guess = math.exp(-constants.REDEMPTION_DECAY / self.offer_days)
        # Age 1 is left out, because the count at age 0 already includes some of its purchases.
        span = (len(self.growth) - 1) // 2
        if span < 1:
            return guess
        purchases = self.observed_shares(len(self.growth[0].after)) @ self.growth[-1].after
        earlier, latest = np.diff(purchases[[-2 * span - 1, -span - 1, -1]])
        evidence = constants.LATENESS_EVIDENCE
        decay: float = ((latest + evidence * guess**span) / (earlier + evidence)) ** (1 / span)
        return min(decay, 1.0)


_AGES_FOR_A_TREND = 3
