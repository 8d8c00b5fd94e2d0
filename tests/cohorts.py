"""One simulated cohort with every kind of label, and flags that train on each in a moment."""

import numpy as np
import wfdb
from helpers import beat_train, write_record

FS = 250
KINDS = "NNNNSNNNV" * 4
SMALL = ["--explain.explainer=null", "--report=false", "--trainer.max_epochs=2"]
SMALL_UNET = [
    "--model.backbone_options={width: 8, levels: 3, kernel: 5}",
    "--data.batch_size=8",
    "--data.val_fraction=0.15",
]


def wave_rows(beats, kinds=KINDS):
    """(start_s, end_s, label) of the waves that `beat_train` draws."""
    for time, kind in zip(beats / FS, kinds, strict=True):
        yield (
            (time - 0.07, time + 0.13, "QRS") if kind == "V" else (time - 0.04, time + 0.052, "QRS")
        )
        yield time + 0.18, time + 0.36, "T"


def write_cohort(folder, people=8, seed=0, prefix="p"):
    """Each person has their own rate and height, which are the targets of the regression."""
    rng, lists = np.random.default_rng(seed), {"beats": [], "waves": [], "numbers": []}
    for number in range(people):
        name, usual_s, height = f"{prefix}{number}", rng.uniform(0.7, 1.0), rng.uniform(0.5, 2)
        signal, beats = beat_train(KINDS, FS, usual_s, 100 * seed + number)
        write_record(folder / "records" / name, height * signal[:, None], FS, ["II"], gain=1000)
        wfdb.wrann(name, "atr", beats, list(KINDS), write_dir=str(folder / "records"))
        times = (f"{at / FS:.3f}".replace(".", ",") for at in beats)
        rows = ["Time (s);Label", *map("{};{}".format, times, KINDS)]
        (folder / f"{name}-beats.csv").write_text("\n".join(rows))
        rows = ["start_s,end_s,label", *("{:.3f},{:.3f},{}".format(*w) for w in wave_rows(beats))]
        (folder / f"{name}-waves.csv").write_text("\n".join(rows))
        for kind in ("beats", "waves"):
            lists[kind].append(f"records/{name},{name}-{kind}.csv,{name}")
        lists["numbers"].append(f"records/{name},{1000 * height:.0f},{name},{60 / usual_s:.1f}")
    for kind, rows in lists.items():
        header = "path,label,subject,rate" if kind == "numbers" else "path,annotations,subject"
        (folder / f"{kind}.csv").write_text("\n".join([header, *rows]))
    return folder


def ways(folder):
    """The flags of `fit` for each way to train on the cohort."""
    waves = ["-c", "waves.yaml", *SMALL_UNET, "--data.window=500", *SMALL]
    return {
        "beats": ["-c", "resnet1d-beats.yaml", f"--data.dataset={folder}/beats.csv", *SMALL],
        "tuning": ["--from", "beats", f"--data.dataset={folder}/beats.csv", *SMALL],
        "regression": [
            *("-c", "resnet1d.yaml", f"--data.dataset={folder}/numbers.csv"),
            *("--data.task=regression", "--data.pipeline=[]", "--data.window=256", *SMALL),
        ],
        "segmentation": [*waves, f"--data.dataset={folder}/waves.csv"],
        "heat-map": [*waves, f"--data.dataset={folder}/beats.csv"],
    }


WAYS = list(ways(""))
