"""ONNX graphs with one input and one output: making them, joining them and running them."""

from collections.abc import Callable, Sequence
from typing import Any

import onnx
import onnxruntime
import torch
from onnx import ModelProto, TensorProto, helper
from onnx.compose import add_prefix_graph
from onnxscript import ir
from torch import Tensor, nn

from ecgflow.errors import EcgflowError

OPSETS = {"": 18, "ai.onnx.ml": 3}
_IR_VERSION = 10
_LARGEST_FILE = onnx.checker.MAXIMUM_PROTOBUF
_FATAL_ONLY = 4  # onnxruntime would also print each error that it raises.


def from_torch(module: nn.Module, example: Tensor) -> ModelProto:
    """`example` needs two or more rows: torch would take a batch of one for a fixed size."""
    require_small(sum(tensor.nbytes for tensor in module.state_dict().values()))
    program = torch.onnx.export(
        module.eval(),
        (example,),
        dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
        opset_version=OPSETS[""],
        verbose=False,
    )
    assert program is not None
    # Each node's metadata holds a stack trace, with this machine's paths.
    ir.passes.common.ClearMetadataAndDocStringPass()(program.model)
    return program.model_proto


def require_small(size: int) -> None:
    if size > _LARGEST_FILE:
        raise EcgflowError(f"it takes {size / 1e9:.1f} GB, and one ONNX file holds about 2 GB")


def of(operator: str, domain: str = "", **attributes: Any) -> ModelProto:
    model = _empty("x", "y", domain)
    model.graph.node.append(helper.make_node(operator, ["x"], ["y"], domain=domain, **attributes))
    return model


def _empty(source: str, target: str, domain: str = "") -> ModelProto:
    x, y = (helper.make_tensor_value_info(n, TensorProto.FLOAT, None) for n in (source, target))
    return helper.make_model(
        helper.make_graph([], "ecgflow", [x], [y]),
        opset_imports=[helper.make_opsetid(name, OPSETS[name]) for name in sorted({"", domain})],
        ir_version=_IR_VERSION,
    )


def in_series(
    models: Sequence[ModelProto],
    source: str = "x",
    target: str = "y",
    joining: tuple[int, str] | None = None,
) -> ModelProto:
    """Each model feeds the next. They are renamed in place.

    `joining` is a model's place, and a second input whose values follow that model's own.
    """
    whole = _empty(source, target)
    for number, model in enumerate(models):
        if joining and joining[0] == number:
            whole.graph.input.append(
                helper.make_tensor_value_info(joining[1], TensorProto.FLOAT, None)
            )
            whole.graph.node.append(helper.make_node("Flatten", [source], ["flat"]))
            whole.graph.node.append(
                helper.make_node("Concat", ["flat", joining[1]], [source := "joined"], axis=1)
            )
        source = _insert(whole, model, f"part{number}/", source)
    whole.graph.node.append(helper.make_node("Identity", [source], [target]))
    return whole


def side_by_side(models: Sequence[ModelProto], column: int) -> ModelProto:
    """All models take the same input, and each gives one column. They are renamed in place."""
    whole, columns = _empty("x", "y"), [f"column{number}" for number in range(len(models))]
    whole.graph.initializer.append(helper.make_tensor("chosen", TensorProto.INT64, [1], [column]))
    for name, model in zip(columns, models, strict=True):
        output = _insert(whole, model, f"{name}/", "x")
        whole.graph.node.append(helper.make_node("Gather", [output, "chosen"], [name], axis=1))
    whole.graph.node.append(helper.make_node("Concat", columns, ["y"], axis=1))
    return whole


def _insert(whole: ModelProto, model: ModelProto, prefix: str, source: str) -> str:
    """Returns the name of the output. onnx's merge_models would copy all weights at each call."""
    graph = add_prefix_graph(model.graph, prefix, inplace=True)
    whole.graph.node.append(helper.make_node("Identity", [source], [graph.input[0].name]))
    whole.graph.node.extend(graph.node)
    whole.graph.initializer.extend(graph.initializer)
    for domain in sorted({opset.domain for opset in model.opset_import}):
        if all(domain != opset.domain for opset in whole.opset_import):
            whole.opset_import.append(helper.make_opsetid(domain, OPSETS.get(domain, 1)))
    return graph.output[0].name


def runner(content: bytes) -> Callable[..., Tensor]:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    # Idle threads would take the cores from torch, which runs in turn with them.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    names = [port.name for port in session.get_inputs()]

    def run(*batches: Tensor) -> Tensor:
        inputs = {name: batch.numpy() for name, batch in zip(names, batches, strict=False)}
        return torch.from_numpy(session.run(None, inputs)[0])

    return run
