"""Whether a DataModule's windows and labels are of the kind that a model was built for."""

from ecgflow.data.arrays import unnamed_leads
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.inputs import Inputs
from ecgflow.errors import EcgflowError, warn
from ecgflow.io.leads import is_same_lead
from ecgflow.preprocessing.windows import WindowSettings


def require_same_windows(model: Inputs, input_shape: tuple[int, ...], data: ECGDataModule) -> None:
    then, now = model.window_settings, data.settings
    has_shape = then.shape == now.shape or data.pipeline.takes(now.shape)
    if not has_shape or (then.fs, then.context) != (now.fs, now.context):
        raise EcgflowError(f"The model takes {_in_words(then)}, but the data has {_in_words(now)}.")
    if data.pipeline.output_shape != input_shape:
        raise EcgflowError(
            f"The model's network takes the shape {input_shape}, but the data's pipeline gives "
            f"{data.pipeline.output_shape}. Data without a pipeline gets the model's."
        )
    trained, given = list(then.named_leads or ()), list(now.named_leads or ())
    are_named = all(names != unnamed_leads(len(names)) for names in (trained, given))
    if are_named and not all(map(is_same_lead, trained, given)):
        warn(
            f"The model was trained on the lead(s) {', '.join(trained)}, and gets "
            f"{', '.join(given)} in their place."
        )


def require_known_classes(model: Inputs, data: ECGDataModule, trains: bool) -> None:
    """A test may lack some of the classes."""
    model.task.require_can_score(data.task, "the data")
    if model.task.unknown_classes(data.task) or (trains and data.classes != model.classes):
        raise EcgflowError(
            f"The model has the classes {model.classes}, and the data {data.classes}."
            + " ECGModule.from_run makes a model with a new last layer." * trains
        )
    if trains:
        data.task.require_can_score(model.task, "the model")


def _in_words(windows: WindowSettings) -> str:
    context = f", with the context {', '.join(windows.context)}" * bool(windows.context)
    return f"{windows.shape[0]} lead(s) of {windows.length} samples at {windows.fs:g} Hz{context}"
