import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from couponry.errors import InputError
from couponry.formats.tokens import Issue, Key, Keyring

OLD, NEW = Key(1, b"a" * 32, 0), Key(2, b"b" * 32, 100)
ISSUE = Issue(7, 740_000, 50_000, 60_000, 16_000_000, 0.75, "杭州", "main", "abc")


def token(keyring, customer="c", issue=ISSUE):
    return next(keyring.sign(issue, [(3, 12_000_000, 0.25, 1, customer)]))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text(min_size=1, max_size=256))
def test_claims_come_back_whatever_the_customer_id(customer):
    claims = Keyring([OLD]).verify(token(Keyring([OLD]), customer))
    assert claims == (*ISSUE[:6], 3, 12_000_000, 0.25, 1, *ISSUE[6:], customer)


def test_longest_names_fit_the_token_limit():
    issue = ISSUE._replace(city="𠀀" * 64, arm="𠀀" * 64, model_version="f" * 16)
    assert Keyring([OLD]).verify(token(Keyring([OLD]), "𠀀" * 256, issue)).serial == 3


def test_every_altered_or_cut_token_is_refused():
    keyring = Keyring([OLD])
    genuine = token(keyring)
    for place, character in enumerate(genuine):
        swapped = genuine[:place] + ("B" if character == "A" else "A") + genuine[place + 1 :]
        for altered in (swapped, genuine[:place], f"{genuine[:place]}={genuine[place:]}", "é"):
            with pytest.raises(InputError, match="offer token"):
                keyring.verify(altered)


def test_token_of_another_system_is_refused():
    with pytest.raises(InputError, match="signature is wrong"):
        Keyring([OLD]).verify(token(Keyring([Key(1, b"z" * 32, 0)])))


def test_new_key_signs_only_from_its_time():
    both = Keyring([NEW, OLD])
    assert token(both) == token(Keyring([OLD]))
    later = ISSUE._replace(offered_at_ms=100_000)
    assert token(both, issue=later) == token(Keyring([NEW]), issue=later)
    assert "aaaa" not in repr(both.keys)
