"""The simulator, tuning, policy evaluation, A/B analysis and the paper's experiments."""
