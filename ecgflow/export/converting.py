"""From a run's model to the bytes of an ONNX file that has passed its check."""

import json
import logging
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO

import numpy as np
import onnx
import torch
from onnx import ModelProto, TensorProto, helper
from torch import Tensor

import ecgflow
from ecgflow.errors import EcgflowError
from ecgflow.export import graphs
from ecgflow.export.checking import TOLERANCE, differences, in_batches, require_close, trial_context
from ecgflow.export.parts import Part, parts_of
from ecgflow.inference.model import StoredModel
from ecgflow.runs.folder import Description

_log = logging.getLogger(__name__)

FORMAT = 1
PRODUCER = "ecgflow"
INPUT, CONTEXT = "window", "context"
_MOST_TIES = 2


@dataclass(frozen=True)
class Export:
    content: bytes
    head: str
    output: str  # What one of the file's results is.
    difference: float  # The largest in an output, apart from the ties.
    part_difference: float  # The largest in a part's output, as a share of its largest value.
    ties: int  # Windows that rounding puts on the other side of a step in the head.


@torch.no_grad()
def convert(model: StoredModel, label: str, windows: Tensor) -> Export:
    parts, head = parts_of(model, label), model.head(label)
    converted, part_differences, values = [], [], windows
    run, joining = model.description, None
    context = trial_context(model.backbone, run.window_settings.context_width)
    for number, part in enumerate(parts):
        if part.takes_context:
            values, joining = torch.cat([values.flatten(1), context], 1), (number, CONTEXT)
        _log.info("Converting %s", part.name)
        with _blaming(part.name, part.way_out):
            graph, values, expected, difference = _checked_graph(part, values)
        converted.append(graph)
        part_differences.append(difference)

    with _blaming("the model as a whole", parts[-1].way_out):
        graphs.require_small(sum(graph.ByteSize() for graph in converted))
        content = _whole(converted, joining, run, label).SerializeToString()
        converted.clear()
        onnx.checker.check_model(content)
        found, unit = in_batches(graphs.runner(content), windows, context), run.task.output_unit
        own = model.outputs(windows.numpy(), context.numpy(), np.ones(len(windows), bool), head)
        apart = differences(found, torch.from_numpy(own)) / unit
        # A tree's split, a neighbour's rank and an SVM's vote are steps. At one, the run's own head
        # also changes its answer when it is given the features as onnxruntime rounds them.
        ties = (apart > TOLERANCE) & (differences(found, expected) <= TOLERANCE * unit)
        if head.tap is None or ties.sum() > _MOST_TIES:
            ties[:] = False
        difference = require_close(float(apart[~ties].max()))
    output = (
        "a probability" if run.task.onnx_output == "probabilities" else "a standardised estimate"
    )
    return Export(content, label, output, difference, max(part_differences), int(ties.sum()))


def _checked_graph(part: Part, inputs: Tensor) -> tuple[ModelProto, Tensor, Tensor, float]:
    """With its output, the original's, and their difference. Saturation can hide nothing here."""
    graph = part.convert(inputs[:3].clone())
    found = in_batches(graphs.runner(graph.SerializeToString()), inputs)
    expected = in_batches(part.original, inputs)
    difference = float(differences(found, expected).max()) / (float(expected.abs().max()) or 1)
    return graph, found, expected, require_close(difference)


def _whole(
    converted: list[ModelProto], joining: tuple[int, str] | None, run: Description, label: str
) -> ModelProto:
    whole, settings = (
        graphs.in_series(converted, INPUT, run.task.onnx_output, joining),
        run.window_settings,
    )
    shapes = {
        INPUT: settings.shape,
        CONTEXT: (settings.context_width,),
        run.task.onnx_output: run.task.output_shape(run.window),
    }
    for port in (*whole.graph.input, *whole.graph.output):
        shape = shapes[port.name]
        port.type.CopyFrom(helper.make_tensor_type_proto(TensorProto.FLOAT, ["batch", *shape]))
    whole.producer_name, whole.producer_version = PRODUCER, ecgflow.__version__
    facts = {
        "format": FORMAT,
        **run.task.to_entry(),
        "fs": run.fs,
        "leads": run.leads or "each",
        "window": run.window,
        "beats": run.beats,
        "resample": run.resample,
        "pad": run.pad,
        "simulated": run.simulated,
        **({"context": run.context} if run.context else {}),
    }
    as_json = {key: json.dumps(value, ensure_ascii=False) for key, value in facts.items()}
    texts = {"units": "mV", "head": label, "ecgflow_version": ecgflow.__version__}
    helper.set_model_props(whole, as_json | texts)
    return whole


@contextmanager
def _blaming(name: str, way_out: str) -> Iterator[None]:
    """The converters' pages of logs and advice give way to one message that names the part."""
    disabled = logging.root.manager.disable
    logging.disable()
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:  # Three libraries and any plug-in fail in ways of their own.
        raise EcgflowError(f"Cannot export {name}: {_reason(error)}. {way_out}") from error
    finally:
        logging.disable(disabled)


def _reason(error: BaseException) -> str:
    while error.__cause__ and not isinstance(error, EcgflowError):
        error = error.__cause__
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    said = " ".join(lines[:2] if lines and lines[0].endswith(":") else lines[:1])
    return textwrap.shorten(said, 300, placeholder=" [...]").rstrip(".") or type(error).__name__
