"""Days on a simulated clock, played through the production rule, solver and pacers."""

from couponry_evaluation.simulation.results import Result, simulate
from couponry_evaluation.simulation.scenario import Scenario, load_scenario, shipped_scenarios

__all__ = ["Result", "Scenario", "load_scenario", "shipped_scenarios", "simulate"]
