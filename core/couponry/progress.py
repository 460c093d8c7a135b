"""How long work reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with the current step and the share of the whole that is done."""


def silent(step: str, done: float) -> None:
    """Report to no one."""


def part(progress: Progress, start: float, end: float) -> Progress:
    """For a piece of the work, which takes it from the share `start` to `end`."""
    return lambda step, done: progress(step, start + (end - start) * done)
