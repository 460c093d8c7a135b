"""Compares what a command printed with the output that a page of the manual shows for it."""

import re
from collections.abc import Sequence

_NUMBER = r"[-+−]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
_DIFFERS_EACH_RUN = {
    "<time>": r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)?",
    "<date>": r"\d{4}-\d\d-\d\d",
    "<port>": r"(?<=127\.0\.0\.1:)\d+",
    "<id>": r"\b[0-9a-f]{12,}\b",
}
_PROGRESS = re.compile(r"^(?:  \d| \d\d|100)% \S.*\n", re.MULTILINE)
"""How `couponry_cli.output.progress` begins a line in a pipe. A terminal gets a bar instead."""


def comparable(text: str, figures_vary: bool, ignored: Sequence[str]) -> list[str]:
    """Return the lines, with single spaces and with a placeholder for whatever may differ."""
    for pattern in _PROGRESS, *ignored:
        text = re.sub(pattern, "", text)
    for placeholder, pattern in _DIFFERS_EACH_RUN.items():
        text = re.sub(pattern, placeholder, text)
    if figures_vary:
        text = re.sub(rf"(?<![\w.]){_NUMBER}", "<number>", text)
    return [" ".join(line.split()) for line in text.strip("\n").splitlines()]


def matches(
    shown: str, printed: str, figures_vary: bool = False, ignored: Sequence[str] = ()
) -> bool:
    """In `shown`, a line of `...` stands for any lines, and `...` in a line for any text.

    What the regular expressions in `ignored` match is first taken out of both.
    """
    pattern = "".join(
        r"(?:.*\n)*?" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in comparable(shown, figures_vary, ignored)
    )
    text = "".join(f"{line}\n" for line in comparable(printed, figures_vary, ignored))
    return re.fullmatch(pattern, text) is not None
