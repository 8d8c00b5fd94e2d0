"""Real DDP processes on the CPU, which talk over loopback alone."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import BRIEF_EXPLANATION, TINY, Result, fitted_tensors, read_json

import ecgflow
from ecgflow.data.batches import EpochOrder

RIGGED = Path(__file__).parents[1] / "rigged.py"
TWO = ["--trainer.accelerator=cpu", "--trainer.devices=2"]
# 27 test and 27 validation windows, in six batches each.
ODD = ["-c", "demo", *TINY, "--data.windows_per_class=null", "--data.leads=II"]
ODD += ["--data.window=280", "--data.batch_size=5", "--trainer.max_epochs=3", "--monitor=val_loss"]
NODES = ["--trainer.accelerator=cpu", "--trainer.num_nodes=2"]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's loopback interface")


def start(*command, folder=".", **variables):
    # One thread everywhere, because their number changes the rounding.
    own = {"OMP_NUM_THREADS": "1"}
    Path(folder).mkdir(exist_ok=True)
    return subprocess.Popen(
        [sys.executable, *map(str, command)],
        cwd=folder,
        env=os.environ | own | {name: str(value) for name, value in variables.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def ended(process):
    """The pipes close only once every rank has gone."""
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    return Result(process.returncode, out, err)


def rigged(*arguments, **options):
    return ended(start(RIGGED, *arguments, **options))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def slurm_tasks(commands, **variables):
    """Two nodes, as srun would start them."""
    job = {"SLURM_NTASKS": 2, "SLURM_NTASKS_PER_NODE": 1, "SLURM_NNODES": 2, "SLURM_LOCALID": 0}
    job |= {"SLURM_JOB_NAME": "fit", "MASTER_PORT": free_port(), **variables}
    tasks = [
        start(RIGGED, *command, *NODES, SLURM_PROCID=rank, SLURM_NODEID=rank, **job)
        for rank, command in enumerate(commands)
    ]
    return [ended(task) for task in tasks]


@pytest.fixture(scope="module")
def on_two(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    flags = [*ODD, *TWO, *BRIEF_EXPLANATION, "--report=true", "--out=run"]
    flags += ["--trainer.enable_progress_bar=true"]  # As in a terminal.
    result = rigged("fit", *flags, folder=folder, ECGFLOW_CACHE=folder / "cache")
    assert result.status == 0, result.err
    return folder / "run", result


@pytest.mark.slow
def test_one_checkpoint_scores_the_same_on_one_rank_and_on_two(on_two, tmp_path):
    run, fitted = on_two
    counts = read_json(run / "metrics.json")["counts"]
    assert counts["test"]["windows"] == counts["val"]["windows"] == 27
    tested = pd.read_csv(run / "split.csv").query("split == 'test'")["window"].tolist()
    assert pd.read_csv(run / "predictions.csv")["window"].tolist() == tested * 2
    for out, flags in {"one": [], "two": TWO}.items():
        result = rigged("test", run, "--out", out, *flags)
        assert ("2 ranks" in result.err) == bool(flags), result.err
        assert fitted.out.startswith(f"{result.out}\nRun folder")
        for name in ("predictions.csv", "metrics.json"):
            assert (tmp_path / out / name).read_text() == (run / name).read_text()


@pytest.mark.slow
def test_everything_is_prepared_written_and_said_once(on_two):
    run, result = on_two
    for words in ("Fitting the head", "Explaining", "Writing", "Epoch 2: train_loss", "Try:"):
        assert result.err.count(words) == 1, words
    assert (result.out.count("Run folder"), "warning" in result.err) == (1, False)
    assert len(list((run.parent / "cache/windows").glob("*/"))) == 1
    assert {"report.html", "explain", "heads"} < {path.name for path in run.iterdir()}


@pytest.mark.slow
def test_features_and_validation_cover_every_window_once(on_two, cli):
    run, _ = on_two
    assert cli("refit", run, "--heads=[svm, {name: knn, tap: signal}]", "--out=one").status == 0
    for split in ("train", "val", "test"):
        gathered, alone = (np.load(Path(each, f"features/{split}.npz")) for each in (run, "one"))
        assert gathered["window"].tolist() == alone["window"].tolist()
        np.testing.assert_allclose(gathered["tap_maxpool7"], alone["tap_maxpool7"], atol=1e-4)

    model, val = ecgflow.load(run)._model, np.load("one/features/val.npz")
    logits = model.backbone(model.pipeline(torch.from_numpy(val["tap_signal"])[:, None]))
    loss = torch.nn.functional.cross_entropy(logits, torch.from_numpy(val["target"]))
    score = read_json(run / "metrics.json")["heads"]["softmax"]["validation"]["score"]
    assert score == pytest.approx(loss.item(), rel=1e-6)


@pytest.mark.slow
def test_two_torchrun_nodes_learn_what_one_device_does(tmp_path):
    """The nodes share no folder. Each takes half of the one batch that is an epoch."""
    fit = ["fit", "-c", "demo", *TINY, "--model.backbone=linear", "--model.lr=0.1", "--out=run"]
    fit += ["--trainer.max_epochs=3", "--monitor=val_loss"]
    launch = ["-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launch += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    nodes = [
        start(
            *(*launch, f"--node-rank={n}", "--", RIGGED, *fit, *NODES, "--data.batch_size=24"),
            folder=f"node{n}",
            ECGFLOW_CACHE=tmp_path / f"node{n}/cache",
        )
        for n in range(2)
    ]
    first, second = map(ended, nodes)
    assert (first.status, second.status, second.out) == (0, 0, ""), first.err + second.err
    assert not (tmp_path / "node1/run").exists()

    assert rigged(*fit, "--data.batch_size=48").status == 0
    two, one = (tmp_path / folder / "run" for folder in ("node0", "."))
    torch.testing.assert_close(fitted_tensors(two), fitted_tensors(one))
    logs = [pd.read_csv(run / "logs/metrics.csv") for run in (two, one)]
    pd.testing.assert_frame_equal(*logs, rtol=1e-4)
    chances = [pd.read_csv(run / "predictions.csv").filter(like="p_") for run in (two, one)]
    np.testing.assert_allclose(*chances, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "status"), [("KILL-0", -9), ("TERM-0", 143)])
def test_a_killed_job_leaves_no_rank_and_resumes_to_the_same_weights(on_two, rig, status, tmp_path):
    assert rigged("fit", *ODD, *TWO, "--out=run", RIG=rig).status == status
    result = rigged("fit", "--resume", "--out=run")
    assert (result.status, result.err.count("Epoch "), "2 ranks" in result.err) == (0, 1, True)
    resumed, unbroken = (
        torch.load(run / "checkpoints/last.ckpt", weights_only=True)
        for run in (tmp_path / "run", on_two[0])
    )
    torch.testing.assert_close(resumed["state_dict"], unbroken["state_dict"], rtol=0, atol=0)
    generators = resumed["callbacks"]["RunCheckpoints"]["generators"]
    assert generators[0]["python"] != generators[1]["python"]


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["raise-0", "raise-1", "KILL-1"])
def test_a_failed_rank_ends_one_that_is_stuck_on_another_node(rig):
    results = slurm_tasks([["fit", *ODD]] * 2, RIG=rig)
    failed = int(rig[-1])
    assert results[failed].status == (1 if "raise" in rig else -9)
    assert ("RuntimeError: planted" in results[failed].err) == ("raise" in rig)
    assert results[1 - failed].status == 1
    assert f"Rank {failed} failed" in results[1 - failed].err


@pytest.mark.slow
def test_a_run_resumed_on_other_devices_says_so(cli):
    assert rigged("fit", *ODD, *TWO, "--out=run", RIG="KILL-1").status == 1
    result = cli("fit", "--resume", "--out=run", "--trainer.devices=1")
    assert (result.status, "started with another trainer.devices" in result.err) == (0, True)
    assert read_json(Path("run/run.json"))["earlier_devices"] == [{"trainer.devices": "2"}]


@pytest.mark.slow
def test_a_script_fits_twice_on_the_same_devices_and_no_others(quick, tmp_path):
    (tmp_path / "script.py").write_text(
        "import ecgflow\nfor devices in (2, 2, 1):\n"
        "    overrides = {'trainer.accelerator': 'cpu', 'trainer.devices': devices}\n"
        # Unbuffered, the line's end is written apart, and the ranks' paths could run together.
        "    print(f\"{ecgflow.fit('quick.yaml', overrides=overrides).path} \", flush=True)\n"
    )
    result = ended(start("script.py"))
    assert sorted(result.out.split()) == ["runs/quick"] * 2 + ["runs/quick-2"] * 2
    assert "In a script, give every fit the same" in result.err


@pytest.mark.slow
def test_nodes_with_other_data_are_refused_in_one_message(tmp_path):
    other = ["fit", *ODD, "--data.dataset_options.seed=1"]
    first, second = slurm_tasks([["fit", *ODD], other])
    assert (first.status, second.status, "error" in second.err) == (2, 2, False)
    assert "Ranks 0 and 1 differ in data.dataset_options, the recordings" in first.err
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_a_slow_head_trips_no_time_out_in_a_cross_validation(quick, tmp_path):
    """The second fold's collectives come after a head that takes longer than they may wait."""
    strategy = {"class_path": "DDPStrategy", "init_args": {"timeout": "0:00:15"}}
    command = ["crossval", "-c", quick, "--folds=2", "--data.val_fraction=0", "--out=cv"]
    command += [f"--trainer.strategy={json.dumps(strategy)}", "--heads=[{name: slow, seconds: 20}]"]
    first, second = slurm_tasks([command] * 2)
    assert (first.status, second.status) == (0, 0), first.err + second.err
    assert (tmp_path / "waited").exists()
    pooled = pd.read_csv("cv/predictions.csv").query("head == 'slow'")
    assert sorted(pooled["window"]) == sorted(pd.read_csv("cv/fold-1/split.csv")["window"])


@pytest.mark.slow
def test_a_sweep_goes_on_after_a_cell_that_fails_on_every_rank(quick):
    result = rigged("sweep", "-c", quick, "--grid=model.lr=1e30,-1,0.001", *TWO, "--out=sweep")
    table = pd.read_csv("sweep/sweep.csv")
    assert (result.status, table["status"].tolist()) == (1, ["failed", "failed", "finished"])
    assert "stopped being finite" in table["error"][0]
    assert result.err.count("failed:") == 2


class OneOfThree:
    count = 3

    def __init__(self, rank):
        self.rank = rank

    def on_first(self, work):
        torch.manual_seed(0)
        return work()


def test_ranks_take_equally_many_training_windows_and_none_twice():
    orders = [list(EpochOrder(11, OneOfThree(rank))) for rank in range(3)]
    assert [len(order) for order in orders] == [3, 3, 3]
    assert len({window for order in orders for window in order}) == 9


@pytest.mark.parametrize(
    ("flags", "variables", "message"),
    [
        ([*TWO, "--trainer.strategy=ddp_spawn"], {}, "spawn, fork or shard"),
        (
            [],
            {"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": "4", "RANK": "0", "LOCAL_RANK": "0"},
            "The job has 4 process(es), but trainer.devices times trainer.num_nodes is 1",
        ),
        (
            TWO,
            {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"},
            "The job has 1 process(es)",
        ),
    ],
)
def test_a_launch_that_cannot_work_is_refused(cli, quick, monkeypatch, flags, variables, message):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    result = cli("fit", "-c", quick, *flags)
    assert (result.status, message in result.err) == (2, True), result.err


def test_a_sweep_cannot_vary_the_devices(cli, quick):
    result = cli("sweep", "-c", quick, "--grid=trainer.devices=1,2")
    assert (result.status, "cannot vary trainer.devices" in result.err) == (2, True)


def test_one_device_works_in_a_slurm_job_of_several_tasks(cli, quick, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "2")
    assert cli("fit", "-c", quick, "--out=run").status == 0
    assert cli("test", "run").status == 0
    result = cli("fit", "-c", quick, *TWO)
    assert (result.status, "ask for --ntasks-per-node" in result.err) == (2, True)
