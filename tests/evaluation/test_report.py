from pathlib import Path

import pytest

from couponry.errors import InputError
from couponry_evaluation.report import Report

MARKUP = "<b>5 & 6</b>"


def test_text_stays_text_in_every_kind_of_block() -> None:
    report = Report(MARKUP)
    report.heading(MARKUP)
    report.note(MARKUP, kind="warning")
    report.table([MARKUP], [[MARKUP]])
    with report.figure(MARKUP) as figure:
        figure.subplots().set_title(MARKUP)
    page = report.html()
    assert "<b>" not in page
    assert page.count("&lt;b&gt;5 &amp; 6&lt;/b&gt;") == 8


def test_dollar_signs_in_a_figure_are_not_mathematics() -> None:
    report = Report("Prices")
    with report.figure("Bars") as figure:
        figure.subplots().bar([r"$5 \off $10"], [1])
    assert r"$5 \off $10" in report.html()


def test_unwritable_path_is_the_users_mistake(tmp_path: Path) -> None:
    with pytest.raises(InputError, match="cannot write the report"):
        Report("Empty").write(tmp_path)
