"""Real parts for tests and benchmarks: processes, PostgreSQL, certificates and traffic."""
