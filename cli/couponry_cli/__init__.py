"""The `couponry` command."""
