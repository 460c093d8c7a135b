"""An ONNX graph under construction."""

from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

from couponry.formats.model import INPUT

OPSET, ML, ML_OPSET = 21, "ai.onnx.ml", 5
_IR_VERSION = 10


class Graph:
    """Values are known by name. Each method adds something and returns the name of its result."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.opsets = {"": OPSET, ML: ML_OPSET}

    def constant(self, values: ArrayLike, dtype: DTypeLike = np.float32) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(values, dtype), name))
        return name

    def integers(self, values: ArrayLike) -> str:
        return self.constant(values, np.int64)

    def add(self, operator: str, *inputs: str, name: str = "", **attributes: Any) -> str:
        name = name or f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def clip(self, value: str, low: float, high: float, name: str = "") -> str:
        return self.add("Clip", value, self.constant(low), self.constant(high), name=name)

    def reshape(self, value: str, *shape: int, name: str = "") -> str:
        return self.add("Reshape", value, self.integers(shape), name=name)

    def per_customer(self, values: ArrayLike) -> str:
        """The same row of `values` for every customer in the batch."""
        shape = self.add("Concat", self.add("Shape", INPUT, end=1), self.integers([1]), axis=0)
        return self.add("Expand", self.constant(values), shape)

    def include(self, model: onnx.ModelProto) -> None:
        """Take in another model's nodes. Its inputs must be results here already."""
        self.nodes += model.graph.node
        self.constants += model.graph.initializer
        self.opsets |= {each.domain: each.version for each in model.opset_import if each.domain}
        standard = [each.version for each in model.opset_import if not each.domain]
        self.opsets[""] = max([OPSET, *standard])

    def to_bytes(self, features: int, outputs: dict[str, int]) -> bytes:
        """Finish the graph. `outputs` gives the width of each."""

        def table(name: str, width: int) -> onnx.ValueInfoProto:
            return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", width])

        graph = helper.make_graph(
            self.nodes,
            "couponry",
            [table(INPUT, features)],
            [table(name, width) for name, width in outputs.items()],
            self.constants,
        )
        opsets = [helper.make_opsetid(domain, number) for domain, number in self.opsets.items()]
        model = helper.make_model(
            graph, ir_version=_IR_VERSION, opset_imports=opsets, producer_name="couponry"
        )
        return bytes(model.SerializeToString())
