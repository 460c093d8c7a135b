"""Generated from proto/couponry/v1 by `make generate`."""
