"""Live A/B tests: arms compared by what their customers bought."""
