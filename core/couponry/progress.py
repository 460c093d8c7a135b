"""How long work reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with the current step and the share of the whole that is done."""


def silent(step: str, done: float) -> None:
    """Report to no one."""
