"""Steering λ through a city's day. No I/O, and time is an argument."""

from couponry_controller.pacing.city import CityPacing
from couponry_controller.pacing.inputs import Sample, Traffic

__all__ = ["CityPacing", "Sample", "Traffic"]
