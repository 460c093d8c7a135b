"""The ledger in PostgreSQL, for any number of controllers.

The writer's lock is an advisory lock that each write transaction takes first. Every call has a
deadline, which a `Watchdog` enforces. PostgreSQL also ends an abandoned statement by itself, so
that other controllers can write.

Connections are opened on the calling thread, and kept in a list between calls. psycopg-pool would
open them in the background, where the cause of a failure never reaches the caller, and where its
growing pauses between attempts would delay recovery from an outage.
"""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

import psycopg
from psycopg.conninfo import conninfo_attempts, conninfo_to_dict

from couponry.errors import InputError, Unavailable
from couponry_controller.ledger.database import CALL_SECONDS, FORMAT, Row, upsert_clause
from couponry_controller.ledger.watchdog import Watchdog

Connection = psycopg.Connection[Row]

# Each release names its connections after the ledger format that it writes.
_FORMAT_BY_APPLICATION_NAME = {"couponry": 1, "couponry ledger": 2} | {
    f"couponry ledger {version}": version for version in range(3, FORMAT + 1)
}
_CONNECTION_DEFAULTS: dict[str, Any] = {
    "application_name": f"couponry ledger {FORMAT}",
    "connect_timeout": 3,
    "keepalives_idle": 3,
    "keepalives_interval": 1,
    "tcp_user_timeout": 5000,
}
# The server disconnects a controller that freezes while it has the writer's lock, so that the
# others can go on. Commits are made durable even where the server's default says otherwise.
_SESSION_SETTINGS = """
    SET idle_in_transaction_session_timeout = '2s';
    SET lock_timeout = '2500ms';
    SET statement_timeout = '60s';
    SET default_transaction_isolation = 'read committed';
    SET plan_cache_mode = force_custom_plan;
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'
"""
# With this, the server ends a running statement once its client has gone, and so frees its locks.
# PostgreSQL has the setting from version 14, and not on Windows.
_CHECK_FOR_CLIENT = "SET client_connection_check_interval = '250ms'"
_ENCODINGS = ("UTF8", "SQL_ASCII")  # SQL_ASCII stores whatever bytes it is given
_UNAVAILABLE_ERRORS = (
    psycopg.OperationalError,
    psycopg.InternalError,
    psycopg.errors.InsufficientPrivilege,
    TimeoutError,
)
_WRITER_LOCK = 0x636F7570  # "coup" in ASCII; every release must use the same number
# The idle timeout above does not apply to a client that froze in the middle of a statement. A
# controller that could not get the lock disconnects such a client with this query.
_END_FROZEN_WRITER = f"""
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND objid = {_WRITER_LOCK} AND granted
    AND datname = current_database() AND wait_event_type = 'Client'
    AND clock_timestamp() - state_change > '2s'
"""


def _array(items: list[Any]) -> str:
    """Format a list as a PostgreSQL array parameter, much faster than psycopg does it."""
    with suppress(TypeError):  # most lists are of ids that need no escaping
        plain = "".join(items)
        if items and '"' not in plain and "\\" not in plain:
            return '{"' + '","'.join(items) + '"}'
    escaped = (str(item).replace("\\", "\\\\").replace('"', '\\"') for item in items)
    return "{" + ",".join(f'"{item}"' for item in escaped) + "}"


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


class _Session:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def run(self, sql: str, *values: Any) -> list[Row]:
        sql = sql.replace("IN (?)", "= ANY(?)").replace("?", "%s")
        bound = [_array(value) if isinstance(value, list) else value for value in values]
        cursor = self._connection.execute(sql, bound, binary=True)
        return cursor.fetchall() if cursor.description else []

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        if rows:
            with self._connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)

    def insert_new(self, table: str, columns: Sequence[str], rows: Sequence[Row]) -> list[Row]:
        suffix = f"ON CONFLICT DO NOTHING RETURNING {', '.join(columns[:2])}"
        return self._insert(table, columns, rows, suffix)

    def upsert(self, table: str, columns: Sequence[str], keys: int, rows: Sequence[Row]) -> None:
        if rows:
            self._insert(table, columns, rows, upsert_clause(columns, keys))

    def _insert(
        self, table: str, columns: Sequence[str], rows: Sequence[Row], suffix: str
    ) -> list[Row]:
        # Sending all rows as one JSON parameter is far faster than a parameter for every cell.
        # A key that is left out is NULL, and many cells are.
        names = ", ".join(columns)
        records = [
            {name: cell for name, cell in zip(columns, row, strict=True) if cell is not None}
            for row in rows
        ]
        return self.run(
            f"INSERT INTO {table} ({names}) "
            f"SELECT {names} FROM json_populate_recordset(NULL::{table}, ?) {suffix}",
            json.dumps(records, ensure_ascii=False),  # a SQL_ASCII database refuses \u escapes
        )

    def now(self) -> float:
        return float(self.run("SELECT extract(epoch FROM clock_timestamp())")[0][0])

    def has_table(self, name: str) -> bool:
        return bool(self.run("SELECT to_regclass(?) IS NOT NULL", name)[0][0])


def _configure(connection: Connection) -> None:
    connection.execute(_SESSION_SETTINGS)
    with suppress(psycopg.errors.UndefinedObject, psycopg.errors.InvalidParameterValue):
        connection.execute(_CHECK_FOR_CLIENT)


def _check_writable(connection: Connection) -> None:
    # libpq's `target_session_attrs` trusts what the server announces at login. PgBouncer repeats
    # the first announcement that it heard, even after that standby has been promoted.
    if connection.execute("SHOW transaction_read_only").fetchone() == ("on",):
        raise psycopg.OperationalError(
            f"the server at {connection.info.host}, port {connection.info.port}, is read-only"
        )
    encoding = connection.info.parameter_status("server_encoding")
    if encoding not in _ENCODINGS:
        raise InputError(
            f"the ledger's database has the encoding {encoding}, which cannot hold every "
            "id and name: make one with `createdb -E UTF8 -T template0`, and move a "
            "ledger there with pg_dump and pg_restore"
        )


class Postgres:
    shared = True

    def __init__(self, url: str, writable: bool) -> None:
        try:
            self._parameters: dict[str, Any] = {**_CONNECTION_DEFAULTS, **conninfo_to_dict(url)}
            self._parameters["client_encoding"] = "UTF8"
            # An unescaped @ or / in a password would make a part of it count as the address,
            # which appears in logs.
            authority, _, rest = url.partition("://")[2].partition("/")
            password_has_slash = "@" not in authority and "@" in rest.partition("?")[0]
            if password_has_slash or "@" in self._parameters.get("host", ""):
                raise psycopg.ProgrammingError
        except psycopg.Error:  # its text may quote the password
            raise InputError(
                "controller.store is not a valid postgresql:// URL; percent-encode the password"
            ) from None
        self._writable = writable
        self._idle: list[Connection] = []
        self._watchdog = Watchdog()

    def claim(self) -> None:
        """Do nothing, since controllers may share PostgreSQL. The lease picks their leader."""

    def is_claimed(self) -> bool:
        return False

    def oldest_controller_format(self) -> int:
        """A running controller always holds a connection, so the server's list shows them all."""
        with self.read() as session:
            names = session.run(
                "SELECT application_name FROM pg_stat_activity WHERE datname = current_database()"
            )
        return min(
            (_FORMAT_BY_APPLICATION_NAME.get(name, FORMAT) for (name,) in names), default=FORMAT
        )

    @contextmanager
    def write(self, seconds: float = CALL_SECONDS) -> Iterator[_Session]:
        with self._connection(seconds) as connection:
            try:
                # The server enforces the deadline too. Behind a stalled proxy it would not learn
                # that we have given up, and would keep the lock until its statement ended.
                connection.execute(
                    f"BEGIN; SET LOCAL statement_timeout = {math.ceil(seconds * 1000)}; "
                    f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})"
                )
                yield _Session(connection)
            except BaseException as error:
                if not connection.broken:
                    connection.rollback()
                if isinstance(error, psycopg.errors.LockNotAvailable):
                    connection.execute(_END_FROZEN_WRITER)
                raise
            connection.commit()

    @contextmanager
    def read(self, seconds: float = CALL_SECONDS) -> Iterator[_Session]:
        with self._connection(seconds) as connection:
            yield _Session(connection)

    @contextmanager
    def _connection(self, seconds: float) -> Iterator[Connection]:
        try:
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = self._connect()
            try:
                with self._watchdog.watching(connection.fileno(), seconds):
                    yield connection
            except (psycopg.errors.ReadOnlySqlTransaction, TimeoutError):
                connection.close()  # a new connection may reach the primary, or a working proxy
                raise
            finally:
                if connection.closed:
                    self._close_idle()  # the idle connections have probably been lost too
                else:
                    self._idle.append(connection)
        except _UNAVAILABLE_ERRORS as error:
            raise Unavailable(f"the ledger is unavailable: {_first_line(error)}") from error

    def _connect(self) -> Connection:
        """Connect to the first of the URL's servers that answers and, if need be, can write."""
        causes = []
        for parameters in conninfo_attempts(self._parameters):
            self._watchdog.check_open()
            try:
                with ExitStack() as on_failure:
                    connection = psycopg.connect(
                        autocommit=True, **cast(dict[str, Any], parameters)
                    )
                    on_failure.callback(connection.close)
                    with self._watchdog.watching(connection.fileno(), CALL_SECONDS):
                        _configure(connection)
                        if self._writable:
                            _check_writable(connection)
                    on_failure.pop_all()
                    return connection
            except _UNAVAILABLE_ERRORS as error:
                causes.append(_first_line(error))
        raise psycopg.OperationalError("; ".join(causes))

    def _close_idle(self) -> None:
        idle, self._idle = self._idle, []
        for connection in idle:
            connection.close()

    def interrupt(self) -> None:
        self._watchdog.close()

    def close(self) -> None:
        self.interrupt()
        self._close_idle()
