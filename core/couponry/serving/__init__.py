"""What engine and controller processes share: ports, access, logs and their life cycle."""
