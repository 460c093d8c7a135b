"""From a request's features to the city's packed vector, and from that to a bundle's."""

import math
import struct

import numpy as np

from couponry.arrays import Floats
from couponry.errors import InputError
from couponry.formats.schema import Lineage, Schema
from couponry.limits import MAX_TEXT
from couponry.v1.engine_pb2 import AllocateRequest
from couponry_engine.named_numbers import NamedNumbers

_MISSING = struct.pack("<f", math.nan)


class Packer:
    def __init__(self, lineage: Lineage) -> None:
        self.schema, self.width = lineage.current, len(lineage.current.features)
        self._forms = {
            schema_id: (width, _values_header(width), _MISSING * (self.width - width))
            for schema_id, width in lineage.widths.items()
        }
        self._row = struct.Struct(f"<{self.width}f")
        self._numbers = NamedNumbers(self.schema)
        self._categorical = np.array([self.schema.places[n] for n in self.schema.codes], np.intp)
        self._vocabulary_sizes = np.array([len(codes) for codes in self.schema.codes.values()])

    def pack(self, request: AllocateRequest, unknown: dict[str, str]) -> bytes:
        """Return the vector as float32 bytes. Categories outside it are added to `unknown`."""
        numeric, categorical = request.numeric, request.categorical
        named: dict[str, str | float] = {}
        if schema_id := request.schema_id:
            packed = self._packed(request, schema_id)
            if not (numeric or categorical):
                return packed
            vector, named = list(self._row.unpack(packed)), dict(numeric)
        elif request.values:
            raise InputError("packed values need the schema_id from DescribeCity")
        else:
            vector = self._numbers.read(request, unknown)
        for name in categorical:
            if name in numeric:
                raise InputError(f"feature {name!r} is given as both numeric and categorical")
            named[name] = text = categorical[name]
            if len(text) > MAX_TEXT:
                raise InputError(f"feature {name!r} is longer than {MAX_TEXT} characters")
        for name, value in named.items():
            if not math.isnan(vector[place := self.schema.place(name)]):
                raise InputError(f"give feature {name!r} by name or packed, not both")
            vector[place] = self.schema.encode(name, value, unknown)
        try:
            return self._row.pack(*vector)
        except OverflowError:
            self.schema.pack(dict(numeric))  # names the feature
            raise

    def _packed(self, request: AllocateRequest, schema_id: str) -> bytes:
        if schema_id not in self._forms:
            raise InputError(
                f"schema_id {schema_id[:40]!r} is not this city's, "
                f"which is {self.schema.id!r}; call DescribeCity"
            )
        width, header, padding = self._forms[schema_id]
        if len(request.values) != width:
            raise InputError(
                f"the schema has {width} features, but got {len(request.values)} values"
            )
        # `values` is the last field, so the wire form ends in its raw floats. Taking them from
        # there is several times faster than reading the field.
        wire = request.SerializeToString()
        start = len(wire) - 4 * width
        if wire.endswith(header, 0, start):
            return wire[start:] + padding
        return struct.pack(f"<{width}f", *request.values) + padding  # it has unknown fields

    def faults(self, features: Floats) -> dict[int, InputError]:
        """The rows that hold an infinity or a code that names no category."""
        bad = np.isinf(features)
        if len(self._categorical):
            codes = features[:, self._categorical]
            outside = (codes < 0) | (codes >= self._vocabulary_sizes)
            bad[:, self._categorical] = outside | (codes > np.floor(codes))
        if not np.count_nonzero(bad):
            return {}
        faults = {}
        for row in np.flatnonzero(bad.any(axis=1)).tolist():
            place = int(bad[row].argmax())
            feature = self.schema.features[place]
            wanted = "finite" if feature.kind == "numeric" else "a place in its vocabulary"
            faults[row] = InputError(
                f"feature {feature.name!r} must be {wanted} or NaN, not {features[row, place]:g}"
            )
        return faults


def _values_header(width: int) -> bytes:
    """The tag and length that precede `width` values on the wire."""
    return AllocateRequest(values=[0.0] * width).SerializeToString()[: -4 * width or None]


class Selection:
    """Picks a bundle's features out of the city's, and translates their category codes."""

    def __init__(self, city: Schema, bundle: Schema) -> None:
        self._same = city.id == bundle.id
        self._columns = np.array([city.places[f.name] for f in bundle.features], np.intp)
        self._translations = {
            bundle.places[name]: np.array([*map(known.find, city.codes[name]), None], np.float32)
            for name, known in bundle.vocabularies.items()
            if known.codes != city.codes[name]
        }
        self._lost = {
            bundle.features[column].name: (self._columns[column], lost)
            for column, translation in self._translations.items()
            if len(lost := np.flatnonzero(np.isnan(translation[:-1])))
        }

    def strangers(self, features: Floats) -> dict[str, int]:
        """By feature, how many rows have a category that the city knows and the bundle does not."""
        counts = {
            name: int(np.isin(features[:, column], lost).sum())
            for name, (column, lost) in self._lost.items()
        }
        return {name: count for name, count in counts.items() if count}

    def __call__(self, features: Floats) -> Floats:
        if self._same:
            return features
        selected = features.take(self._columns, axis=1)
        for column, translation in self._translations.items():
            codes = np.nan_to_num(selected[:, column], nan=-1).astype(np.intp)
            selected[:, column] = translation[codes]
        return selected
