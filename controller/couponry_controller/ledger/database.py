"""What the ledger needs from a database, which SQLite and PostgreSQL provide alike.

Writers take turns: one write transaction runs at a time across all processes. That makes every
check-then-write in the ledger safe without row locks. A commit is durable when it returns. A
database that cannot be reached or written raises `Unavailable`.
"""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from couponry.client.credentials import read_secret
from couponry.errors import InputError

Row = tuple[Any, ...]


class Session(Protocol):
    def run(self, sql: str, *values: Any) -> list[Row]:
        """Run one statement with `?` placeholders. `IN (?)` takes a list."""

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        """Insert whole rows in the fastest way there is."""

    def insert_new(self, table: str, columns: Sequence[str], rows: Sequence[Row]) -> list[Row]:
        """Insert, in order, the rows that break no unique key. Return their first two columns."""

    def now(self) -> float:
        """Unix seconds on the database's clock, which all controllers share."""

    def has_table(self, name: str) -> bool: ...


class Database(Protocol):
    """Usable from any thread."""

    shared: bool
    """Whether several controllers may use it at once."""

    def write(self) -> AbstractContextManager[Session]:
        """A transaction, committed on leaving unless there was an error."""

    def read(self) -> AbstractContextManager[Session]:
        """Single statements that wait for no writer's turn."""

    def claim(self) -> None:
        """Refuse to go on if this is a second controller on a database that allows one."""

    def close(self) -> None: ...


def connect(store: str, create: bool = True) -> Database:
    if store.startswith("env:"):
        store = read_secret(store, "controller.store").decode().strip()
    if store.startswith(("postgresql://", "postgres://")):
        from couponry_controller.ledger.postgres import Postgres

        return Postgres(store, writable=create)
    if re.search(r"://|\b(host|dbname|user|password) *=", store):
        raise InputError("controller.store must be a file's path or a postgresql:// URL")
    if not create and not Path(store).exists():
        raise InputError(f"there is no ledger at {store}: no controller has run on it yet")
    from couponry_controller.ledger.sqlite import Sqlite

    return Sqlite(Path(store))
