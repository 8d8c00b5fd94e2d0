"""OzNet beside its plain form, and `fit` beside a bare loop. The recordings are simulated."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from racing import Contender, Race, Turns

BATCH, SIDE = 16, 227
PREDICTED_WINDOWS = 64
PLAIN = "Plain layers"
_NO_EXTRAS = {"explain.explainer": None, "report": False}
# A config, its changes, and the training windows that those leave.
_EPOCHS = {
    "OzNet": ("oznet.yaml", {"data.windows_per_class": 90}, 216),
    "`cnn1d`, the smallest": (
        "oznet.yaml",
        {"data.windows_per_class": 450, "data.pipeline": ["zscore"], "model.backbone": "cnn1d"},
        1080,
    ),
}


def training_step(turns: Turns, *, tuned: bool) -> None:
    import torch

    import ecgflow

    torch.manual_seed(0)
    shape = (3, SIDE, SIDE)
    network = ecgflow.create("backbone", "oznet", input_shape=shape, num_classes=3, tuned=tuned)
    optimizer = torch.optim.SGD(network.parameters(), lr=1e-4, momentum=0.95)
    images, targets = torch.randn(BATCH, *shape), torch.randint(3, (BATCH,))

    def step() -> float:
        optimizer.zero_grad()
        loss = torch.nn.functional.cross_entropy(network(images), targets)
        loss.backward()
        optimizer.step()
        return loss.item()

    turns.repeat(step)


def _against_plain(run: partial) -> list[Contender]:
    return [Contender("ecgflow", run), Contender(PLAIN, partial(run, tuned=False))]


def step_races() -> Iterator[Race]:
    contenders = _against_plain(partial(training_step, tuned=True))
    same_loss = partial(np.isclose, rtol=1e-4)
    yield Race("OzNet's training step", "Images", BATCH, contenders, 5, same_loss)


def prediction(turns: Turns, *, tuned: bool) -> None:
    import ecgflow
    from ecgflow.datasets.simulated import simulate

    overrides = _NO_EXTRAS | {
        "data.dataset": "simulated",
        "data.windows_per_class": 10,
        "model.backbone_options.tuned": tuned,
        "trainer.max_steps": 1,
    }
    signal = simulate("ARR", PREDICTED_WINDOWS * 500 / 128, np.random.default_rng(0))
    record = ecgflow.Record(signal.T.astype(np.float32), 250, ["II", "V1"])
    warnings.simplefilter("ignore", ecgflow.EcgflowWarning)  # That the model is of no use.
    with tempfile.TemporaryDirectory() as folder:
        run = ecgflow.fit("oznet.yaml", out=folder, overrides=overrides)
        assert len(run.predict(record)) == PREDICTED_WINDOWS
        turns.repeat(lambda: run.predict(record).filter(like="p_").to_numpy())


def predict_races() -> Iterator[Race]:
    contenders = _against_plain(partial(prediction, tuned=True))
    agree = partial(np.allclose, atol=0.01)
    yield Race(
        "`predict` with OzNet and an SVM", "Windows", PREDICTED_WINDOWS, contenders, 5, agree
    )


def _experiment(model: str):
    from ecgflow.config.experiment import parse_experiment
    from ecgflow.config.flags import as_flags

    config, changes, windows = _EPOCHS[model]
    endless = {"data.dataset": "simulated", "data.val_fraction": 0, "trainer.max_epochs": -1}
    experiment = parse_experiment([config], as_flags(_NO_EXTRAS | endless | changes))
    assert len(experiment.data.windows_in("train")) == windows
    return experiment


def fitted_epochs(model: str, turns: Turns) -> None:
    """All that `fit` does from one epoch's start to the next, with logs and checkpoints."""
    from pytorch_lightning import Callback

    from ecgflow.utils.ranks import ALONE
    from ecgflow.workflows.fit import fit_and_report

    class Laps(Callback):
        def on_train_epoch_start(self, *_: object) -> None:
            turns.lap()

    experiment = _experiment(model)
    experiment.trainer_arguments["callbacks"] = [Laps()]
    with tempfile.TemporaryDirectory() as folder:
        fit_and_report(experiment, Path(folder), False, ALONE)


def bare_epochs(model: str, turns: Turns) -> None:
    import torch

    experiment = _experiment(model)
    data, network = experiment.data, experiment.model.backbone.train()
    data.fit_pipeline()
    batches = [(data.pipeline(batch.inputs), batch.target) for batch in data.train_dataloader()]
    optimizer = experiment.model.configure_optimizers()

    def epoch() -> None:
        for inputs, targets in batches:
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(network(inputs), targets).backward()
            optimizer.step()

    turns.repeat(epoch)


def epoch_races() -> Iterator[Race]:
    for model, (*_, windows) in _EPOCHS.items():
        contenders = [
            Contender("ecgflow", partial(fitted_epochs, model)),
            Contender("A bare loop over ready tensors", partial(bare_epochs, model)),
        ]
        yield Race(f"An epoch of {model}", "Windows", windows, contenders, rounds=7)
