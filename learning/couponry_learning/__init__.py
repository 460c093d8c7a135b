"""Retraining: from a city's settled offers to a better model in service."""
