"""The five strategies by which an arm picks a price."""

from dataclasses import dataclass

import numpy as np

from couponry.arrays import Floats, Ints
from couponry.formats.model import Model
from couponry.formats.plan import Plan
from couponry.method.rule import Rule
from couponry.v1.engine_pb2 import REASON_ALLOCATED, REASON_UNPLANNED
from couponry_engine import draws
from couponry_engine.crowd import Crowd, Decisions
from couponry_engine.packing import Selection


@dataclass(frozen=True)
class Predictor:
    """A loaded bundle as one city uses it."""

    model: Model
    plan: Plan | None
    selection: Selection


@dataclass(frozen=True)
class Arm:
    name: str
    strategy: str
    share: float
    lam: float
    model_version: str
    predictor: Predictor | None
    segment_places: tuple[int, ...]
    rule: Rule

    def decide(self, crowd: Crowd, day: int, mode: int) -> Decisions:
        """Any `mode` but ALLOCATED is the reason for offering the highest eligible price."""
        count = len(crowd.positions)
        curves = self._curves(crowd)
        reasons = np.full(count, mode, np.int8)
        propensities: Floats | float = 1.0
        if self.strategy in ("ldm-ir", "ldm"):
            chosen = self.rule.choose(curves, self.lam, draws.uniform(crowd.hashes), crowd.eligible)
        elif self.strategy == "random":
            chosen, propensities = self._at_random(crowd, day)
        else:
            chosen = self._looked_up(crowd)
            unplanned = chosen < 0
            if crowd.eligible is not None:
                unplanned |= ~crowd.eligible[np.arange(count), chosen]
            chosen = np.where(unplanned, self._highest(crowd), chosen)
            reasons[unplanned & (mode == REASON_ALLOCATED)] = REASON_UNPLANNED

        offered = chosen
        if mode != REASON_ALLOCATED:
            offered, propensities = self._highest(crowd), 1.0
        conversions = curves[np.arange(count), offered]
        return Decisions(chosen, offered, reasons, propensities, curves, conversions)

    def _curves(self, crowd: Crowd) -> Floats:
        if self.predictor is None:
            return np.zeros((len(crowd.positions), len(self.rule.ladder)), np.float32)
        features = self.predictor.selection(crowd.features)
        return self.predictor.model.curves(features, projected=self.strategy != "ldm")

    def _at_random(self, crowd: Crowd, day: int) -> tuple[Ints, Floats | float]:
        """The draw lasts the day, so that no one can ask again until a better coupon comes up."""
        drawn = draws.independent(crowd.hashes, draws.hash_texts([str(day)], "day"))
        if crowd.eligible is None:
            return (drawn * len(self.rule.ladder)).astype(np.intp), 1 / len(self.rule.ladder)
        ranks = crowd.eligible.cumsum(axis=1)
        return (ranks > (drawn * ranks[:, -1])[:, None]).argmax(axis=1), 1 / ranks[:, -1]

    def _looked_up(self, crowd: Crowd) -> Ints:
        if self.strategy == "offline-ip" and self.predictor and self.predictor.plan:
            return self.predictor.plan.look_up(crowd.customer_ids)
        return np.array([*self.segment_places, -1])[crowd.segments]

    def _highest(self, crowd: Crowd) -> Ints:
        top = len(self.rule.ladder) - 1
        if crowd.eligible is None:
            return np.full(len(crowd.positions), top)
        from_top: Ints = crowd.eligible[:, ::-1].argmax(axis=1)
        return top - from_top
