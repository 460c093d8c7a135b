"""What needs the owner's attention in a city, each time with what to do about it."""

import shlex
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from couponry.allocation.days import DAY_SECONDS
from couponry.config import CityConfig
from couponry.customers.history import HISTORY_FEATURES
from couponry.formats.status import money_text, store_text
from couponry_controller.ledger.results import StepRun
from couponry_controller.page.spending import Spending

_STALE_SECONDS = 2 * DAY_SECONDS
_CLEARLY_OVER = 1.05
_MOSTLY = 0.5  # the share of requests from which a feature without a usable value is named
_STEP_NAMES = {"retrain": "Retraining", "results": "Working out the result"}
_VERDICTS = {
    "loss": (
        "Coupons cost more than they bring in.",
        "Lower the budget or pause them, or try smaller coupons.",
    ),
    "unreliable": (
        "Orders with no coupon do not reach Couponry, so coupons seem to cause every sale.",
        "Have your developer report every order.",
    ),
}


class Item(NamedTuple):
    problem: str
    remedy: str
    command: str = ""


def attention_for(
    name: str,
    status: Mapping[str, Any],
    config: CityConfig,
    runs: Mapping[str, StepRun],
    last_week: Spending,
    now: float,
) -> list[Item]:
    """Return the items for a city of a plain status. Those that stop coupons come first."""
    return [
        *_serving(name, status, config),
        *_overspending(last_week, status["cities"][name]),
        *_daily_job(name, runs, now),
        *_measuring(name, status["cities"][name], config),
    ]


def _serving(name: str, status: Mapping[str, Any], config: CityConfig) -> Iterator[Item]:
    city, engines, store = status["cities"][name], status["engines"], status["customer_store"]
    if not engines:
        problem = "No engine is connected, so customers may be getting no coupons."
        yield Item(problem, "Ask whoever runs Couponry to start one, or to see why it is cut off.")
    for cause in {engine["refusals"][name] for engine in engines if name in engine["refusals"]}:
        problem = f"An engine cannot apply this city's settings: {cause}."
        yield Item(problem, "Ask whoever runs Couponry to upgrade it, or to undo the last change.")
    if config.paused:
        yield Item(
            "Coupons are paused.", "Resume them under “Budget and pause” when you are ready."
        )
    elif config.shadow:
        problem = "The city is in shadow mode: offers are worked out, but nobody gets them."
        yield Item(problem, "To go live, run:", _set(name, "shadow=false"))
    elif city["state"] == "outside_campaign":
        problem = "Today is outside the campaign's dates, so nobody gets a coupon."
        remedy = "If that is not intended, change the dates:"
        yield Item(problem, remedy, _set(name, "starts=DATE ends=DATE"))
    elif stop := city["stopping_cap"]:
        spent, held = money_text(stop["spent"], city), money_text(stop["held"], city)
        yield Item(
            f"Coupons have stopped at the budget of {money_text(stop['limit'], city)}: {spent} is "
            f"spent, and open offers hold {held}.",
            "They start again when there is room. To go on at once, raise the budget below.",
        )
    if city["above_terms"]:
        yield Item(
            f"Today's discounts are {money_text(city['above_terms'], city)} higher than the "
            "coupons' terms allow.",
            "Have your developer check how the shop applies them.",
        )
    if config.needs_customer_store and store and (not store["ready"] or store["unreachable_from"]):
        remedy = "Coupons with a limit per customer are withheld. Tell whoever runs Couponry."
        yield Item(store_text(store), remedy)
    elif city["failed_look_ups"]:
        problem = f"{city['failed_look_ups']:,} of today's offers had no customer history."
        yield Item(problem, "If that number grows, have the customer store checked.")
    # A new customer has no history, and that is no fault of the shop.
    sent = {name: own for name, own in city["features"].items() if name not in HISTORY_FEATURES}
    if gaps := [name for name, own in sent.items() if own["missing"] + own["unknown"] > _MOSTLY]:
        problem = f"Most of today's requests have no usable value for {', '.join(gaps)}."
        yield Item(problem, "Coupons are aimed less well. Have your developer send them.")


def _overspending(week: Spending, city: Mapping[str, Any]) -> Iterator[Item]:
    if week.budget and week.total.spend > _CLEARLY_OVER * week.budget:
        yield Item(
            f"The 7 days before today spent {money_text(week.total.spend, city)}, against a budget "
            f"of {money_text(week.budget, city)}.",
            "With few orders that can be chance. If it goes on, limit each day's spend below, "
            "and have it checked that orders are reported promptly.",
        )


def _daily_job(name: str, runs: Mapping[str, StepRun], now: float) -> Iterator[Item]:
    again = f"couponry daily --city {shlex.quote(name)}"
    for step, run in sorted(runs.items()):
        if cause := "it was killed before it had finished" if run.is_lost(now) else run.failure:
            remedy = "Serving goes on as before. It is tried again each day, or at once with:"
            yield Item(f"{_STEP_NAMES[step]} failed: {cause.rstrip('.')}.", remedy, again)
    if runs and (idle := now - max(run.started_at for run in runs.values())) > _STALE_SECONDS:
        problem = f"The daily job has not run for {idle // DAY_SECONDS:.0f} days."
        yield Item(problem, "Have its schedule checked (daily_job_at), and run:", again)
    result = runs.get("results", StepRun()).result
    if result and result["verdict"] in _VERDICTS:
        yield Item(*_VERDICTS[result["verdict"]])


def _measuring(name: str, city: Mapping[str, Any], config: CityConfig) -> Iterator[Item]:
    if not config.holdout_share:
        problem = "No customers are held out from coupons, so nobody can tell whether they pay."
        shares = [
            f"arms.{_key(arm)}.share={0.9 * own.share:.9g}" for arm, own in config.arms.items()
        ]
        holdout = "arms.holdout.strategy=holdout arms.holdout.share=0.1"
        yield Item(problem, "Hold out a tenth:", _set(name, f"{shlex.join(shares)} {holdout}"))
    if config.margin is None and not config.unit_cost and city["form"] != "none":
        yield Item(
            "This city has no margin, so its result is not profit. Coupons can raise sales and "
            "still lose money.",
            "Give the share of a sale that is left after the cost of goods, such as 40%:",
            _set(name, "objective=profit margin=0.4"),
        )


def _key(arm: str) -> str:
    return f'"{arm}"' if "." in arm else arm


def _set(city: str, settings: str) -> str:
    return f"couponry city set {shlex.quote(city)} {settings}"
