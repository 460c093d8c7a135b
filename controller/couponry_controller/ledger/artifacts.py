"""Bundles and schemas, stored under the hash of their content, so that any controller has them."""

import re

from couponry.errors import NotFound
from couponry_controller.ledger.database import BULK_SECONDS, Database


def put(database: Database, version: str, content: bytes) -> None:
    """Store an artifact, or mend a damaged copy. One statement, so it needs no writer's turn."""
    with database.read(BULK_SECONDS) as session:
        session.run(
            "INSERT INTO artifacts VALUES (?, ?) ON CONFLICT (version) DO UPDATE "
            "SET content = excluded.content WHERE artifacts.content <> excluded.content",
            version,
            content,
        )


def get(database: Database, version: str) -> bytes:
    if re.fullmatch(r"[0-9a-f]{16}", version):
        with database.read(BULK_SECONDS) as session:
            for (content,) in session.run(
                "SELECT content FROM artifacts WHERE version = ?", version
            ):
                return bytes(content)
    raise NotFound(f"the ledger has no bundle or schema of version {version[:64]!r}")
