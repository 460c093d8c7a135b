"""The check of the manual's output allows only what contributing.md says that it allows."""

import pytest

from tests.docs.shown_output import matches

TABLE = "Arm   Orders\nmain  1,200 (+3.5%)\n\nDone.\n"


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        (TABLE, "Arm Orders\n 45% counting\nmain      1,200 (+3.5%)\n\nDone.\n"),
        ("...\nmain ... (+3.5%)\n...\n", TABLE),
        (
            "0123456789ab at 127.0.0.1:9052 since 2026-03-02 06:00, day 2026-03-02",
            "ba9876543210 at 127.0.0.1:41 since 2027-01-01T07:30:01Z, day 2027-01-01",
        ),
    ],
)
def test_output_may_differ_in_what_changes_from_run_to_run(shown, printed):
    assert matches(shown, printed)


def test_figures_may_differ_only_where_the_page_says_so():
    printed = " 50% day 1 of 2\n" + TABLE.replace("1,200 (+3.5%)", "987 (-12.0%)")
    assert matches(TABLE, printed, figures_vary=True)
    assert not matches(TABLE, printed)


@pytest.mark.parametrize(
    "printed",
    [
        "",
        TABLE.replace("Orders", "Offers"),
        TABLE.replace("1,200", "nan"),
        TABLE.replace(" (+3.5%)", ""),
        TABLE.replace("\n\n", "\n"),
        TABLE + "warning: something is wrong\n",
    ],
)
def test_other_words_or_lines_do_not_match(printed):
    assert not matches(TABLE, printed, figures_vary=True)


def test_words_may_differ_only_as_the_page_lists_them():
    assert matches(TABLE, TABLE.replace("main", "held"), ignored=["main|held"])
    assert not matches(TABLE, TABLE.replace("main", "other"), ignored=["main|held"])


def test_dots_in_a_line_do_not_reach_into_the_next():
    assert not matches("Arm ... Done.", TABLE)
