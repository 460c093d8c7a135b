"""What an engine logs while it has no leader."""

import logging

from couponry_engine.sync.failure_log import QUIET_SECONDS, FailureLog

REFUSED = "UNAVAILABLE: failed to connect to remote host: Connection refused"


def test_short_wait_for_a_leader_is_no_warning_but_a_long_one_or_a_wrong_key_is(caplog):
    caplog.set_level(logging.INFO)
    failures = FailureLog()
    failures.add("a:1", "INTERNAL: Internal error from Core", 0, may_pass=False)
    for now in (0, 1, QUIET_SECONDS, QUIET_SECONDS + 1):
        failures.add("a:1", REFUSED, now, may_pass=True)
    failures.clear()
    failures.add("a:1", REFUSED, 100, may_pass=True)
    failures.add("a:1", "UNAUTHENTICATED: unknown key", 101, may_pass=False)
    assert [(record.levelname, record.message, record.cause) for record in caplog.records] == [
        ("INFO", "waiting for a leader", "nothing listens there"),
        ("WARNING", "no stream", REFUSED),
        ("INFO", "waiting for a leader", "nothing listens there"),
        ("WARNING", "no stream", "UNAUTHENTICATED: unknown key"),
    ]
