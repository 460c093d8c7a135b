import math

import pytest

from couponry.errors import InputError
from couponry.formats.schema import Feature, Schema

ID = 1700000000000000003


def read(vocabulary, value):
    feature = Feature(name="c", kind="categorical", vocabulary=vocabulary)
    (code,), unknown = Schema(features=(feature,)).pack({"c": value})
    assert math.isnan(code) == bool(unknown)
    return None if unknown else vocabulary[code]


@pytest.mark.parametrize(
    "vocabulary",
    [("f", "t"), ("No", "Yes"), ("0", "1"), ("FALSE", "TRUE"), ("N", "Y", "not asked")],
)
def test_yes_and_no_are_found_in_any_spelling(vocabulary):
    for no, yes in [(False, True), (0.0, 1.0), ("false", "True"), ("F", "t"), ("no", " YES")]:
        assert (read(vocabulary, no), read(vocabulary, yes)) == vocabulary[:2]


@pytest.mark.parametrize(
    ("vocabulary", "sent", "meant"),
    [
        (("f", "m"), False, None),
        (("DE", "FR", "NO", "SE", "SI"), "N", None),
        (("Yes",), True, "Yes"),
        (("Yes",), False, None),
        (("yes", "no", "Yes"), "Yes", "Yes"),
        (("01234", "56789"), 1234.0, "01234"),
        (("7", "1.5"), "007", "7"),
        (("7", "1.50"), 1.5, "1.50"),
        (("07", "007", "8"), 7, None),
        (("10", "100"), 1, None),
        ((str(ID - 2), str(ID)), ID, str(ID)),
    ],
)
def test_another_spelling_is_taken_only_where_it_can_mean_one_thing(vocabulary, sent, meant):
    assert read(vocabulary, sent) == meant


def test_id_that_a_double_has_rounded_is_refused_even_if_it_names_a_category():
    with pytest.raises(InputError, match=r"'c' is a category.*send it as text"):
        read((str(int(float(ID))), str(ID)), float(ID))


def test_number_may_be_written_as_text():
    schema = Schema(features=(Feature(name="x"),))
    sent = ["12.5", " -1e3", "Yes", "f", str(ID)]
    assert [schema.pack({"x": text}).vector[0] for text in sent] == [12.5, -1000, 1, 0, float(ID)]
    for text in ("1,5", "nan", "1_0", "", "1e99"):
        with pytest.raises(InputError, match="feature 'x'"):
            schema.pack({"x": text})
