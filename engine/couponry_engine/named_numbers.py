"""Reads a request's `numeric` map whole, since reading it by key costs more than the inference.

On the wire a map is a repeated message of a key and a value, and a parser merges repeats of a
single message. Parsed as one message of repeated keys and repeated values, and written again, the
map becomes all its names followed by an array of doubles. Requests with the same names then share
one look-up of their places.
"""

import math
import struct
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, message_factory

from couponry.formats.schema import Schema
from couponry.v1.engine_pb2 import AllocateRequest

_LAYOUTS = 64  # kept for each schema


def _columns_class() -> Any:
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="columns.proto", syntax="proto3")
    entries = file.message_type.add(name="Entries").field
    entries.add(name="names", number=1, type=field.TYPE_STRING, label=field.LABEL_REPEATED)
    entries.add(name="values", number=2, type=field.TYPE_DOUBLE, label=field.LABEL_REPEATED)
    file.message_type.add(name="Columns").field.add(
        name="numeric", number=AllocateRequest.NUMERIC_FIELD_NUMBER, type_name="Entries"
    )
    return message_factory.GetMessages([file])["Columns"]


_Columns = _columns_class()


class _Layout(NamedTuple):
    arrange: Callable[[Sequence[float]], Sequence[float]]
    """From the values and a last NaN to the packed vector, with two spare entries at its end."""
    categories: list[str]
    """The names among them of categorical features, whose numbers are not yet codes."""


class NamedNumbers:
    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._layouts: dict[bytes, _Layout] = {}

    def read(self, request: AllocateRequest, unknown: dict[str, str]) -> list[float]:
        """The packed vector of `request.numeric`. Numbers too large for it are left as they are."""
        request.DiscardUnknownFields()  # a malformed entry is kept among them
        count = len(request.numeric)
        entries = _Columns.FromString(request.SerializeToString()).numeric
        wire = entries.SerializeToString()
        names = wire[: len(wire) - 8 * count]
        layout = self._layouts.get(names) or self._lay_out(names, entries.names[:])
        values = struct.unpack_from(f"<{count}d", wire, len(names))
        vector = list(layout.arrange((*values, math.nan)))
        del vector[-2:]
        for name in layout.categories:
            code = self._schema.encode(name, request.numeric[name], unknown)
            vector[self._schema.places[name]] = code
        return vector

    def _lay_out(self, key: bytes, names: list[str]) -> _Layout:
        schema = self._schema
        if strays := set(names).difference(schema.places):
            schema.place(min(strays))
        sources = dict.fromkeys(schema.places, -1)
        sources.update(zip(names, range(len(names)), strict=True))
        categories = [name for name in schema.vocabularies if sources[name] >= 0]
        if len(self._layouts) >= _LAYOUTS:
            self._layouts.clear()
        # Given fewer than two places, `itemgetter` would not return a tuple.
        layout = self._layouts[key] = _Layout(itemgetter(*sources.values(), -1, -1), categories)
        return layout
