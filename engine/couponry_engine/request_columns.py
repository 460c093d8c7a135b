"""Requests read a field at a time, since reading each one's fields costs more than the inference.

A protobuf parser merges messages that follow one another. So requests, written end to end and
parsed as one message whose every field is repeated, become a column per field. A map is a repeated
message of a key and a value, and in the same way becomes a column of each.
"""

from collections.abc import Sequence
from typing import Any

from google.protobuf import descriptor_pb2, message_factory

from couponry.v1.engine_pb2 import AllocateRequest


def _merged_class() -> Any:
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="columns.proto", syntax="proto3")
    entries = file.message_type.add(name="Entries").field
    entries.add(name="names", number=1, type=field.TYPE_STRING, label=field.LABEL_REPEATED)
    entries.add(name="values", number=2, type=field.TYPE_DOUBLE, label=field.LABEL_REPEATED)
    merged = file.message_type.add(name="Merged").field
    for own in AllocateRequest.DESCRIPTOR.fields:
        column: Any = merged.add(name=own.name, number=own.number)
        if own.name == "numeric":
            column.type_name = "Entries"
        else:
            column.type = field.TYPE_BYTES if own.is_repeated else own.type
            column.label = field.LABEL_REPEATED
    return message_factory.GetMessages([file])["Merged"]


_Merged = _merged_class()


class Columns:
    def __init__(self, requests: Sequence[AllocateRequest]) -> None:
        self.requests = requests
        for request in requests:
            request.DiscardUnknownFields()  # a malformed map entry is kept among them
        self._wires = [request.SerializeToString() for request in requests]
        self._merged = _Merged.FromString(b"".join(self._wires))
        self._present = {field.name for field, _ in self._merged.ListFields()}

    def __len__(self) -> int:
        return len(self.requests)

    def column(self, field: str, absent: Any) -> list[Any]:
        """A single field of every request. `values` comes as the bytes of its floats."""
        if field not in self._present:
            return [absent] * len(self)
        if len(found := getattr(self._merged, field)) == len(self):
            return found[:]  # type: ignore[no-any-return]
        alone = (getattr(_Merged.FromString(wire), field) for wire in self._wires)
        return [found[0] if found else absent for found in alone]

    def rows_with(self, *fields: str) -> list[int]:
        """The requests in which any of these texts, lists or maps is not empty."""
        rows: set[int] = set()
        for field in self._present.intersection(fields):
            rows.update(row for row, each in enumerate(self.requests) if getattr(each, field))
        return sorted(rows)

    def numbers(self, row: int) -> Any:
        """One request's `numeric`, as a message of `names` and `values`."""
        return _Merged.FromString(self._wires[row]).numeric
