from contextlib import closing

import pytest

from couponry_controller.ledger.migrations import migrate
from couponry_controller.ledger.stores import connect


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "ledger.db")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def database(store):
    with closing(connect(store)) as database:
        migrate(database)
        yield database
