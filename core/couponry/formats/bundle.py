"""The bundle: a trained model as a folder, and as one byte string on its way to engines.

| File | Holds |
|---|---|
| `manifest.json` | format version, ladder, features, metrics, a checksum of every other file |
| `model.onnx` | `features` in; `curve` (finished) and `raw_curve` (before projection) out |
| `curves.npy` | held-out customers' finished curves, from which the first day's λ is solved |
| `plan.npy` | only for Offline-IP: a price for each known customer |
"""

import hashlib
import io
import json
import shutil
import uuid
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from couponry.arrays import Floats
from couponry.errors import InputError
from couponry.formats.schema import Feature, Schema
from couponry.limits import MAX_BUNDLE_BYTES, MAX_FEATURES
from couponry.method.ladder import Ladder

FORMAT_VERSION = 1
MANIFEST, GRAPH, CURVES, PLAN = "manifest.json", "model.onnx", "curves.npy", "plan.npy"


class Manifest(BaseModel):
    format_version: int
    ladder: list[float]
    features: list[Feature]
    metrics: dict[str, Any]
    checksums: dict[str, str]


@dataclass(frozen=True)
class Bundle:
    manifest: Manifest
    files: Mapping[str, bytes]

    @classmethod
    def build(
        cls, ladder: Ladder, schema: Schema, graph: bytes, curves: Floats, metrics: dict[str, Any]
    ) -> "Bundle":
        manifest = Manifest(
            format_version=FORMAT_VERSION,
            ladder=list(ladder.prices),
            features=list(schema.features),
            metrics=metrics,
            checksums={},
        )
        files = {GRAPH: graph, CURVES: array_bytes(curves.astype(np.float32))}
        return cls(manifest, {}).with_files(files)

    def with_files(self, added: Mapping[str, bytes]) -> "Bundle":
        files = {name: data for name, data in {**self.files, **added}.items() if name != MANIFEST}
        checksums = {name: _checksum(data) for name, data in files.items()}
        manifest = self.manifest.model_copy(update={"checksums": checksums})
        files[MANIFEST] = manifest.model_dump_json(indent=1).encode()
        return self._open(files.__getitem__, "the new bundle")

    @classmethod
    def read(cls, folder: str | Path) -> "Bundle":
        path = Path(folder)
        if not (path / MANIFEST).is_file():
            cause = f"it has no {MANIFEST}" if path.exists() else "there is no such folder"
            raise InputError(f"{path} is not a bundle: {cause}")

        def read_file(name: str) -> bytes:
            with (path / name).open("rb") as file:
                return file.read(MAX_BUNDLE_BYTES + 1)

        return cls._open(read_file, f"bundle {path}")

    @classmethod
    def from_bytes(cls, data: bytes) -> "Bundle":
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > MAX_BUNDLE_BYTES:
                    raise InputError(f"the bundle is over the limit of {MAX_BUNDLE_BYTES} bytes")
                return cls._open(archive.read, "the bundle")
        except (zipfile.BadZipFile, EOFError, NotImplementedError) as error:
            raise InputError(f"the bundle is damaged: {error}") from error

    @classmethod
    def _open(cls, read: Callable[[str], bytes], what: str) -> "Bundle":
        try:
            files = {MANIFEST: read(MANIFEST)}
            manifest = _parse_manifest(files[MANIFEST], what)
            for name in (GRAPH, CURVES, *([PLAN] if PLAN in manifest.checksums else [])):
                files[name] = read(name)
                if sum(map(len, files.values())) > MAX_BUNDLE_BYTES:
                    raise InputError(f"{what} is over the limit of {MAX_BUNDLE_BYTES} bytes")
                if _checksum(files[name]) != manifest.checksums.get(name):
                    raise InputError(f"{what} is damaged: {name} does not match its checksum")
        except (OSError, KeyError) as error:
            raise InputError(f"{what} cannot be read: {error}") from error
        return cls(manifest, files)

    def write(self, folder: str | Path) -> None:
        """Write the folder whole or not at all. Only a bundle or an empty folder is replaced."""
        path = Path(folder).resolve()
        check_replaceable(path)
        draft, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex}") for _ in range(2))
        try:
            draft.mkdir(parents=True)
            for name, data in self.files.items():
                (draft / name).write_bytes(data)
            if path.exists():
                path.rename(old)
            draft.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)
            for leftover in (draft, old):
                shutil.rmtree(leftover, ignore_errors=True)

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, data in sorted(self.files.items()):
                archive.writestr(zipfile.ZipInfo(name), data)
        return buffer.getvalue()

    @cached_property
    def version(self) -> str:
        """Names this exact content: the manifest holds every other file's checksum."""
        return _checksum(self.files[MANIFEST])[:16]

    @cached_property
    def ladder(self) -> Ladder:
        return Ladder.of(self.manifest.ladder)

    @cached_property
    def schema(self) -> Schema:
        return Schema(features=tuple(self.manifest.features))

    @cached_property
    def curves(self) -> Floats:
        sample: Floats = np.load(io.BytesIO(self.files[CURVES]), allow_pickle=False)
        return sample


def check_replaceable(path: Path) -> None:
    """Refuse a place for a bundle that holds anything else."""
    if path.is_file():
        raise InputError(f"{path} is a file; a bundle is a folder")
    names = {entry.name for entry in path.iterdir()} if path.exists() else set()
    if others := names - {MANIFEST, GRAPH, CURVES, PLAN}:
        raise InputError(f"{path} holds {min(others)!r}, which is not part of a bundle")


def array_bytes(array: np.ndarray[Any, Any]) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _parse_manifest(text: bytes, what: str) -> Manifest:
    try:
        fields = json.loads(text)
        version = fields["format_version"]
        manifest = Manifest.model_validate(fields) if version == FORMAT_VERSION else None
    except (ValidationError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{what} is damaged: {MANIFEST} is not a valid manifest") from error
    if manifest is None:
        raise InputError(
            f"{what} has format version {version}; this release reads version {FORMAT_VERSION}"
        )
    if len(manifest.features) > MAX_FEATURES:
        raise InputError(f"{what} has more than {MAX_FEATURES} features")
    return manifest
