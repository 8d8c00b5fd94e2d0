"""`--resume`, full disks, shared caches and diverging losses."""

import errno
import json
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from pkgutil import resolve_name

import faults
import pytest
import torch
from helpers import (
    BRIEF_EXPLANATION,
    TINY,
    cohort_flags,
    linear,
    python,
    snapshot,
    write_databases,
    write_record,
)

import ecgflow
from ecgflow.training.callbacks import divergence
from ecgflow.training.callbacks.checkpoints import RunCheckpoints
from ecgflow.training.module import ECGModule
from ecgflow.utils import files

RIGGED = Path(__file__).parents[1] / "rigged.py"
SHORT = ["fit", "-c", "demo", *TINY, "--trainer.max_epochs=3"]
WHOLE = [*SHORT, *BRIEF_EXPLANATION, "--report=true"]  # As the fixture `run`.
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@contextmanager
def stopping_at(target, call=1, number=signal.SIGTERM):
    """The signal arrives as the function `target` is called for the `call`th time."""
    with pytest.MonkeyPatch.context() as patch:
        real, calls = resolve_name(target), []

        @wraps(real)
        def stop(*arguments, **options):
            calls.append(1)
            if len(calls) == call:
                signal.raise_signal(number)
            return real(*arguments, **options)

        patch.setattr(target, stop)
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)


def in_epoch(epoch):
    return stopping_at("ecgflow.training.module.ECGModule.on_train_epoch_start", epoch + 1)


@pytest.mark.slow
def test_a_run_killed_at_an_epochs_boundary_resumes_to_the_same_weights(run, cli, tmp_path):
    assert python(RIGGED, *WHOLE, "--out=killed", RIG="KILL-0").status == -signal.SIGKILL
    assert "fit --resume --out killed" in cli("test", "killed").err
    assert "--resume` finishes it" in cli(*WHOLE, "--out=killed").err
    (tmp_path / "killed").rename(moved := tmp_path / "run")
    result = cli("fit", "--resume", "--out", moved)
    assert (result.status, result.err.count("Epoch "), "warning" in result.err) == (0, 1, False)
    assert faults.differences(moved, run) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "call", "number", "repeated"),
    [
        ("ecgflow.data.labelling.cut_windows", 5, signal.SIGINT, "Preparing"),
        ("ecgflow.workflows.locking.write_tables", 1, signal.SIGTERM, "Epoch 0"),
        ("ecgflow.training.callbacks.checkpoints.write_checkpoint", 2, signal.SIGINT, "Epoch 0"),
        ("ecgflow.training.module.ECGModule.training_step", 8, signal.SIGTERM, "Epoch 2"),
        ("ecgflow.training.module.ECGModule.outputs", 4, signal.SIGTERM, "24 val windows"),
        ("ecgflow.heads.head.Head.save", 2, signal.SIGINT, "Fitting the head"),
        ("ecgflow.runs.results.write_json", 1, signal.SIGTERM, "Explaining"),
        ("ecgflow.explain.folder.write_table", 2, signal.SIGINT, "Explaining"),
        ("ecgflow.utils.drawing.Plot.save", 2, signal.SIGTERM, "Writing"),
    ],
)
def test_each_stage_is_taken_up_where_it_stopped(
    run, cli, tmp_path, monkeypatch, target, call, number, repeated
):
    monkeypatch.setenv("ECGFLOW_CACHE", str(tmp_path / "cache"))
    with stopping_at(target, call, number):
        assert cli(*WHOLE, "--out=run").status == 128 + number
    result = cli(*WHOLE, "--out=run", "--resume")
    assert result.status == 0, result.err
    steps = ["Preparing", "Epoch 0", "Epoch 2", "48 train windows", "24 val windows"]
    steps += ["Fitting the head", "Explaining", "Writing"]
    assert [step for step in steps if step in result.err] == steps[steps.index(repeated) :]
    assert faults.differences(tmp_path / "run", run) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ["--data.num_workers=1", "--model.optimizer=adam"],
        ["--model.scheduler=one-cycle"],
        ["--data.val_fraction=0", "--trainer.accumulate_grad_batches=2"],
        ["--trainer.val_check_interval=0.5", "--trainer.num_sanity_val_steps=1"],
        ["--trainer.max_steps=8", "--trainer.max_epochs=null"],
        ["--trainer.val_check_interval=2", "--trainer.check_val_every_n_epoch=null"],
    ],
    ids=" ".join,
)
def test_other_settings_resume_to_the_same_run_too(cli, tmp_path, flags):
    command = [*SHORT, *flags, "--monitor=val_loss", "--heads=[]"]
    assert cli(*command, "--out=unbroken").status == 0
    with in_epoch(1):
        assert cli(*command, "--out=run").status == 143
    assert cli(*command, "--out=run", "--resume").status == 0
    assert faults.differences(tmp_path / "run", tmp_path / "unbroken") == []


def test_a_training_that_stopped_early_is_not_taken_up_again(cli):
    early = {"class_path": "EarlyStopping", "init_args": {"monitor": "val_loss", "min_delta": 9}}
    command = [*SHORT, f"--trainer.callbacks+={json.dumps(early)}", "--trainer.max_epochs=9"]
    with stopping_at("ecgflow.heads.fitting.Workbench.fit"):
        assert cli(*command, "--out=run").err.count("Epoch ") == 4
    result = cli("fit", "--config=run/config.yaml", "--resume")
    assert (result.status, "Epoch " in result.err) == (0, False)
    assert "Run folder: run\n" in result.out


def test_a_best_epoch_that_is_ahead_of_the_last_checkpoint_keeps_its_score(cli, monkeypatch):
    """Where a repeated epoch comes out worse, as it may on a GPU."""
    command = [*SHORT, "--heads=[]", "--monitor=val_loss", "--out=run"]
    target = f"{RunCheckpoints.__module__}.RunCheckpoints.on_train_epoch_end"
    with stopping_at(target, call=3):
        cli(*command)
    best = Path("run/checkpoints/best.ckpt").read_bytes()
    assert torch.load("run/checkpoints/best.ckpt")["epoch"] == 2
    # With no step taken, the epoch is no worse than the one before it.
    monkeypatch.setattr(ECGModule, "optimizer_step", lambda *a: a[-1]())
    assert cli(*command, "--resume").status == 0
    assert Path("run/checkpoints/best.ckpt").read_bytes() == best


def test_without_a_folder_the_configs_latest_unfinished_run_is_resumed(cli, quick, tmp_path):
    command = ["fit", "-c", quick, "--trainer.max_epochs=2"]
    assert "a new one starts" in cli(*command, "--resume").err
    for flags in ([], ["--model.lr=0.01"]):
        with in_epoch(1):
            cli(*command, *flags)
    assert "Resuming runs/quick-2" in cli(*command, "--resume").err
    before = snapshot(tmp_path / "runs")
    assert "Already finished: runs/quick-2" in cli(*command, "--resume").err
    other = cli(*command, "--model.lr=0.5", "--resume")
    assert (other.status, "quick-3 was made with other settings: model.lr" in other.err) == (2, 1)
    assert snapshot(tmp_path / "runs") == before
    overrides = {"trainer.max_epochs": 2, "model.lr": 0.01}
    assert ecgflow.fit(quick, overrides=overrides, resume=True).path.name == "quick-3"


def test_a_run_without_an_epoch_starts_again_with_any_settings(cli, quick):
    assert cli("fit", "-c", quick, "--model.lr=1e30", "--out=run").status == 2
    assert cli("fit", "--resume", "--out=run", "--model.lr=0.25").status == 0
    assert "lr: 0.25" in Path("run/config.yaml").read_text()


def test_a_key_that_came_with_a_later_release_counts_as_its_default(cli, quick):
    assert cli("fit", "-c", quick, "--out=run").status == 0
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("  weight_decay: 0.0\n", ""))
    assert "weight_decay" not in config.read_text()
    assert cli("fit", "-c", quick, "--out=run", "--resume").status == 0
    assert cli("fit", "-c", quick, "--out=run", "--resume", "--model.weight_decay=1").status == 2


def test_changed_recordings_are_not_resumed_but_moved_ones_are(cli, tmp_path):
    root = write_databases(tmp_path / "data")
    command = ["fit", "-c", "oznet", *cohort_flags(root), "--trainer.max_epochs=2", "--out=run"]
    with in_epoch(1):
        cli(*command)
    moved, before = shutil.copytree(root, tmp_path / "moved"), snapshot(tmp_path / "run")
    write_record(root / "chfdb/301", 2 * ecgflow.read(root / "chfdb/301").signal.T)
    result = cli(*command, "--resume")
    assert (result.status, "The recordings differ: chfdb/301" in result.err) == (2, True)
    assert snapshot(tmp_path / "run") == before
    assert cli(*command, "--resume", f"--data.root={moved}").status == 0
    assert cli("test", "run").status == 0


def test_a_moved_manifest_is_resumed_with_other_heads(cli, quick, tmp_path):
    root = write_databases(tmp_path / "own")
    rows = [
        f"{p.relative_to(root)},{p.parent.name},{p.parent.name}{p.stem}"
        for p in root.glob("*/*.hea")
    ]
    (root / "m.csv").write_text("\n".join(["path,label,subject", *rows]))
    flags = ["--data.dataset=own/m.csv", "--data.dataset_options=null", "--out=run"]
    with stopping_at("ecgflow.runs.results.write_json"):
        assert cli("fit", "-c", quick, *flags, "--heads=[knn]").status == 143
    root.rename(tmp_path / "moved")
    heads = "--heads=[{name: knn, tap: signal}]"
    result = cli("fit", "--resume", "--out=run", "--data.root=moved", heads, "--trainer.devices=1")
    assert (result.status, "Epoch" in result.err, "another" in result.err) == (0, 0, 0), result.err
    assert ecgflow.load("run")._model.heads["knn"].estimator.n_features_in_ == 256
    assert cli("test", "run").status == 0
    assert "other settings: heads" in cli("fit", "--resume", "--out=run", "--heads=[svm]").err


def test_a_signal_ends_a_command_that_is_stuck_outside_python():
    script = (
        "import hashlib, os, threading\nfrom ecgflow.cli import process\n"
        "process._UNWINDING_S = 0.1\nwith process.honest_exit_status():\n"
        "    threading.Timer(0.5, os.kill, [os.getpid(), 15]).start()\n"
        "    try: hashlib.pbkdf2_hmac('sha512', b'', b'', 10**8)\n"
        "    finally: print('the call returned')"
    )
    assert python("-c", script)[:2] == (143, "")


def test_a_folder_of_other_files_is_never_resumed_into(cli, quick, tmp_path):
    (tmp_path / "mine/logs").mkdir(parents=True)
    result = cli("fit", "-c", quick, "--resume", "--out=mine")
    assert (result.status, (tmp_path / "mine/logs").is_dir()) == (2, True)
    assert "There is no mine/config.yaml" in cli("fit", "--resume", "--out=mine").err
    assert "fit needs --config" in cli("fit", "--resume").err


def test_a_run_that_is_still_going_is_not_resumed(cli, quick, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_LOCK_PATIENCE_S", 0.1)
    with files.held(tmp_path / "run"), ThreadPoolExecutor() as other:
        result = other.submit(cli, "fit", "-c", quick, "--resume", "--out=run").result()
    assert (result.status, "Another process is working in run" in result.err) == (2, True)


@contextmanager
def room_for(size):
    """No file can grow beyond `size`, which fails a write halfway as a full disk does."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
def test_a_full_disk_breaks_no_store_checkpoint_or_features(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("ECGFLOW_CACHE", str(tmp_path / "cache"))
    command = [*SHORT, "--heads=[{name: logistic, tap: input}]", "--resume", "--out=run"]

    def fails_on(name):
        with room_for(100_000):
            result = cli(*command)
        assert (result.status, f"[Errno {errno.EFBIG}]" in result.err) == (2, True), result.err
        assert name in result.err.splitlines()[-1]
        assert not list(tmp_path.rglob(".partial-*"))

    fails_on("cache/windows")
    assert not list((tmp_path / "cache/windows").glob("*/"))
    with in_epoch(1):
        cli(*command)
    before = snapshot(tmp_path / "run/checkpoints")
    fails_on("run/checkpoints/last.ckpt")
    assert snapshot(tmp_path / "run/checkpoints") == before
    with stopping_at("ecgflow.training.callbacks.feature_exporter.FeatureExporter.export"):
        cli(*command)
    fails_on("run/features/train.npz")
    assert cli(*command).status == cli(*command, "--out=unbroken").status == 0
    assert faults.differences(tmp_path / "run", tmp_path / "unbroken") == []


@pytest.mark.slow
def test_two_runs_at_once_prepare_a_shared_cache_once(quick, tmp_path, monkeypatch):
    monkeypatch.setenv("ECGFLOW_CACHE", str(tmp_path / "cache"))
    with ThreadPoolExecutor() as pool:
        command = ("-m", "ecgflow", "fit", "-c", quick)
        results = list(pool.map(lambda _: python(*command, OMP_NUM_THREADS="1"), range(2)))
    assert [result.status for result in results] == [0, 0]
    assert sum("Preparing" in result.err for result in results) == 1
    assert faults.differences(tmp_path / "runs/quick", tmp_path / "runs/quick-2") == []


@pytest.mark.slow
def test_a_random_kill_resumes():
    """`make faults` does this twenty times."""
    result = python(faults.__file__, "--kills=1")
    assert (result.status, result.out.count("resumed to the same run")) == (0, 1), result


def spoiling(step, what):
    """A backbone that goes wrong in a training step."""

    def factory(input_shape, num_classes):
        network, steps = linear(input_shape, num_classes), []

        def spoil(_, __, logits):
            if not logits.requires_grad:
                return logits * float("nan") if what == "validation" and steps else logits
            steps.append(1)
            if len(steps) == step + 1 and what == "gradient":
                logits.register_hook(lambda gradient: gradient * float("nan"))
            return logits * float("inf") if len(steps) == step + 1 and what == "loss" else logits

        network.register_forward_hook(spoil)
        return network

    return factory


@pytest.mark.parametrize(
    ("step", "what", "message", "kept"),
    [
        (0, "loss", "very first batch is not finite", False),
        (4, "loss", "stopped being finite at batch 1 of epoch 1. Lower model.lr", True),
        (5, "gradient", "weights stopped being finite in epoch 1", True),
        (0, "validation", "validation loss is nan in epoch 0", False),
    ],
)
def test_nothing_that_is_not_finite_reaches_a_checkpoint(cli, tmp_path, step, what, message, kept):
    ecgflow.register("backbone", "spoiling")(spoiling(step, what))
    result = cli(*SHORT, "--model.backbone=spoiling", "--out=run")
    assert (result.status, message in result.err) == (2, True), result.err
    saved = [torch.load(file) for file in (tmp_path / "run").glob("checkpoints/*")]
    assert [checkpoint["epoch"] for checkpoint in saved] == [0, 0] * kept


def test_a_long_epoch_is_not_finished_after_the_loss_has_gone(cli, monkeypatch):
    ecgflow.register("backbone", "spoiling")(spoiling(1, "loss"))
    monkeypatch.setattr(divergence, "_BATCHES_PER_CHECK", 4)
    batches = []
    monkeypatch.setattr(ECGModule, "on_train_batch_start", lambda *_: batches.append(1))
    assert cli(*SHORT, "--model.backbone=spoiling", "--data.batch_size=4").status == 2
    assert len(batches) == 4
