"""Secrets and certificates, read from the files and variables that the config names."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from couponry.config import SecurityConfig
from couponry.errors import InputError

MIN_KEY_LENGTH = 16


def read_secret(source: str) -> bytes:
    """Read `env:NAME` or a file."""
    if source.startswith("env:"):
        name = source.removeprefix("env:")
        if not os.environ.get(name):
            raise InputError(f"the environment variable {name} is not set")
        return os.environ[name].encode()
    try:
        return Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None


def read_keys(security: SecurityConfig, role: str) -> list[str]:
    """A role's keys. Servers accept them all, and callers send the first."""
    setting = f"{role}_key"
    source = getattr(security, setting)
    if source is None:
        return []
    try:
        keys = read_secret(source).decode("utf-8-sig", errors="replace").split()
    except InputError as error:
        if source.startswith("env:"):
            raise
        # The setting may be the key itself, pasted in by mistake, so its value stays out.
        cause = str(error).rpartition(": ")[2]
        raise InputError(f"security.{setting} must name a file or env:NAME: {cause}") from None
    if not keys or not all(len(key) >= MIN_KEY_LENGTH and key.isascii() for key in keys):
        raise InputError(
            f"security.{setting}: each key needs at least {MIN_KEY_LENGTH} ASCII characters"
        )
    return keys


@dataclass(frozen=True)
class Credentials:
    """How a caller proves itself and checks the server. Certificates and their key are PEM."""

    key: str | None = field(default=None, repr=False)
    authority: bytes | None = None
    """With it, calls use TLS."""
    certificate: bytes | None = None
    private_key: bytes | None = field(default=None, repr=False)
    server_name: str | None = None

    @classmethod
    def from_config(cls, security: SecurityConfig, role: str) -> "Credentials":
        def read(source: str | None) -> bytes | None:
            return read_secret(source) if source else None

        return cls(
            key=next(iter(read_keys(security, role)), None),
            authority=read(security.authority),
            certificate=read(security.certificate),
            private_key=read(security.private_key),
            server_name=security.server_name,
        )

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        return (("authorization", f"Bearer {self.key}"),) if self.key else ()
