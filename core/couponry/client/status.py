"""The system's status as plain values, for `couponry status` and the status page."""

from typing import Any

from couponry.client.answers import reason_name
from couponry.method.money import MICROS, label
from couponry.v1 import admin_pb2 as pb


def plain_status(status: pb.GetStatusResponse) -> dict[str, Any]:
    return {
        "leader": status.leader,
        "epoch": status.epoch,
        "sequence": status.sequence,
        "status_page": status.status_page,
        "cities": {city.name: _city(city) for city in status.cities},
        "engines": [
            {
                "id": engine.engine_id,
                "release": engine.release,
                "sequence": engine.sequence,
                "stale_seconds": engine.stale_seconds,
                "refusals": dict(engine.refusals),
            }
            for engine in status.engines
        ],
    }


def _city(city: pb.CityStatus) -> dict[str, Any]:
    return {
        "day": city.day,
        "day_start": city.day_start,
        "day_end": city.day_end,
        "state": reason_name(city.mode).replace("allocated", "serving"),
        "pacer": city.pacer,
        "min_average_price": city.floor_micros / MICROS or None,
        "max_daily_spend": city.cap_micros / MICROS or None,
        **_results(city),
        "arms": {
            arm.name: {
                "strategy": arm.strategy,
                "share": arm.share,
                "model_version": arm.model_version or None,
                **_results(arm),
            }
            for arm in city.arms
        },
        "prices": {
            label(price.price_micros / MICROS): {
                "offers": price.offers,
                "purchases": price.purchases,
                "pcoc": price.pcoc if price.HasField("pcoc") else None,
            }
            for price in city.prices
        },
    }


def _results(part: pb.CityStatus | pb.ArmStatus) -> dict[str, Any]:
    sales = part.sales
    revenue = sales.revenue_micros / MICROS
    return {
        "purchases": sales.purchases,
        "average_price": revenue / sales.purchases if sales.purchases else None,
        "revenue": revenue,
        "spend": sales.spend_micros / MICROS,
        "lambda": part.lambda_value if part.HasField("lambda_value") else None,
    }
