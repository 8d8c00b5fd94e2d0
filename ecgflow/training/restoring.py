"""Saving and restoring a module whose network is built only once its input is known."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from pytorch_lightning import LightningModule

from ecgflow.data.inputs import Inputs
from ecgflow.errors import EcgflowError
from ecgflow.training.history import History, first_release_settings
from ecgflow.utils.objects import warn_of_objects

_STATE_KEY, _DATA_KEY = "ECGModule", "ECGDataModule"


class Restorable(LightningModule, ABC):
    """The part of ECGModule that checkpoints and state dicts hold."""

    def __init__(self) -> None:
        super().__init__()
        self.history: History | None = None  # Once it has been trained.
        self.has_weights = False  # Trained ones, or those to start from.
        self.has_warned_of_objects = False
        self._inputs: Inputs | None = None
        self._waiting: dict[str, Any] = {}  # State of parts that are not built yet.

    @abstractmethod
    def build(self, inputs: Inputs) -> None:
        """Create `backbone`, and keep `inputs`."""

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = True,
        **kwargs: Any,
    ) -> Self:
        """The trained model, with its classes and its pipeline. By default nothing is unpickled.

        `kwargs` replace constructor arguments. A backbone that was an object is given again there.
        """
        try:
            model = super().load_from_checkpoint(
                checkpoint_path, map_location, hparams_file, strict, weights_only, **kwargs
            )
        except KeyError as error:
            raise EcgflowError(
                f"{checkpoint_path} lacks {error}, so no Trainer wrote it. ecgflow.load opens a "
                "pretrained model, and a run that has heads alone."
            ) from error
        if model._inputs is None:
            settings, inputs = first_release_settings(Path(checkpoint_path))
            model, loaded = cls(**settings | kwargs), model
            model.build(inputs)
            model.load_state_dict(loaded._waiting)
            model.history = loaded.history
        return model

    @property
    def inputs(self) -> Inputs:
        if self._inputs is None:
            raise EcgflowError("The model has met no data yet. Fit it, or load a checkpoint.")
        return self._inputs

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add what it takes to rebuild the network and its pipeline."""
        checkpoint[_STATE_KEY] = self._entry()
        getattr(checkpoint["state_dict"], "_metadata", {}).pop(_STATE_KEY, None)
        self.warn_of_objects("The checkpoint")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take the checkpoint's classes, input and fitted pipeline."""
        own, was_built = checkpoint.get(_STATE_KEY, {}), self._inputs is not None
        self.history = History(copy.deepcopy(checkpoint.get(_DATA_KEY)), own.get("subjects", []))
        if own and (inputs := Inputs.from_entry(own["inputs"])) == self._inputs:
            self._inputs = inputs  # With what its task has learned.
        elif own:
            self.build(inputs)
            # Lightning reads `ckpt_path` after `setup`, which therefore went by the data alone.
            if was_built and self._trainer and (stage := self.trainer.state.fn):
                self.has_weights = True
                if hasattr(self, "loss"):
                    del self.loss
                self.setup(stage.value)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """As torch's. Its metadata describes the network, as a checkpoint does.

        After training in spawned or forked ranks, nothing else comes back to the user's process.
        """
        state = super().state_dict(*args, **kwargs)
        if self.history and hasattr(state, "_metadata"):
            described = {_STATE_KEY: self._entry(), _DATA_KEY: self.history.statistics}
            state._metadata[_STATE_KEY] = described
        return state

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """As torch's. The state of a network or a loss that is not built yet waits for it."""
        described = getattr(state_dict, "_metadata", {}).get(_STATE_KEY)
        if described and self._inputs in (None, Inputs.from_entry(described[_STATE_KEY]["inputs"])):
            self.on_load_checkpoint(described)
        unbuilt = tuple(f"{part}." for part in ("backbone", "loss") if not hasattr(self, part))
        self._waiting = {key: value for key, value in state_dict.items() if key.startswith(unbuilt)}
        self.has_weights = True
        rest = {key: value for key, value in state_dict.items() if key not in self._waiting}
        return super().load_state_dict(rest if self._waiting else state_dict, strict, assign)

    def warn_of_objects(self, saved: str, others: Sequence[tuple[str, str]] = ()) -> None:
        """Once, of the parts that no name can rebuild. `others` are kinds and names."""
        if not self.has_warned_of_objects and self.global_rank == 0:
            own = [(kind, self.hparams[kind]) for kind in ("backbone", "loss")]
            steps = [("transform", step["name"]) for step in self.inputs.pipeline]
            warn_of_objects(saved, [*own, *steps, *others])
        self.has_warned_of_objects = True

    def _entry(self) -> dict[str, Any]:
        subjects = self.history.subjects if self.history else []
        return {"inputs": self.inputs.to_entry(), "subjects": subjects}

    def _load_waiting(self, part: str) -> None:
        keys = [key for key in self._waiting if key.startswith(f"{part}.")]
        if state := {key.partition(".")[2]: self._waiting.pop(key) for key in keys}:
            getattr(self, part).load_state_dict(state)
