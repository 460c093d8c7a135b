"""The features that describe a customer, and their packed form.

A packed vector has one float32 per feature, in order. NaN is the only missing value. A category
is packed as its place in the vocabulary; one that is not in the vocabulary is missing.
"""

import hashlib
import math
import re
import unicodedata
from collections.abc import Mapping
from functools import cached_property
from typing import Literal

from pydantic import BaseModel, ConfigDict

from couponry.errors import InputError, suggestion

_WHOLE_NUMBER = re.compile(r"(-?(?:0|[1-9]\d*))\.0+")
FLOAT32_MAX = 3.4028234e38


def category(value: str | float | bool) -> str:
    """The one spelling of a category: `1`, `1.0`, `"1"` and `" 1.0"` are all `"1"`."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return str(int(value)) if float(value).is_integer() else str(value)
    text = unicodedata.normalize("NFC", value.strip())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


class Feature(BaseModel):
    model_config = ConfigDict(frozen=True)

    name: str
    kind: Literal["numeric", "categorical"] = "numeric"
    vocabulary: tuple[str, ...] = ()


class Schema(BaseModel):
    model_config = ConfigDict(frozen=True)

    features: tuple[Feature, ...] = ()

    @cached_property
    def id(self) -> str:
        """Changes whenever the meaning of a packed vector does."""
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:16]

    @cached_property
    def places(self) -> dict[str, int]:
        return {feature.name: place for place, feature in enumerate(self.features)}

    @cached_property
    def codes(self) -> dict[str, dict[str, int]]:
        """For each categorical feature, the code of each category."""
        return {
            feature.name: {text: code for code, text in enumerate(feature.vocabulary)}
            for feature in self.features
            if feature.kind == "categorical"
        }

    def pack(self, values: Mapping[str, str | float | None]) -> tuple[list[float], dict[str, str]]:
        """Return the packed vector, and the categories that are not in their vocabulary."""
        places, codes = self.places, self.codes
        vector = [math.nan] * len(places)
        unknown: dict[str, str] = {}
        for name, value in values.items():
            place = places.get(name)
            if place is None:
                raise InputError(f"unknown feature {name[:256]!r}{suggestion(name, places)}")
            if value is None or value != value:
                continue
            if name in codes:
                text = category(value)
                if text in codes[name]:
                    vector[place] = codes[name][text]
                elif text:
                    unknown[name] = text
            elif isinstance(value, str):
                raise InputError(f"feature {name!r} is numeric, but was given as text")
            elif abs(value) > FLOAT32_MAX:
                raise InputError(f"feature {name!r} must be a finite 32-bit number, not {value}")
            else:
                vector[place] = value
        return vector, unknown

    def extended(self, other: "Schema") -> "Schema":
        """Append what `other` adds. Vectors packed for this schema keep their meaning."""
        features = {feature.name: feature for feature in self.features}
        for new in other.features:
            old = features.get(new.name, new)
            if old.kind != new.kind:
                raise InputError(f"feature {new.name!r} is {old.kind}, and cannot be {new.kind}")
            vocabulary = tuple(dict.fromkeys(old.vocabulary + new.vocabulary))
            features[new.name] = Feature(name=new.name, kind=new.kind, vocabulary=vocabulary)
        return Schema(features=tuple(features.values()))


class Lineage(BaseModel):
    """A city's schema, which only ever grows, so that no deploy breaks a backend's requests."""

    model_config = ConfigDict(frozen=True)

    current: Schema = Schema()
    widths: dict[str, int] = {}
    """The number of features of every schema id that the city has had."""

    @cached_property
    def version(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:16]

    def grown_to(self, schema: Schema) -> "Lineage":
        return Lineage(current=schema, widths={**self.widths, schema.id: len(schema.features)})
