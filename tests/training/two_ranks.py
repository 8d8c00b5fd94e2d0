"""A user's script with a Trainer of two ranks, whose strategy is its argument."""

import json
import sys
from pathlib import Path

import torch

import ecgflow

sys.path.insert(0, str(Path(__file__).parents[1]))
from helpers import cohort_arrays, plain_trainer

if __name__ == "__main__":
    x, y, people = cohort_arrays()
    data = ecgflow.ECGDataModule.from_arrays(
        x, y, subjects=people, fs=128, pipeline=["center"], batch_size=5
    )
    model = ecgflow.ECGModule("resnet1d", {"width": 4, "blocks": 1})
    callbacks = [
        ecgflow.SklearnHeads(["logistic"]),
        ecgflow.FeatureExporter("features"),
        ecgflow.Explainer("maps", "grad-cam", windows_per_class=1, figures=False),
    ]
    trainer = plain_trainer(devices=2, strategy=sys.argv[1], callbacks=callbacks)
    trainer.fit(model, data)
    logged = trainer.validate(model, data)[0] | trainer.test(model, data)[0]
    trainer.save_checkpoint("last.ckpt")
    if sys.argv[1] == "ddp":  # Lightning returns no predictions from spawned ranks.
        torch.save(trainer.predict(model, data), f"predicted-{trainer.global_rank}.pt")
    if trainer.is_global_zero:
        Path("logged.json").write_text(json.dumps(logged))
