"""Customers who are decided together, and the decisions made for them."""

from dataclasses import dataclass

from couponry.arrays import Bools, Floats, Ints
from couponry_engine.draws import Hashes


@dataclass(slots=True)
class Crowd:
    """Customers of one city. Every field has an entry per customer."""

    positions: list[int]
    """Where each one's answer goes."""
    customer_ids: list[str]
    unknown: list[dict[str, str] | None]
    """Categories that are not in the city's vocabulary."""
    hashes: Hashes
    features: Floats
    segments: Ints
    """The place of the first matching segment, or -1."""
    eligible: Bools | None
    """The prices that each may get; None when no one is limited."""

    def only(self, rows: Ints) -> "Crowd":
        listed = rows.tolist()
        return Crowd(
            [self.positions[row] for row in listed],
            [self.customer_ids[row] for row in listed],
            [self.unknown[row] for row in listed],
            self.hashes[rows],
            self.features[rows],
            self.segments[rows],
            None if self.eligible is None else self.eligible[rows],
        )


@dataclass(slots=True)
class Decisions:
    """One arm's decisions for a crowd, as places on the ladder."""

    chosen: Ints
    """By the arm's strategy."""
    offered: Ints
    """As `chosen`, unless the city offers everyone the list price."""
    reasons: Ints
    propensities: Floats | float
    curves: Floats
    """All zero for an arm with no model."""
    conversions: Floats
    """At the offered price."""
