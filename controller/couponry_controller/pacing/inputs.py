"""What pacing is told about customers."""

from dataclasses import dataclass

from couponry.arrays import Floats


@dataclass(frozen=True)
class Sample:
    """A bundle's held-out curves."""

    version: str
    curves: Floats


@dataclass(frozen=True)
class Traffic:
    """One arm's new offers from one engine since its last summary."""

    offers: Floats
    """A count per ladder price."""
    expected: Floats
    """Those offers' predicted purchases, per ladder price. Zeros for an arm with no model."""
    curves: Floats
    """A uniform sample of those customers' curves, with 0 at a price that one could not get."""
