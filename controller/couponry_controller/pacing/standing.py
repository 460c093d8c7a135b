"""A city's limits, and where its day stands against them."""

from dataclasses import dataclass
from statistics import NormalDist

from couponry.arrays import Floats
from couponry.config import CityConfig
from couponry.method.ladder import Ladder
from couponry.method.money import MICROS
from couponry.method.rule import Rule
from couponry_controller.pacing.response import LOWEST_COST
from couponry_controller.pacing.uptake import Sales
from couponry_controller.totals import DayTotals, Totals

_CLOSEST = 1e-3  # how near the shadow cost may come to a limit; λ is infinite at the limit itself


@dataclass
class Standing:
    """Sales against the floor, with open offers at their expected value."""

    slack: float = 0.0
    """Revenue above what the same purchases would bring at the floor."""
    purchases: float = 0.0
    awaited: float = 0.0
    """The part of `purchases` that has not been reported yet."""
    refunded_lately: float = 0.0
    """Slack lost to partial refunds in the last two hours or so."""
    drift: float = 0.0
    """Slack that unpaced arms will add for each further customer of the arm."""


class Budget:
    def __init__(self, config: CityConfig, ladder: Ladder) -> None:
        self.config = config
        top = ladder.list_price
        self.floor = config.min_average_price or top
        self.floor_rule = Rule(ladder, self.floor, config.objective, config.unit_cost)
        self.rule = self.floor_rule
        if config.max_daily_spend:
            self.rule = Rule(ladder, top, config.objective, config.unit_cost)
        self.prices = self.rule.prices
        self.coupons = top - self.prices
        self.lowest = max(self.rule.shadow_cost(0.0), LOWEST_COST * top)
        self.floor_highest = max(self.floor * (1 - _CLOSEST), self.lowest)
        self.cap_highest = max(top * (1 - _CLOSEST), self.lowest)
        self.safety = NormalDist().inv_cdf(config.safe_days or 0.5)
        """The safety margin, in standard deviations of the day's final slack."""
        self.paced = {name: arm.share for name, arm in config.arms.items() if arm.paced}
        self._unpaced = {name: arm.share for name, arm in config.arms.items() if not arm.paced}
        self._paced_share = sum(self.paced.values()) or 1.0
        self.key = config.model_dump_json(
            include={"min_average_price", "max_daily_spend", "objective", "unit_cost", "safe_days"}
        )

    def lam(self, cost: float) -> float:
        return float(self.rule.lam(cost)) if cost > self.lowest else 0.0

    def slacks(self, sales: Sales) -> Floats:
        """What a purchase at each price adds to the slack."""
        return self.prices * sales.kept - self.floor

    def recorded_slack(self, by_price: dict[str, Totals]) -> float:
        cells = by_price.values()
        return sum(cell.revenue_micros / MICROS - self.floor * cell.purchases for cell in cells)

    def standing(self, arm: str, totals: DayTotals, sales: dict[str, Sales]) -> Standing:
        """An arm's own sales, and its part of any that it has to make up for."""
        standing, parts = Standing(), {arm: 1.0}
        if self.config.exploration == "counted":
            others = sorted((totals.keys() | sales.keys()) - self.paced.keys())
            parts |= dict.fromkeys(others, self.paced[arm] / self._paced_share)
        for name, part in parts.items():
            by_price = totals.get(name, {})
            standing.slack += part * self.recorded_slack(by_price)
            standing.purchases += part * sum(cell.purchases for cell in by_price.values())
            if name in sales:
                awaited, slacks = sales[name].awaited(), self.slacks(sales[name])
                standing.slack += part * float(awaited @ slacks)
                standing.awaited += part * float(awaited.sum())
                standing.refunded_lately += part * sales[name].refunded_lately
                if name in self._unpaced:
                    customers = self._unpaced[name] / self._paced_share
                    standing.drift += customers * float(sales[name].per_customer() @ slacks)
        standing.purchases += standing.awaited
        return standing

    def committed(self, totals: DayTotals, sales: dict[str, Sales]) -> float:
        """Coupon spend of every arm: recorded, and expected of open offers."""
        micros = sum(cell.spend_micros for arm in totals.values() for cell in arm.values())
        return micros / MICROS + sum(
            float(arm.awaited_after(self.rule.ladder, totals.get(name, {})) @ self.coupons)
            for name, arm in sales.items()
        )

    def allowance(self, left: float, customers: float, sales: dict[str, Sales]) -> float:
        """What paced arms may spend per customer, for `left` to last the city's `customers`."""
        unpaced = sum(
            share * float(sales[name].per_customer() @ self.coupons)
            for name, share in self._unpaced.items()
            if name in sales
        )
        return (left / max(customers, 1e-9) - unpaced) / self._paced_share
