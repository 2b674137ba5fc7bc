"""Each detector's score, written as ONNX nodes."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from onnx import TensorProto

from export.onnx_graph import Converter, Graph, build
from firmware_py.errors import PirdError
from firmware_py.frames import Array
from firmware_py.model.onnx_model import TOLERANCE, OnnxModel
from training.detectors import Autoencoder, Detector, Elliptic, Hbos, IForest, Lof, Ocsvm


def to_onnx(detector: Detector) -> tuple[bytes, float]:
    """The model, and its largest difference from the training library on the training windows."""
    content = build(detector, CONVERTERS[detector.name])
    error = float(
        np.abs(OnnxModel(content)(detector.windows) - detector.score(detector.windows)).max()
    )
    if not error <= TOLERANCE:
        raise PirdError(
            f"onnxruntime's scores differ from scikit-learn's by {error:.2g}, over the limit of "
            f"{TOLERANCE:g}, so nothing was written; try another version of onnxruntime"
        )
    return content, error


def _iforest(g: Graph, x: str, detector: IForest) -> str:
    """One tree-ensemble node. Its leaves hold depth + c(n), scaled to sum to ln(score)."""
    forest = detector.forest
    scale = -np.log(2) / (len(forest.estimators_) * _path_length(np.array(forest.max_samples_)))
    columns: dict[str, list[Any]] = defaultdict(list)
    for number, estimator in enumerate(forest.estimators_):
        tree = estimator.tree_
        nodes, leaf = np.arange(tree.node_count), tree.children_left < 0
        path = tree.compute_node_depths() - 1 + _path_length(tree.n_node_samples)
        for name, values in {
            "nodes_treeids": np.full(len(nodes), number),
            "nodes_nodeids": nodes,
            "nodes_modes": np.where(leaf, "LEAF", "BRANCH_LEQ"),
            "nodes_featureids": np.where(leaf, 0, tree.feature),
            "nodes_values": _rounded_down(np.where(leaf, 0, tree.threshold)),
            "nodes_truenodeids": np.maximum(tree.children_left, 0),
            "nodes_falsenodeids": np.maximum(tree.children_right, 0),
            "target_treeids": np.full(leaf.sum(), number),
            "target_nodeids": nodes[leaf],
            "target_ids": np.zeros(leaf.sum(), int),
            "target_weights": scale * path[leaf],
        }.items():
            columns[name] += values.tolist()
    return g("Exp", g("TreeEnsembleRegressor", x, n_targets=1, **columns))


def _path_length(n: Array) -> Array:
    """c(n): the mean depth of a failed search among n samples."""
    many = 2 * (np.log(np.maximum(n - 1, 1)) + np.euler_gamma) - 2 * (n - 1) / n
    return np.where(n > 2, many, n - 1)


def _rounded_down(thresholds: Array) -> Array:
    """A float32 is at most a float64 exactly when it is at most that one rounded down."""
    single = thresholds.astype(np.float32)
    return np.where(single > thresholds, np.nextafter(single, np.float32(-np.inf)), single)


def _ocsvm(g: Graph, x: str, detector: Ocsvm) -> str:
    svm = detector.svm
    distances = g.squared_distances(g.double(x), svm.support_vectors_)
    kernel = g("Exp", g("Mul", distances, -detector.gamma))
    return g.single(g("Sub", 1.0, g("MatMul", kernel, svm.dual_coef_.T / svm.dual_coef_.sum())))


def _lof(g: Graph, x: str, detector: Lof) -> str:
    k = detector.lof.n_neighbors_
    distances, neighbours = detector.lof.kneighbors()
    k_distance = distances[:, -1]
    density = 1 / (np.maximum(distances, k_distance[neighbours]).mean(axis=1) + 1e-10)
    squared = g.squared_distances(g.double(x), detector.points)
    nearest, index = g.several("TopK", 2, squared, np.array([k]), largest=0, sorted=0)
    reach = g("Max", g("Sqrt", nearest), g("Gather", k_distance, index))
    sparsity = g("Add", g("Div", g.row_sum(reach), float(k)), 1e-10)
    return g.log1p(g("Mul", sparsity, g.row_sum(g("Gather", density / k, index))))


def _hbos(g: Graph, x: str, detector: Hbos) -> str:
    features, bins = detector.surprise.shape
    above = g("Greater", g("Unsqueeze", g.double(x), np.array([2])), detector.edges)
    own_bin = g("ReduceSum", g("Cast", above, to=TensorProto.INT64), np.array([2]), keepdims=0)
    index = g("Add", own_bin, bins * np.arange(features))
    return g.single(g.row_sum(g("Gather", detector.surprise.ravel() / features, index)))


def _elliptic(g: Graph, x: str, detector: Elliptic) -> str:
    centred = g("Sub", g.double(x), detector.envelope.location_)
    weighted = g("MatMul", centred, detector.envelope.get_precision())
    return g.log1p(g.row_sum(g("Mul", weighted, centred)))


def _autoencoder(g: Graph, x: str, detector: Autoencoder) -> str:
    network, scaler = detector.network, detector.scaler
    layer = scaled = g("Div", g("Sub", g.double(x), scaler.mean_), scaler.scale_)
    for depth, (weights, bias) in enumerate(zip(network.coefs_, network.intercepts_, strict=True)):
        layer = g("Add", g("MatMul", g("Max", layer, 0.0) if depth else layer, weights), bias)
    error = g("Sub", layer, scaled)
    return g.log1p(g("Div", g.row_sum(g("Mul", error, error)), float(len(scaler.mean_))))


CONVERTERS: dict[str, Converter] = {
    "iforest": _iforest,
    "ocsvm": _ocsvm,
    "lof": _lof,
    "hbos": _hbos,
    "elliptic": _elliptic,
    "autoencoder": _autoencoder,
}
