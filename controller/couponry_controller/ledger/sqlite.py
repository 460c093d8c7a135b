"""The ledger in one SQLite file, for one controller."""

import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from couponry.errors import InputError, Unavailable
from couponry_controller.ledger.database import Row


class _Session:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def run(self, sql: str, *values: Any) -> list[Row]:
        sql = sql.replace("IN (?)", "IN (SELECT value FROM json_each(?))")
        bound = [json.dumps(value) if isinstance(value, list) else value for value in values]
        return self._connection.execute(sql, bound).fetchall()

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        self._insert(table, rows, "")

    def insert_new(self, table: str, columns: Sequence[str], rows: Sequence[Row]) -> list[Row]:
        ending = f"ON CONFLICT DO NOTHING RETURNING {', '.join(columns[:2])}"
        return self._insert(f"{table} ({', '.join(columns)})", rows, ending)

    def _insert(self, target: str, rows: Sequence[Row], ending: str) -> list[Row]:
        # One statement releases the GIL once, where `executemany` would trade it for every row.
        returned: list[Row] = []
        for start in range(0, len(rows), 1024):
            part = rows[start : start + 1024]
            marks = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
            sql, values = f"INSERT INTO {target} VALUES {marks} {ending}", list(chain(*part))
            returned += self._connection.execute(sql, values)
        return returned

    def now(self) -> float:
        return time.time()

    def has_table(self, name: str) -> bool:
        return bool(self.run("SELECT 1 FROM sqlite_master WHERE name = ?", name))


class Sqlite:
    shared = False

    def __init__(self, path: Path) -> None:
        self._path = path
        self._idle: list[sqlite3.Connection] = []
        self._writer = threading.Lock()
        self._claim = FileLock(f"{path}.lock", thread_local=False)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.is_file():
                path.open("x").close()
                path.chmod(0o600)  # it holds the token keys
        except OSError as error:
            raise InputError(f"cannot create the ledger {path}: {error.strerror}") from error

    def claim(self) -> None:
        try:
            self._claim.acquire(timeout=5)  # one that is shutting down gets time to finish
        except Timeout:
            raise InputError(
                f"another controller is using {self._path}; several need PostgreSQL"
            ) from None

    @contextmanager
    def write(self) -> Iterator[_Session]:
        with self._writer, self._connection() as connection:
            connection.execute("BEGIN IMMEDIATE")
            with connection:
                yield _Session(connection)

    @contextmanager
    def read(self) -> Iterator[_Session]:
        with self._connection() as connection:
            yield _Session(connection)

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = sqlite3.connect(
                    self._path, isolation_level=None, check_same_thread=False, cached_statements=64
                )
                connection.execute("PRAGMA journal_mode = WAL")
                connection.execute("PRAGMA synchronous = FULL")
            try:
                yield connection
            finally:
                self._idle.append(connection)
        except sqlite3.OperationalError as error:
            raise Unavailable(f"the ledger is unavailable: {error}") from error
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                raise Unavailable(f"the ledger {self._path} is damaged: {error}") from error
            raise

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
        self._claim.release()
