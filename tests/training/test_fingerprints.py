import numpy as np
import pytest

from couponry_training.fingerprints import overlaps, sketch_of


@pytest.mark.parametrize("distinct_rows", [100, 10_000, 300_000, 2**60])
def test_fresh_log_is_never_taken_for_the_training_log(distinct_rows):
    rng = np.random.default_rng(0)
    for size in (1000, 20_000, 100_000):
        trained, fresh = (
            rng.integers(distinct_rows, size=n, dtype=np.uint64) for n in (20_000, size)
        )
        assert not overlaps(sketch_of(trained), fresh)


@pytest.mark.parametrize("shared", [19_999, 10_000, 2000])
def test_log_that_shares_rows_is_recognised(shared):
    rows = np.random.default_rng(1).integers(2**60, size=40_000, dtype=np.uint64)
    assert overlaps(sketch_of(rows[:20_000]), rows[20_000 - shared :])
