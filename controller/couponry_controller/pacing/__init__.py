"""Pacing: moving λ through a city's days so that its budget is met.

Theory of operation. Each paced arm has one shadow cost, of which λ is a function. A higher cost
gives cheaper coupons. On every tick, `CityPacing` answers three questions and then sets the cost.

- Where does the day stand? The ledger says what was sold, and engines say what was offered. Offers
  whose purchases have not been reported yet count at their expected value (`arm_sales`, `limits`).
  So do those of earlier days (`open_days`, `lateness`).
- How many customers are still to come? This follows from today's traffic and from the hourly
  profile of past days (`arrivals`, `history`). A campaign also counts its later days (`caps`).
- What will they buy at each cost? Samples of their curves give a table of the sales per customer at
  each cost (`response`, `policies`). The table is corrected by the ratio of real to predicted sales
  (`sales_layout`). A customer's limits and a model's later effects are part of the curves. They
  change who gets which coupon at a cost, but the table holds only the day's own sales.

The new cost is the one at which the coming customers bring the day back to its budget (`arm`).

For example, take a rate of 5%. By noon the ledger has a gross of 95,000 and a spend of 5,100. Open
offers are expected to add 5,000 and 200. The slack is 0.05 × 100,000 − 5,300 = −300, so the day has
overspent by 300. Another 20,000 customers are expected, and the pacer plans to be back on budget
after 30% of them. Each of those 6,000 must therefore add 0.05 to the slack. If the corrected table
gives 0.02 per customer at a cost of 10, and 0.08 at a cost of 12, the new cost is 11.

A cap works in the same way. If 1,500 of it is neither spent nor held by open offers, each of the
20,000 customers may cost 0.075, and the table says which cost gives that. With both limits, the
higher cost applies.

The cost moves only on a change of settings or on news of spend, which is usually a purchase or a
refund. An offer is news too if it costs something to send, or if its purchases come on later days.
With no news the purchase feed may be down, and the cost stays where it is. With no discount on the
menu, offers are the only spend, so a cap is then steered whatever the feed does.

Nothing here does I/O or reads a clock. Times within a day are shares of that day, so a trial day of
a few seconds behaves like a real one. The ledger's totals are the truth. The pacer's own state
(`state`) only improves its forecasts, and it can carry on without it.
"""

from couponry_controller.pacing.caps import CapStatus
from couponry_controller.pacing.inputs import Sample, Traffic
from couponry_controller.pacing.pacer import CityPacing

__all__ = ["CapStatus", "CityPacing", "Sample", "Traffic"]
