"""Couponry: real-time coupon allocation that ends each day on budget.

The names here, and the generated stubs in `couponry.v1`, are this package's public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from couponry.bundle import Bundle
    from couponry.channels import CallError
    from couponry.client import Client, Offer, Outcome
    from couponry.credentials import Credentials
    from couponry.errors import InputError

__all__ = ["Bundle", "CallError", "Client", "Credentials", "InputError", "Offer", "Outcome"]
__version__ = "0.1.0"

_HOMES = {
    "Bundle": "bundle",
    "CallError": "channels",
    "Client": "client",
    "Credentials": "credentials",
    "InputError": "errors",
    "Offer": "client",
    "Outcome": "client",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a backend never loads NumPy and `--help` never loads gRPC."""
    if name not in _HOMES:
        raise AttributeError(f"module 'couponry' has no attribute {name!r}")
    return getattr(importlib.import_module(f"couponry.{_HOMES[name]}"), name)
