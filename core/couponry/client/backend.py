"""The Python client for backends. One instance serves any number of threads."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import Self

import grpc

from couponry.client.channels import CallError, Replicas
from couponry.client.credentials import Credentials
from couponry.config import load_config
from couponry.config.servers import dialled
from couponry.errors import InputError
from couponry.limits import MAX_BATCH
from couponry.method.money import MAX_PRICE, MICROS
from couponry.v1 import controller_pb2, engine_pb2
from couponry.v1.controller_pb2_grpc import ControllerServiceStub
from couponry.v1.engine_pb2_grpc import EngineServiceStub

Features = Mapping[str, float | str | None]
"""A customer's features by name. Text is a category, and None is missing."""

_CODES = {code.value[0]: code for code in grpc.StatusCode}


@dataclass(frozen=True)
class Offer:
    token: str
    price: Decimal
    coupon: Decimal
    lam: float
    conversion: float
    arm: str
    model_version: str
    expires_at: datetime
    reason: str
    """allocated, shadow, paused, cap_reached, stale or unplanned."""
    shown_again: bool


@dataclass(frozen=True)
class Outcome:
    status: str
    """recorded, duplicate, refused or, for a refund that came before its purchase, waiting."""
    reason: str


class Client:
    """Calls take turns over the addresses, and retry until their timeout. Failures raise
    `CallError`."""

    def __init__(
        self,
        engine: str | Sequence[str] = "127.0.0.1:50051",
        controller: str | Sequence[str] = "127.0.0.1:50052",
        *,
        credentials: Credentials | None = None,
        timeout: float = 2.0,
        report_timeout: float = 15.0,
    ) -> None:
        credentials = credentials or Credentials()
        self._engines = Replicas(engine, EngineServiceStub, credentials)
        self._controllers = Replicas(controller, ControllerServiceStub, credentials)
        # In all, and for each attempt: a frozen replica must leave time for another.
        self._timeouts = timeout, timeout / 2
        self._report_timeouts = report_timeout, report_timeout / 3

    @classmethod
    def from_config(cls, file: str | Path) -> Self:
        config = load_config(file)
        credentials = Credentials.from_config(config.security, "backend")
        return cls(dialled(config.engine.listen), config.controllers, credentials=credentials)

    def allocate(
        self,
        city: str,
        customer_id: str,
        features: Features,
        *,
        offer_token: str = "",
        eligible_prices: Iterable[float | Decimal] = (),
    ) -> Offer:
        """Get an offer. With the token of the customer's unexpired offer, get that one again."""
        request = _request(city, customer_id, features)
        request.offer_token = _text(offer_token or "", "offer_token")
        request.eligible_prices_micros.extend(map(_micros, eligible_prices))
        return _offer(
            self._engines.call(lambda stub: stub.Allocate, request, *self._timeouts).offer
        )

    def allocate_batch(
        self, city: str, customers: Iterable[tuple[str, Features]]
    ) -> list[Offer | CallError]:
        """Get an offer, or the cause of its refusal, for each (customer id, features)."""
        requests = [_request(city, *customer) for customer in customers]
        results: list[engine_pb2.AllocateResult] = []
        for start in range(0, len(requests), 256):  # named features make long messages
            batch = engine_pb2.AllocateBatchRequest(requests=requests[start : start + 256])
            results += self._engines.call(lambda s: s.AllocateBatch, batch, *self._timeouts).results
        return [
            _offer(result.offer)
            if result.HasField("offer")
            else CallError(_CODES[result.error.code], result.error.message)
            for result in results
        ]

    def describe_city(self, city: str) -> engine_pb2.DescribeCityResponse:
        request = engine_pb2.DescribeCityRequest(city=city)
        return self._engines.call(lambda stub: stub.DescribeCity, request, *self._timeouts)

    def report_purchase(self, purchase_id: str, offer_token: str) -> Outcome:
        return self.report_purchases([(purchase_id, offer_token)])[0]

    def report_purchases(self, purchases: Iterable[tuple[str, str]]) -> list[Outcome]:
        """Report each (purchase id, offer token). After a `CallError`, send them all again."""
        rows = [
            controller_pb2.Purchase(
                purchase_id=_text(id_, "purchase_id"), offer_token=_text(t, "offer_token")
            )
            for id_, t in purchases
        ]
        outcomes: list[controller_pb2.Outcome] = []
        for start in range(0, len(rows), MAX_BATCH):
            request = controller_pb2.ReportPurchasesRequest(
                purchases=rows[start : start + MAX_BATCH]
            )
            outcomes += self._controllers.call(
                lambda stub: stub.ReportPurchases, request, *self._report_timeouts
            ).outcomes
        return [_outcome(outcome) for outcome in outcomes]

    def report_refund(
        self, refund_id: str, purchase_id: str, amount: float | Decimal | None = None
    ) -> Outcome:
        """Report money given back; with no amount, all that is left of the purchase."""
        refund = controller_pb2.Refund(
            refund_id=_text(refund_id, "refund_id"),
            purchase_id=_text(purchase_id, "purchase_id"),
            amount_micros=None if amount is None else _micros(amount),
        )
        request = controller_pb2.ReportRefundsRequest(refunds=[refund])
        reply = self._controllers.call(lambda s: s.ReportRefunds, request, *self._report_timeouts)
        return _outcome(reply.outcomes[0])

    def close(self) -> None:
        self._engines.close()
        self._controllers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def reason_name(reason: int) -> str:
    """`paused` for `REASON_PAUSED`; `unspecified` for a reason that a later release added."""
    known = engine_pb2.Reason.DESCRIPTOR.values_by_number
    return str(known.get(reason, known[0]).name).removeprefix("REASON_").lower()


def _request(city: str, customer_id: str, features: Features) -> engine_pb2.AllocateRequest:
    try:
        numeric = {k: float(v) for k, v in features.items() if not isinstance(v, str | None)}
        categorical = {k: v for k, v in features.items() if isinstance(v, str)}
        request = engine_pb2.AllocateRequest(numeric=numeric, categorical=categorical)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"features must map names to numbers, text or None: {error}") from None
    request.city, request.customer_id = _text(city, "city"), _text(customer_id, "customer_id")
    return request


def _text(value: object, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be a str, not {type(value).__name__}")
    return value


def _micros(amount: float | Decimal) -> int:
    if isinstance(amount, str) or not 0 <= float(amount) <= MAX_PRICE:
        raise InputError(f"an amount is a number in the currency's unit, not {amount!r}")
    return round(amount * MICROS)


def _offer(offer: engine_pb2.Offer) -> Offer:
    return Offer(
        token=offer.token,
        price=Decimal(offer.price_micros) / MICROS,
        coupon=Decimal(offer.coupon_micros) / MICROS,
        lam=offer.lambda_value,
        conversion=offer.conversion,
        arm=offer.arm,
        model_version=offer.model_version,
        expires_at=datetime.fromtimestamp(offer.expires_at_ms / 1000, UTC),
        reason=reason_name(offer.reason),
        shown_again=offer.shown_again,
    )


def _outcome(outcome: controller_pb2.Outcome) -> Outcome:
    name = controller_pb2.OutcomeStatus.Name(outcome.status)
    return Outcome(name.removeprefix("OUTCOME_STATUS_").lower(), outcome.reason)
