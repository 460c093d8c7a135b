import pytest

from couponry import Client, Credentials, InputError
from couponry.config import SecurityConfig
from tests.support.stack import free_address


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda client: client.allocate("town", 12, {}), "customer_id must be a str, not int"),
        (lambda client: client.allocate("town", "c", None), "features must map"),
        (lambda client: client.allocate("town", "c", {"x": [1]}), "features must map"),
        (lambda client: client.report_purchase(4, "token"), "purchase_id must be a str"),
        (lambda client: client.report_refund("r", "p", "1,5"), "not '1,5'"),
    ],
)
def test_argument_of_the_wrong_type_is_named(call, cause):
    with Client(free_address(), free_address()) as client, pytest.raises(InputError, match=cause):
        call(client)


def test_key_read_from_a_file_loses_its_newline():
    assert Credentials(key="secret\n").metadata == (("authorization", "Bearer secret"),)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"backend_key": "k"}, "engine_key"), ({"certificate": "c", "private_key": "k"}, "authority")],
)
def test_security_that_cannot_work_names_the_missing_key(settings, cause):
    with pytest.raises(InputError, match=cause):
        Credentials.from_config(SecurityConfig(**settings), "engine")
