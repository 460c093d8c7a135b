"""What the leader's metrics say of the daily job."""

from prometheus_client import REGISTRY

from couponry_controller.leadership.daily_job_watch import report_steps
from couponry_controller.ledger import results


def test_failed_or_killed_step_shows_until_a_run_succeeds_or_the_city_goes(database):
    def gauges(now, cities=("town",)):
        report_steps(database, list(cities), now)
        labels = {"city": "town", "step": "retrain"}
        names = "couponry_daily_step_failed", "couponry_daily_step_age_seconds"
        return [REGISTRY.get_sample_value(name, labels) for name in names]

    assert gauges(0) == [None, None]
    results.record_start(database, "town", "retrain", 100)
    assert gauges(160) == [0, 60]
    assert gauges(101 + results.STEP_SECONDS)[0] == 1
    results.record_failure(database, "town", "retrain", 200, "memory ran out")
    assert gauges(300) == [1, 200]
    results.record_result(database, "town", "retrain", 400, {})
    assert gauges(500)[0] == 0
    assert gauges(500, cities=()) == [None, None]
