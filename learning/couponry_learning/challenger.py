"""Train a candidate on a city's offers and test it against the serving model.

Nothing here talks to a server, so a simulation can call it too.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from couponry.allocation.budget import Budget
from couponry.allocation.days import DAY_SECONDS
from couponry.allocation.ladder import Ladder
from couponry.allocation.menu import Coupon, Menu
from couponry.allocation.stand_ins import MenuMapping
from couponry.arrays import Bools, Floats
from couponry.config import CityConfig
from couponry.customers.history import HISTORY_FEATURES
from couponry.errors import InputError, suggestion
from couponry.formats.bundle import Bundle
from couponry.formats.metrics import RetrainingMetrics
from couponry.formats.model import Model
from couponry.formats.schema import Schema
from couponry.progress import Progress, silent
from couponry_learning.promotion import PromotionTest, compare_models, responders_changed_at
from couponry_learning.training_data import FirstLog, TrainingData, first_log_columns
from couponry_training.models.fitting import AUTO
from couponry_training.models.later import LaterEffect, find_later_effect
from couponry_training.training import train_on

MIN_NEW_OUTCOMES = 150  # The new offers must hold this many purchases, and as many non-purchases.
MIN_OFFERS_OF_A_NEW_COUPON = 200
_HOLD_OUT_ONE_IN = 5
_WEIGHT_BEFORE_A_CHANGE = 0.02  # A change in demand multiplies earlier rows' weights by this.
_MIN_WEIGHT = 0.01  # Rows with less weight are dropped.


@dataclass(frozen=True)
class RetrainConfig:
    """How to train the candidate."""

    features: Sequence[str] = ()
    """The default is the serving model's features, and those that the city has gained since.

    A feature that was once left out stays out.
    """
    exclude: Sequence[str] = ()
    first_log: FirstLog | None = None
    half_life_days: float = 28.0
    family: str = AUTO
    seed: int = 0

    def __post_init__(self) -> None:
        if not self.half_life_days > 0:
            raise InputError(f"the half-life must be above 0 days, not {self.half_life_days}")


@dataclass(frozen=True)
class ChallengeResult:
    """Whether the candidate is better, and why. With too little data, none is trained."""

    outcome: Literal["better", "no_better", "too_little"]
    why: str
    new_offers: int = 0
    candidate: Bundle | None = None
    test: PromotionTest | None = None
    """None if there was no candidate, or no serving model to compare it with."""
    warnings: list[str] = field(default_factory=list)


def trained_until(serving: Bundle | None, deployed_at: float) -> float:
    """Return a time after which no offer can have been in the serving model's training data."""
    if serving is None:
        return -np.inf
    until = serving.metrics.retraining.until
    return deployed_at if until is None else until


def challenge(
    data: TrainingData,
    city: CityConfig,
    serving: Bundle | None,
    new_after: float,
    config: RetrainConfig,
    progress: Progress = silent,
) -> ChallengeResult:
    """Train a candidate, and say whether it should replace `serving`.

    Offers made after the time `new_after` are new to the serving model; see `trained_until`.
    """
    data = replace(data, columns=replace(data.columns, horizon_days=city.horizon_days))
    offered = city.menu or (serving and serving.menu)
    assert offered, "a city with no model has a menu of its own"
    known = serving.menu if serving else offered
    menu, too_new = _menu_to_learn(data, offered, known, bool(config.first_log))
    data = data.without([*too_new, *(name for name in known.names if name not in menu.names)])
    waiting = [
        f"the new coupon {name!r} has under {MIN_OFFERS_OF_A_NEW_COUPON} settled offers, so the "
        "candidate leaves it out, and exploring goes on"
        for name in too_new
    ]
    is_new = data.times > new_after
    count, purchases = int(is_new.sum()), int(data.offers["purchased"].filter(is_new).sum())
    if min(purchases, count - purchases) < MIN_NEW_OUTCOMES:
        why = (
            f"{count:,} new offers have settled, {purchases:,} of them bought; it takes "
            f"{MIN_NEW_OUTCOMES} that were bought and {MIN_NEW_OUTCOMES} that were not"
        )
        return ChallengeResult("too_little", why, count)
    if serving is None:
        first = _CandidateTrainer(data, city, menu, None, config, progress).train([])
        why = f"the city has no model, and {count:,} offers have settled"
        warnings = [*first.metrics.warnings, *_later_warnings(data, first, None)]
        return ChallengeResult("better", why, count, first, None, warnings)

    is_held_out = is_new & _held_out_customers(data, serving)
    trainer = _CandidateTrainer(data.filter(~is_held_out), city, menu, serving, config, progress)
    changes = serving.metrics.retraining.changes
    candidate = trainer.train(changes)
    changed_at = responders_changed_at(candidate, data.filter(is_new))
    # Offers from before a change cannot say which model is better now.
    held_out = data.filter(is_held_out & (data.times >= (changed_at or new_after)))
    budget = _budget_for(city, days=len(held_out.offers) / data.offers_a_day)
    test, note = compare_models(candidate, serving, held_out, budget, offered), ""
    if changed_at is not None or test.demand_changed:
        # Try a second candidate that all but ignores the old offers, and keep the better one.
        recent = trainer.train([*changes, changed_at or new_after])
        recent_test = compare_models(recent, serving, held_out, budget, offered)
        if recent_test.plain_likelihood.value > test.plain_likelihood.value:
            candidate, test = recent, recent_test.allowing_for_a_change()
            note = "demand has changed, so earlier offers count for little; "
    return ChallengeResult(
        outcome="better" if test.favours_candidate else "no_better",
        why=f"{note}{test}",
        new_offers=count,
        candidate=candidate,
        test=test,
        warnings=[
            *candidate.metrics.warnings,
            *test.flaws,
            *waiting,
            *_later_warnings(data, candidate, serving),
        ],
    )


def _later_warnings(data: TrainingData, candidate: Bundle, serving: Bundle | None) -> list[str]:
    """Warn a city with no horizon if its coupons have a later effect."""
    if candidate.metrics.horizon_days:
        return []
    if serving and (days := serving.metrics.horizon_days):
        return [
            "the serving model counts later effects, and the candidate does not, because the city "
            f"has no horizon; set horizon_days={days}"
        ]
    log = data.read(candidate.schema, candidate.menu)
    curves = Model(candidate).predict(log.features, log.baskets)
    effect = find_later_effect(log, candidate.menu, curves)
    return [effect.warning] if effect and effect.warning else []


class _CandidateTrainer:
    """Reads the training data once, so that several candidates can be trained on it."""

    def __init__(
        self,
        data: TrainingData,
        city: CityConfig,
        menu: Menu,
        serving: Bundle | None,
        config: RetrainConfig,
        progress: Progress,
    ) -> None:
        self._menu, self._config, self._progress = menu, config, progress
        self._earlier = LaterEffect.stored_in(serving.metrics) if serving else None
        served = list(serving.schema.feature_indexes) if serving else []
        left_out = (serving and serving.metrics.retraining.left_out) or []
        offered = dict.fromkeys([*city.features, *(HISTORY_FEATURES if city.history else ())])
        defaults = served + [name for name in offered if name not in {*served, *left_out}]
        for name in {*config.features, *config.exclude} - {
            *data.feature_columns,
            *defaults,
            *left_out,
        }:
            hint = suggestion(name, data.feature_columns)
            raise InputError(f"the city's offers have no feature {name!r}{hint}")
        names = [name for name in config.features or defaults if name not in config.exclude]
        self._left_out = sorted({*left_out, *defaults} - set(names))
        schema = data.schema(names)
        if serving and config.first_log:
            # The first log may have categories that no offer has had since.
            known = tuple(feature for feature in serving.schema.features if feature.name in names)
            schema = Schema(features=known).extended(schema)
        self._first_columns = first_log_columns(serving)
        self._log, self._times = data.log(schema, menu, config.first_log, self._first_columns)

    def train(self, changes: list[float]) -> Bundle:
        """Train a candidate. `changes` has the times at which demand changed."""
        config, times = self._config, self._times
        # The first log has no times, so its rows are taken to be as old as the oldest offer.
        ages = times.max() - times.clip(min=times[np.isfinite(times)].min())
        weights: Floats = 0.5 ** (ages / DAY_SECONDS / config.half_life_days)
        for change in changes:
            weights[times <= change] *= _WEIGHT_BEFORE_A_CHANGE
        bundle = train_on(
            replace(self._log, weights=weights)[weights >= _MIN_WEIGHT],
            menu=self._menu,
            family=config.family,
            seed=config.seed,
            progress=self._progress,
            earlier=self._earlier,
        )
        record = RetrainingMetrics(
            until=float(times.max()),
            changes=changes[-2:],  # Rows from before these two are already under `_MIN_WEIGHT`.
            first_log_columns=dict(self._first_columns),
            left_out=self._left_out,
        )
        return bundle.with_metrics(retraining=record.model_dump())


def _menu_to_learn(
    data: TrainingData, city: Menu, serving: Menu, has_first_log: bool
) -> tuple[Menu, list[str]]:
    """Return the candidate's menu, and the city's new coupons that have too few offers for it.

    Those keep their stand-in curves, and go on being explored. A retired coupon stays on the menu
    if there is a first log, because that log may have offers of it. No engine offers it.
    """
    mapping, counts = (
        MenuMapping(serving, city),
        Counter(data.coupon_names if city != serving else ()),
    )
    too_new = [name for name in mapping.new if counts[name] < MIN_OFFERS_OF_A_NEW_COUPON]
    kept = [c for c in serving.coupons if has_first_log and c.name in mapping.retired]
    coupons = [c for c in city.coupons if c.name not in too_new] + kept
    return (_with_coupons(city, coupons) if len(coupons) > 1 else serving), too_new


def _with_coupons(menu: Menu, coupons: Sequence[Coupon]) -> Menu:
    if isinstance(menu, Ladder):
        return Ladder.of(menu.list_price - coupon.amount_off for coupon in coupons)
    return replace(menu, coupons=tuple(coupons))


def _held_out_customers(data: TrainingData, serving: Bundle) -> Bools:
    """Mark the rows of the customers who are held out.

    The serving model's version seeds the choice. So running again gives a candidate no second
    chance on other customers, and each deploy brings a fresh choice.
    """
    keys = data.offers["customer_id"].hash(int(serving.version, 16))
    return (keys % _HOLD_OUT_ONE_IN == 0).to_numpy()


def _budget_for(city: CityConfig, days: float) -> Budget:
    """Return the city's budget, with its cap scaled to that many days of offers."""
    daily_caps = [city.max_daily_spend]
    if city.max_total_spend and city.starts and city.ends:
        daily_caps.append(city.max_total_spend / ((city.ends - city.starts).days + 1))
    daily_cap = min(filter(None, daily_caps), default=None)
    return replace(city.budget, max_spend=daily_cap and daily_cap * days)
