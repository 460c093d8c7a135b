"""What an engine logs while no controller gives it a stream.

Every start, stop and failover leaves an engine without a leader for a few seconds. That is logged
as information, and becomes a warning only if it lasts.
"""

import logging

log = logging.getLogger(__name__)

QUIET_SECONDS = 10.0


class FailureLog:
    def __init__(self) -> None:
        self._first_failed_at: float | None = None
        self._logged: dict[str, tuple[str, bool]] = {}
        """By controller address, the cause that was logged last, and whether as a warning."""

    def add(self, address: str, cause: str, now: float, may_pass: bool) -> None:
        """Log why a controller gave no stream, unless that is the same as last time.

        `may_pass` says that a controller which is starting, stopping or standing by fails so too.
        """
        if self._first_failed_at is None:
            self._first_failed_at = now
        # If a write is under way when the controller refuses the stream, gRPC reports this text in
        # place of the real cause. Another attempt gets the real one.
        has_lasted = now - self._first_failed_at >= QUIET_SECONDS
        is_masked = cause.endswith("Internal error from Core")
        if is_masked and (address in self._logged or not has_lasted):
            return
        warns = has_lasted or not may_pass
        if self._logged.get(address) == (cause, warns):
            return
        self._logged[address] = cause, warns
        if warns:
            log.warning("no stream", extra={"controller": address, "cause": cause})
        else:
            short = "nothing listens there" if "Connection refused" in cause else cause
            details = {"controller": address, "cause": short.removeprefix("UNAVAILABLE: ")}
            log.info("waiting for a leader", extra=details)

    def clear(self) -> None:
        """Start afresh, because a leader has answered."""
        self._first_failed_at = None
        self._logged.clear()
