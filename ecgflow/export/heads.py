"""Fitted heads as ONNX graphs from features to outputs."""

import itertools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from onnx import ModelProto
from skl2onnx import convert_sklearn
from skl2onnx.common.data_types import FloatTensorType
from sklearn.base import is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn

from ecgflow.errors import EcgflowError
from ecgflow.export import graphs
from ecgflow.heads.forest import Forest
from ecgflow.heads.head import FittedHead
from ecgflow.tasks.per_window import PerOutput


def head_graph(head: FittedHead, example: Tensor) -> ModelProto:
    tempering = _Tempering(head)
    if head.tap is None:
        if head.temperature == 1 and head.task.onnx_activation:
            return graphs.of(head.task.onnx_activation)
        return graphs.from_torch(tempering, example)
    if isinstance(head.estimator, PerOutput):
        single = [_estimator_graph(each, example) for each in head.estimator.estimators]
        graph = graphs.side_by_side(single, column=-1)
    else:
        graph = _estimator_graph(head.estimator, example)
    if head.temperature == 1:
        return graph
    chances = torch.from_numpy(head.estimator.predict_proba(example.numpy())).float()
    return graphs.in_series([graph, graphs.from_torch(tempering, chances)])


class _Tempering(nn.Module):
    """From the network's logits, or an estimator's probabilities, to calibrated ones."""

    def __init__(self, head: FittedHead) -> None:
        super().__init__()
        self._head = head

    def forward(self, values: Tensor) -> Tensor:
        head = self._head
        if head.tap is None:
            return head.task.activate(values / head.temperature)
        return head.task.for_classes("calibrate").tempered(values, head.temperature)


def _estimator_graph(estimator: Any, example: Tensor) -> ModelProto:
    if isinstance(estimator, Forest):
        return _forest(estimator)
    # By name, because XGBoost is optional.
    if type(estimator).__name__ in ("XGBClassifier", "XGBRegressor"):
        return _boosted_trees(estimator)
    if isinstance(estimator, TransformedTargetRegressor):
        if not isinstance(scaler := estimator.transformer_, StandardScaler):
            raise EcgflowError("its targets are transformed by more than a StandardScaler")
        # This operator subtracts its offset first.
        scale, offset = scaler.scale_.tolist(), (-scaler.mean_ / scaler.scale_).tolist()
        back = graphs.of("Scaler", "ai.onnx.ml", scale=scale, offset=offset)
        return graphs.in_series([_estimator_graph(estimator.regressor_, example), back])
    if isinstance(estimator, Pipeline) and len(estimator) > 1 and _votes(estimator[-1]):
        scaled = torch.from_numpy(estimator[:-1].transform(example.numpy())).float()
        vote = graphs.from_torch(_Vote(estimator[-1]), scaled)
        return graphs.in_series([_converted(estimator[:-1], example), vote])
    return _converted(estimator, example)


def _converted(estimator: Any, example: Tensor) -> ModelProto:
    model = convert_sklearn(
        estimator,
        initial_types=[("x", FloatTensorType([None, example.shape[1]]))],
        target_opset=graphs.OPSETS,
        options={id(estimator): {"zipmap": False}} if is_classifier(estimator) else None,
    )
    del model.graph.output[:-1]  # A classifier gives its label first.
    return model


def _votes(estimator: Any) -> bool:
    is_voter = type(estimator) in (KNeighborsClassifier, KNeighborsRegressor)
    return is_voter and estimator.effective_metric_ == "euclidean"


class _Vote(nn.Module):
    """Nearest neighbours. With weights by distance, skl2onnx's form gives other probabilities."""

    known: Tensor
    ballots: Tensor

    def __init__(self, voter: Any) -> None:
        super().__init__()
        self._count, self._by_distance = voter.n_neighbors, voter.weights == "distance"
        self.register_buffer("known", torch.tensor(voter._fit_X.T).float().contiguous())
        if is_classifier(voter):
            self.register_buffer("ballots", torch.eye(len(voter.classes_))[voter._y])
        else:
            self.register_buffer("ballots", torch.tensor(voter._y).float().view(len(voter._y), -1))

    def forward(self, features: Tensor) -> Tensor:
        # In float32, a short distance would be lost in the difference of these large sums.
        new, known = features.double(), self.known.double()
        squares = (new * new).sum(1, keepdim=True) - 2 * (new @ known) + (known * known).sum(0)
        nearest, rows = squares.topk(self._count, largest=False)
        weights = nearest.float().clamp(min=1e-30).rsqrt()[..., None]
        weights = weights if self._by_distance else torch.ones_like(weights)
        return (self.ballots[rows] * weights).sum(1) / weights.sum(1)


def _boosted_trees(estimator: Any) -> ModelProto:
    """From XGBoost's own JSON, since skl2onnx has no converter for it."""
    learner = json.loads(estimator.get_booster().save_raw("json"))["learner"]
    forest = learner["gradient_booster"]["model"]
    start = np.ravel(json.loads(learner["learner_model_param"]["base_score"]))
    targets = forest["tree_info"]
    if getattr(estimator, "n_classes_", 0) == 2:  # One score, of the second class, from a chance.
        start, targets = np.r_[0, np.log(start / (1 - start))], [1] * len(targets)
    splits, leaves = [], []
    for number, (tree, target) in enumerate(zip(forest["trees"], targets, strict=True)):
        columns = ("left_children", "right_children", "split_indices", "split_conditions")
        for node, (left, right, feature, value) in enumerate(
            zip(*(tree[column] for column in columns), strict=True)
        ):
            if left < 0:  # A leaf keeps its score in place of a threshold.
                splits.append((number, node, "LEAF", 0, 0.0, 0, 0))
                leaves.append((number, node, target, float(value)))
            else:
                splits.append((number, node, "BRANCH_LT", feature, float(value), left, right))
    scores = _tree_ensemble(splits, leaves, start.astype(float).tolist())
    return graphs.in_series([scores, graphs.of("Softmax")]) if is_classifier(estimator) else scores


def _forest(forest: Forest) -> ModelProto:
    # Rounded down, a float32 threshold sends every float32 feature the same way.
    rounded = forest.threshold.astype(np.float32)
    thresholds = np.where(rounded > forest.threshold, np.nextafter(rounded, -np.inf), rounded)
    splits, leaves = [], []
    for tree, (root, end) in enumerate(itertools.pairwise([*forest.roots, len(forest.left)])):
        for node, at in enumerate(range(root, end)):
            if forest.left[at] < 0:
                splits.append((tree, node, "LEAF", 0, 0.0, 0, 0))
                shares = (forest.value[at] / len(forest.roots)).tolist()
                leaves += [(tree, node, target, share) for target, share in enumerate(shares)]
            else:
                left, right = int(forest.left[at] - root), int(forest.right[at] - root)
                feature, threshold = int(forest.feature[at]), float(thresholds[at])
                splits.append((tree, node, "BRANCH_LEQ", feature, threshold, left, right))
    return _tree_ensemble(splits, leaves, [0.0] * forest.value.shape[1])


def _tree_ensemble(
    splits: Sequence[tuple[Any, ...]], leaves: Sequence[tuple[Any, ...]], start: list[float]
) -> ModelProto:
    """The sum of `start` and the leaves that a window reaches."""
    of_splits = (
        "treeids",
        "nodeids",
        "modes",
        "featureids",
        "values",
        "truenodeids",
        "falsenodeids",
    )
    of_leaves = ("treeids", "nodeids", "ids", "weights")
    attributes: dict[str, Any] = {
        f"{prefix}_{name}": column
        for prefix, names, rows in (("nodes", of_splits, splits), ("target", of_leaves, leaves))
        for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
    attributes |= {"n_targets": len(start), "base_values": start}
    return graphs.of("TreeEnsembleRegressor", "ai.onnx.ml", **attributes)
