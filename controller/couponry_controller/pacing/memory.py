"""Everything that pacing remembers, and its stored form."""

import logging
from dataclasses import dataclass, field
from typing import Literal

from pydantic import TypeAdapter

from couponry_controller.pacing.arrivals import Arrivals
from couponry_controller.pacing.history import PastDay
from couponry_controller.pacing.pid import Pid
from couponry_controller.pacing.stored import Array
from couponry_controller.pacing.uptake import Feed, Sales


@dataclass
class ArmState:
    """A paced arm's day. The higher of its two shadow costs is the one in force."""

    version: str
    recent: Array
    """The response of the latest customers."""
    lasting: Array
    """The response of the day's customers, with every hour weighing the same."""
    planned: Array
    """Purchases that the bundle's own sample would have made on today's offers, per price."""
    learned_at: float
    rows: float = 0.0
    """How many curves `recent` rests on."""
    watched: float = 0.0
    """The share of the day that `lasting` rests on."""
    floor_cost: float = 0.0
    cap_cost: float = 0.0
    pid: Pid | None = None

    @property
    def cost(self) -> float:
        return max(self.floor_cost, self.cap_cost)


@dataclass
class Today:
    number: int
    arrivals: Arrivals
    feed: Feed
    budget: str = ""
    """The settings that the arms' costs were solved for."""
    uncounted: float = 0.0
    """Customers since the last tick."""
    blind_until: float = -1.0
    """Until then, purchases may belong to offers that no engine reported."""
    sales: dict[str, Sales] = field(default_factory=dict)
    arms: dict[str, ArmState] = field(default_factory=dict)


@dataclass
class State:
    ladder: tuple[int, ...]
    today: Today | None = None
    past: list[PastDay] = field(default_factory=list)
    format: Literal[1] = 1

    def dump(self) -> bytes:
        return _ADAPTER.dump_json(self)


_ADAPTER = TypeAdapter(State)


def load(data: bytes | None, ladder: tuple[int, ...]) -> State:
    """State that cannot be read is dropped: the ledger's totals are enough to carry on from."""
    try:
        state = _ADAPTER.validate_json(data) if data else State(ladder)
    except (ValueError, TypeError):
        logging.getLogger(__name__).warning("stored pacer state is unreadable; starting afresh")
        return State(ladder)
    if state.ladder != ladder:
        state.ladder = ladder
        for day in state.past:
            day.arms.clear()
        if state.today:
            state.today.sales.clear()
            state.today.arms.clear()
    return state
