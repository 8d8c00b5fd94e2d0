"""Starting and joining the ranks of a Trainer with several devices."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy
from torch import distributed

from ecgflow.errors import EcgflowError, ReportedError, warn
from ecgflow.training.callbacks.progress import quiet_lightning
from ecgflow.training.distributed.watchdog import Watchdog
from ecgflow.utils.ranks import ALONE, Ranks, gloo_on_standard_error, patient_group

_log = logging.getLogger(__name__)


@contextmanager
def joined(trainer: Trainer) -> Iterator[Ranks]:
    """Lightning would start the ranks inside `fit`, but they must agree on a folder before that."""
    _check(trainer)
    if trainer.world_size == 1:
        yield ALONE
        return
    if trainer.is_global_zero:
        _log.info("Waiting for %d ranks on %d node(s)", trainer.world_size, trainer.num_nodes)
    launcher: Any = trainer.strategy.launcher
    with quiet_lightning():
        launcher.launch(
            gloo_on_standard_error()(trainer.strategy.setup_environment), trainer=trainer
        )
    groups = [patient_group() for _ in range(2)]
    ranks, watchdog = Ranks(groups[0]), Watchdog(groups[1])
    # Lightning's own watch would kill the first rank before it has said what went wrong.
    launcher.procs.clear()
    shared = None
    try:
        with _one_voice(ranks):
            try:
                yield ranks
            except Exception as error:
                if not ranks.all_know(error):
                    raise
                shared = error
        ranks.on_each(lambda: None)
    except BaseException as error:
        watchdog.leave(_exit_status(error))
        raise
    watchdog.leave(0)
    for group in groups:
        distributed.destroy_process_group(group)
    if shared:
        raise shared if ranks.is_first else ReportedError(str(shared))


def _check(trainer: Trainer) -> None:
    strategy, wanted = trainer.strategy, trainer.num_devices * trainer.num_nodes
    reruns_the_command = isinstance(strategy, DDPStrategy) and strategy._start_method == "popen"
    if not reruns_the_command and not isinstance(strategy, SingleDeviceStrategy):
        raise EcgflowError(
            "Several devices need trainer.strategy auto or ddp, from a command or a script. "
            "Strategies that spawn, fork or shard are not supported, and so neither are notebooks."
        )
    if (started := _processes(trainer)) != wanted:
        raise EcgflowError(
            f"The job has {started} process(es), but trainer.devices times trainer.num_nodes is "
            f"{wanted}. Under torchrun or SLURM, set them to the processes on each node and to the "
            "nodes. In a script, give every fit the same."
        )
    if isinstance(strategy, DDPStrategy) and strategy.cluster_environment:
        try:
            strategy.cluster_environment.validate_settings(trainer.num_devices, trainer.num_nodes)
        except ValueError as error:
            raise EcgflowError(str(error)) from error
    if wanted == 1 and (tasks := int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) > 1:
        warn(
            f"srun started {tasks} tasks, and each works alone. To join them, set trainer.devices."
        )


def _processes(trainer: Trainer) -> int:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_world_size()
    if {"LOCAL_RANK", "WORLD_SIZE"} <= set(os.environ):  # Set by torchrun, and by Lightning.
        return int(os.environ["WORLD_SIZE"])
    return trainer.world_size


@contextmanager
def _one_voice(ranks: Ranks) -> Iterator[None]:
    """The others would only repeat the first rank."""
    with ExitStack() as restore:
        if not ranks.is_first:
            restore.enter_context(warnings.catch_warnings(action="ignore"))
            logger = logging.getLogger("ecgflow")
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


def _exit_status(error: BaseException) -> int:
    # At Ctrl-C, Lightning exits with 1.
    if any(isinstance(each, KeyboardInterrupt) for each in (error, error.__context__)):
        return 128 + signal.SIGINT
    status = error.code if isinstance(error, SystemExit) else None
    return status if isinstance(status, int) and status else 1
