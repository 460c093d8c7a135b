"""A city's settings, checked against its bundles. No I/O."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from couponry.arrays import Floats
from couponry.config import CityConfig, Segment
from couponry.errors import InputError, suggestion
from couponry.formats.bundle import PLAN, Bundle
from couponry.formats.schema import Feature, Lineage, Schema, category
from couponry.limits import MAX_FEATURES
from couponry.method.ladder import Ladder
from couponry.method.money import label, to_micros
from couponry.method.rule import Rule
from couponry.v1 import sync_pb2


@dataclass(frozen=True)
class BundleFacts:
    """All that the controller keeps of a bundle. Cities that share a bundle share this."""

    ladder: Ladder
    schema: Schema
    curves: Floats
    has_plan: bool

    @classmethod
    def of(cls, bundle: Bundle) -> "BundleFacts":
        curves = bundle.curves
        fits = curves.ndim == 2 and len(curves) > 0 and curves.shape[1] == len(bundle.ladder)
        if not (fits and ((curves >= 0) & (curves <= 1)).all()):
            raise InputError(f"bundle {bundle.version} has no usable sample of curves")
        return cls(bundle.ladder, bundle.schema, curves, PLAN in bundle.files)


def bundles_named(config: CityConfig) -> list[str]:
    names = (config.model, *(arm.model for arm in config.arms.values()))
    return list(dict.fromkeys(filter(None, names)))


class Setup:
    def __init__(
        self, name: str, config: CityConfig, bundles: Mapping[str, BundleFacts], lineage: Lineage
    ) -> None:
        """`lineage` is the city's so far; it grows by what these settings need."""
        self.name, self.config, self.bundles = name, config, bundles
        try:
            self.ladder = self._ladder()
            floor = config.min_average_price or self.ladder.list_price
            Rule(self.ladder, floor, config.objective, config.unit_cost)
            self.lineage = lineage.grown_to(self._schema(lineage.current))
            self.segments = [self._segment_rule(segment) for segment in config.segments]
            self.arms = [self._arm(arm_name) for arm_name in sorted(config.arms)]
        except InputError as error:
            raise InputError(f"city {name!r}: {error}") from None

    def _ladder(self) -> Ladder:
        ladders = {self.bundles[version].ladder for version in bundles_named(self.config)}
        if self.config.ladder:
            ladders.add(Ladder.of(self.config.ladder))
        if len(ladders) > 1:
            listed = " and ".join(sorted(f"[{ladder}]" for ladder in ladders))
            raise InputError(f"its bundles and settings must share one ladder, not {listed}")
        return ladders.pop()

    def _schema(self, schema: Schema) -> Schema:
        for version in bundles_named(self.config):
            schema = schema.extended(self.bundles[version].schema)
        declared = [Feature(name=name, kind=kind) for name, kind in self.config.features.items()]
        schema = schema.extended(Schema(features=tuple(declared)))
        for segment in self.config.segments:
            for name, condition in segment.when.items():
                if name not in schema.places:
                    raise InputError(
                        f"segment {segment.name!r} tests the unknown feature {name!r}"
                        f"{suggestion(name, schema.places) or '; declare it under features'}"
                    )
                tested = Feature(
                    name=name,
                    kind="categorical" if condition.one_of else "numeric",
                    vocabulary=tuple(map(category, condition.one_of)),
                )
                schema = schema.extended(Schema(features=(tested,)))
        if len(schema.features) > MAX_FEATURES:
            raise InputError(f"it has more than {MAX_FEATURES} features")
        return schema

    def _segment_rule(self, segment: Segment) -> sync_pb2.SegmentRule:
        schema = self.lineage.current
        tests = [
            sync_pb2.FeatureTest(
                place=schema.places[name],
                at_least=-math.inf if condition.at_least is None else condition.at_least,
                below=math.inf if condition.below is None else condition.below,
                codes=[schema.codes[name][category(value)] for value in condition.one_of],
            )
            for name, condition in segment.when.items()
        ]
        return sync_pb2.SegmentRule(name=segment.name, tests=tests)

    def _arm(self, name: str) -> sync_pb2.ArmSnapshot:
        arm = self.config.arms[name]
        version = arm.model or self.config.model or ""
        if arm.strategy == "offline-ip" and not self.bundles[version].has_plan:
            raise InputError(f"arm {name!r} needs a bundle with a plan; see couponry plan")
        places = {}
        for segment, price in arm.prices.items():
            if to_micros(price) not in self.ladder.micros:
                raise InputError(
                    f"arm {name!r} has the price {label(price)}, "
                    f"which is not on the ladder [{self.ladder}]"
                )
            places[segment] = self.ladder.micros.index(to_micros(price))
        return sync_pb2.ArmSnapshot(
            name=name,
            strategy=arm.strategy,
            share=arm.share,
            model_version=version,
            segment_places=[places.get(segment.name, -1) for segment in self.config.segments],
        )
