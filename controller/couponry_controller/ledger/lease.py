"""Which controller leads. Only the holder of the newest epoch can write what a leader decides."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from couponry.errors import Unavailable
from couponry_controller.ledger.database import Database, Session

LEASE_SECONDS = 4.0


class Deposed(Unavailable):
    def __init__(self, why: str = "ask another") -> None:
        super().__init__(f"this controller is not the leader; {why}")


@dataclass(frozen=True)
class Lease:
    database: Database
    epoch: int
    follows: float
    """When the lease before it ran out; 0 for a ledger's first."""

    @classmethod
    def acquire(cls, database: Database, holder: str) -> "Lease | None":
        """Take the lease if it has run out. An unshared database has no rival to wait for."""
        with database.write() as session:
            ((epoch, expires_at),) = session.run("SELECT epoch, expires_at FROM lease")
            now = session.now()
            # One that would run for far longer than a lease was renewed on a clock that was ahead.
            if database.shared and now < expires_at < now + 2 * LEASE_SECONDS:
                return None
            # Following the clock keeps epochs rising when a ledger is restored or replaced.
            epoch = max(epoch + 1, int(now * 1000))
            session.run(
                "UPDATE lease SET epoch = ?, holder = ?, expires_at = ?",
                epoch,
                holder,
                now + LEASE_SECONDS,
            )
        return cls(database, epoch, expires_at)

    @contextmanager
    def write(self) -> Iterator[Session]:
        """A write transaction that raises `Deposed` if another controller has taken over."""
        with self.database.write() as session:
            if session.run("SELECT epoch FROM lease") != [(self.epoch,)]:
                raise Deposed
            yield session

    def renew(self, seconds: float = LEASE_SECONDS) -> None:
        """Hold the lease for `seconds` from now; 0 hands it over."""
        with self.write() as session:
            session.run("UPDATE lease SET expires_at = ?", session.now() + seconds)
