"""Detectors as ONNX graphs, through skl2onnx with a converter of our own for each.

Every graph maps `residuals`, (windows, features) float32, to `score`, (windows, 1) float32.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import TensorProto, numpy_helper
from skl2onnx import convert_sklearn, update_registered_converter
from skl2onnx.common.data_types import FloatTensorType
from sklearn.base import BaseEstimator

from firmware_py.frames import Array
from training.detectors import Detector

OPSETS = {"": 17, "ai.onnx.ml": 3}
IR_VERSION = 8  # the oldest that has these opsets, so that every supported onnxruntime loads it


class Graph:
    """Adds nodes to a skl2onnx container. An input is a node's name, or a constant."""

    def __init__(self, scope: Any, container: Any) -> None:
        self._scope, self._container = scope, container

    def __call__(self, op: str, *inputs: str | Array | float, **attributes: Any) -> str:
        return self.several(op, 1, *inputs, **attributes)[0]

    def several(
        self, op: str, outputs: int, *inputs: str | Array | float, **attributes: Any
    ) -> list[str]:
        names = [self._scope.get_unique_variable_name(op.lower()) for _ in range(outputs)]
        domain = "ai.onnx.ml" if op == "TreeEnsembleRegressor" else ""
        self._container.add_node(
            op,
            [value if isinstance(value, str) else self._constant(value) for value in inputs],
            names,
            op_domain=domain,
            op_version=OPSETS[domain],
            name=self._scope.get_unique_operator_name(op),
            **attributes,
        )
        return names

    def double(self, x: str) -> str:
        return self("Cast", x, to=TensorProto.DOUBLE)

    def single(self, x: str) -> str:
        return self("Cast", x, to=TensorProto.FLOAT)

    def row_sum(self, x: str) -> str:
        return self("ReduceSum", x, np.array([1]), keepdims=1)

    def log1p(self, x: str) -> str:
        """From double to the float32 score."""
        return self("Log", self.single(self("Add", x, 1.0)))

    def squared_distances(self, x: str, points: Array) -> str:
        """(windows, points), from double."""
        cross = self("Add", self("MatMul", x, -2 * points.T), (points**2).sum(axis=1))
        return self("Max", self("Add", cross, self.row_sum(self("Mul", x, x))), 0.0)

    def _constant(self, value: Array | float) -> str:
        name: str = self._scope.get_unique_variable_name("constant")
        tensor = numpy_helper.from_array(np.asarray(value), name)
        self._container.add_initializer(name, tensor.data_type, tensor.dims, tensor)
        return name


Converter = Callable[[Graph, str, Any], str]  # the graph, its input, the detector -> the score


class _Convertible(BaseEstimator):  # type: ignore[misc]
    def __init__(self, detector: Detector, converter: Converter) -> None:
        self.detector, self.converter = detector, converter


def build(detector: Detector, converter: Converter) -> bytes:
    update_registered_converter(_Convertible, "PirdDetector", _set_shape, _convert)
    model = convert_sklearn(
        _Convertible(detector, converter),
        detector.name,
        initial_types=[("residuals", FloatTensorType([None, detector.windows.shape[1]]))],
        final_types=[("score", FloatTensorType([None, 1]))],
        target_opset=OPSETS,
    )
    model.ir_version = IR_VERSION
    opsets = sorted((opset.domain, opset.version) for opset in model.opset_import)
    del model.opset_import[:]  # skl2onnx lists them in a set's order, which varies between runs
    for domain, version in dict(opsets).items():
        model.opset_import.add(domain=domain, version=version)
    content: bytes = model.SerializeToString(deterministic=True)
    return content


def _set_shape(operator: Any) -> None:
    operator.outputs[0].type = FloatTensorType([None, 1])


def _convert(scope: Any, operator: Any, container: Any) -> None:
    model = operator.raw_operator
    score = model.converter(Graph(scope, container), operator.inputs[0].full_name, model.detector)
    name = scope.get_unique_operator_name("Identity")
    container.add_node("Identity", [score], [operator.outputs[0].full_name], name=name)
