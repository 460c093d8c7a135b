"""A tiny bundle whose curves a test can work out for itself."""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from couponry.formats.bundle import Bundle
from couponry.formats.schema import Feature, Schema
from couponry.method.ladder import Ladder

LADDER = Ladder.of([8, 10.5, 16])
SCHEMA = Schema(
    features=(
        Feature(name="spend"),
        Feature(name="tier", kind="categorical", vocabulary=("007", "1", "gold")),
    )
)
WEIGHTS = np.array([[1e-4, 2e-4, 3e-4], [0.1, 0.2, 0.3]], np.float32)
LEVELS = np.array([1, 0, -2], np.float32)
FOR_MISSING = np.float32(-1)


def expected_curves(packed):
    features = np.nan_to_num(np.array(packed, np.float32), nan=FOR_MISSING)
    return 1 / (1 + np.exp(-(features @ WEIGHTS + LEVELS)))


def linear_bundle() -> Bundle:
    def matrix(name, width):
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, [None, width])

    constants = {"weights": WEIGHTS, "levels": LEVELS, "for_missing": np.array(FOR_MISSING)}
    graph = helper.make_graph(
        [
            helper.make_node("IsNaN", ["features"], ["missing"]),
            helper.make_node("Where", ["missing", "for_missing", "features"], ["filled"]),
            helper.make_node("Gemm", ["filled", "weights", "levels"], ["margin"]),
            helper.make_node("Sigmoid", ["margin"], ["raw_curve"]),
            helper.make_node("Identity", ["raw_curve"], ["curve"]),
        ],
        "linear",
        [matrix("features", 2)],
        [matrix("curve", 3), matrix("raw_curve", 3)],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    return Bundle.build(LADDER, SCHEMA, model.SerializeToString(), expected_curves([[0, 0]]), {})
