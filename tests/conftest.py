import contextlib
import io
import json
import os
from pathlib import Path

import pytest
from cohorts import write_cohort
from helpers import BRIEF_EXPLANATION, TINY, TINY_COHORT, Result, write_all_databases

from ecgflow.cli.main import main

REAL_PROXY = {"NO_PROXY": os.environ.get("NO_PROXY", "")}
# Kept in the environment, since pytest's workers inherit the closed address below.
REAL_HUB = os.environ.setdefault(
    "ECGFLOW_TEST_HUB_URL", os.environ.get("HF_ENDPOINT", "https://huggingface.co")
)
# The hub's library reads these when it is imported, which may be while tests are collected.
os.environ.update(
    HF_HUB_OFFLINE="1", HF_ENDPOINT="http://127.0.0.1:1", HF_HUB_DISABLE_TELEMETRY="1"
)

REAL_FOLDERS = {
    name: Path(os.environ[name]).absolute()
    for name in ("ECGFLOW_DATA", "ECGFLOW_FORMATS")
    if os.environ.get(name)
}


# They start first, or one worker would finish them while the other has nothing left to do.
LONGEST_FILES = (
    "test_programs.py",
    "test_bundled_configs.py",
    "test_resume.py",
    "test_distributed.py",
    "test_every_task.py",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A worker sends its reports as UTF-8, and a log may name a file that is in no encoding."""
    report = yield
    report.sections = [(t, s.encode(errors="replace").decode()) for t, s in report.sections]
    return report


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    """No test reaches a network, the user's cache or the user's data by accident."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ECGFLOW_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("ECGFLOW_OFFLINE", "1")
        patch.setenv("ECGFLOW_PHYSIONET_URL", "http://127.0.0.1:1")
        patch.setenv("ECGFLOW_WEIGHTS_URL", "http://127.0.0.1:1")
        patch.setenv("TORCH_HOME", str(tmp_path_factory.mktemp("torch")))
        patch.setenv("GLOO_SOCKET_IFNAME", "lo")
        patch.setenv("MASTER_ADDR", "127.0.0.1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.delenv("ECGFLOW_DATA", raising=False)
        yield


@pytest.fixture(autouse=True)
def isolated_test(tmp_path, monkeypatch):
    from ecgflow import registry

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    monkeypatch.setattr(registry, "_registered", {kind: {} for kind in registry.KINDS})


def real_folder(variable):
    if variable not in REAL_FOLDERS:
        pytest.skip(f"needs real recordings: set {variable}")
    return REAL_FOLDERS[variable]


@pytest.fixture
def physionet():
    return real_folder("ECGFLOW_DATA")


@pytest.fixture
def formats():
    return real_folder("ECGFLOW_FORMATS")


@pytest.fixture
def real_hub():
    """The environment in which a new process may fetch models by name."""
    if not os.environ.get("ECGFLOW_TEST_HUB"):
        pytest.skip("downloads from the Hugging Face hub: set ECGFLOW_TEST_HUB=1")
    return {"HF_HUB_OFFLINE": "0", "HF_ENDPOINT": REAL_HUB, "ECGFLOW_OFFLINE": "0", **REAL_PROXY}


@pytest.fixture(scope="session")
def cli():
    """Run the command in this process, which saves importing torch each time."""

    def run(*arguments):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            try:
                status = main([str(argument) for argument in arguments])
            except SystemExit as stop:
                status = stop.code
        return Result(status, out.getvalue(), err.getvalue())

    return run


@pytest.fixture(scope="session")
def finished(cli, tmp_path_factory):
    """A small run of demo.yaml, and what the command printed. Tests must not change it."""
    folder = tmp_path_factory.mktemp("finished") / "run"
    flags = [*TINY, "--trainer.max_epochs=3", *BRIEF_EXPLANATION, "--report=true"]
    result = cli("fit", "--config", "demo.yaml", *flags, "--out", folder)
    assert result.status == 0, result.err
    return folder, result


@pytest.fixture
def run(finished):
    return finished[0]


@pytest.fixture(scope="session")
def databases(tmp_path_factory):
    return write_all_databases(tmp_path_factory.mktemp("databases"))


@pytest.fixture(scope="session")
def labelled(tmp_path_factory):
    """A folder with beats.csv, waves.csv and numbers.csv. Tests must not change it."""
    return write_cohort(tmp_path_factory.mktemp("labelled"))


@pytest.fixture
def quick(tmp_path):
    """A config that trains in a moment."""
    path = tmp_path / "quick.yaml"
    data = {"dataset": "simulated", "dataset_options": TINY_COHORT, "window": 256}
    config = {"data": data, "model": {"backbone": "cnn1d"}, "trainer": {"max_epochs": 1}}
    path.write_text(json.dumps(config | {"explain": {"explainer": None}, "report": False}))
    return path


@pytest.fixture
def undrawn(monkeypatch):
    """For tests that look at no figure."""
    monkeypatch.setattr("ecgflow.utils.drawing.Plot.save", lambda plot, folder: b"")


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built, which finds faults in their data, but not rendered."""
    monkeypatch.setattr("ecgflow.utils.drawing.Plot.save", lambda plot, _: plot.draw() and b"")
