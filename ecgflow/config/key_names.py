"""The config key that someone may have meant."""

from collections.abc import Sequence

from ecgflow.errors import EcgflowError, unknown_name

# What other training scripts call ours.
_OTHER_NAMES = {
    "trainer.max_epochs": "epochs epoch numepochs nepochs nbepochs",
    "model.lr": "learningrate",
    "model.backbone": "arch architecture net network",
    "model.weight_decay": "wd",
    "data.batch_size": "batch bs",
    "data.num_workers": "workers",
    "data.fs": "samplerate samplingrate",
    "seed_everything": "seed randomseed",
    "trainer.devices": "gpus gpu numgpus",
    "trainer.accelerator": "device",
}


def unknown_key(key: str, sections: Sequence[str], known: Sequence[str]) -> EcgflowError:
    def bare(name: str) -> str:
        return name.rpartition(".")[2].lower().replace("_", "").replace("-", "")

    meant = [own for own, names in _OTHER_NAMES.items() if bare(key) in names.split()]
    if meant := meant or [own for own in known if bare(own) == bare(key)]:
        return EcgflowError(
            f"Unknown config key {key!r}. Did you mean {' or '.join(map(repr, meant))}?"
        )
    message, _, listing = str(unknown_name("config key", key, [*sections, *known])).partition(
        " Available:"
    )
    return EcgflowError(message + " `ecgflow fit --help-keys` lists them all." * bool(listing))
