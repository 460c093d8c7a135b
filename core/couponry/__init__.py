"""Couponry: real-time coupon allocation that ends each day on budget.

The names here, and the generated stubs in `couponry.v1`, are this package's public interface.
"""

from typing import TYPE_CHECKING

from couponry.lazy import exports

if TYPE_CHECKING:
    from couponry.client.backend import Client, Offer, Outcome
    from couponry.client.channels import CallError
    from couponry.client.credentials import Credentials
    from couponry.errors import InputError
    from couponry.formats.bundle import Bundle

__all__ = ["Bundle", "CallError", "Client", "Credentials", "InputError", "Offer", "Outcome"]
__version__ = "0.1.0"

# A backend never loads NumPy, and `couponry --help` never loads gRPC.
__getattr__ = exports(
    __name__,
    Bundle="formats.bundle",
    CallError="client.channels",
    Client="client.backend",
    Credentials="client.credentials",
    InputError="errors",
    Offer="client.backend",
    Outcome="client.backend",
)
