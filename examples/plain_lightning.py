"""Tutorial: ecgflow's parts in your own Lightning Trainer.

python examples/plain_lightning.py

It trains a small network on simulated ECGs in under a minute, and writes to runs/plain-lightning.
"""

from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn

import ecgflow

OUT = Path("runs/plain-lightning")
FS = 250
pl.seed_everything(0)

# 1. Windows. Put your own here: x is [windows, leads, samples] in mV, and y and people hold each
# window's label and subject. The simulated classes stand for arrhythmia (ARR), heart failure (CHF)
# and normal sinus rhythm (NSR).
cohort = ecgflow.create("dataset", "simulated", subjects_per_class=10, duration_s=40)
recordings = cohort.recordings(Path())
signals = [ecgflow.read(each.path, leads=["II"]).signal for each in recordings]
x = np.concatenate([signal.reshape(10, 1, 4 * FS) for signal in signals])
y = np.repeat([each.label for each in recordings], 10)
people = np.repeat([each.subject for each in recordings], 10)

# 2. Data. Each person goes to training, validation or test as a whole. The pipeline runs on the
# batch's device, and an augmentation such as `noise` acts only in training.
data = ecgflow.ECGDataModule.from_arrays(
    x, y, subjects=people, fs=FS, pipeline=["noise", "zscore"], batch_size=16
)


# 3. Model. ECGModule takes any nn.Module that gives logits. A registered name is better, because
# a checkpoint can then rebuild the network. Its factory is told the input's shape and the number
# of classes. Built-in names, such as "resnet1d", need no registering.
@ecgflow.register("backbone", "two-layers")
def two_layers(input_shape: tuple[int, ...], num_classes: int, width: int = 16) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv1d(input_shape[0], width, 15, stride=2), nn.BatchNorm1d(width), nn.ReLU()),
        *(nn.Conv1d(width, width, 15, stride=2), nn.BatchNorm1d(width), nn.ReLU()),
        *(nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(width, num_classes)),
    )


model = ecgflow.ECGModule("two-layers", lr=0.01)

# 4. Callbacks. A head is a scikit-learn classifier on the network's features, which are here the
# input of its last layer. Lightning's own callbacks and loggers work beside ecgflow's.
heads = ecgflow.SklearnHeads(["svm"])
best = pl.callbacks.ModelCheckpoint(OUT / "checkpoints", monitor="val_loss")
callbacks = [
    best,
    heads,
    ecgflow.FeatureExporter(OUT / "features"),
    ecgflow.Explainer(OUT / "maps", windows_per_class=2),
]

# 5. Train, and then test the best epoch on people whom it has never seen.
trainer = pl.Trainer(max_epochs=8, devices=1, callbacks=callbacks, default_root_dir=OUT)
trainer.fit(model, data)
trainer.test(model, data, ckpt_path="best")
for name, scores in heads.scores.items():
    low, high = scores["intervals"]["balanced_accuracy"]
    print(f"{name}: balanced accuracy {scores['balanced_accuracy']:.2f} ({low:.2f} to {high:.2f})")

# 6. Predict. The checkpoint holds the classes and the pipeline, so new windows need neither.
loaded = ecgflow.ECGModule.load_from_checkpoint(best.best_model_path)
rows = data.windows_in("test").index[::20]
new = ecgflow.ECGDataModule.from_arrays(x[rows], fs=FS)
probabilities = torch.cat(pl.Trainer(devices=1, logger=False).predict(loaded, new))
for label, own in zip(y[rows], probabilities, strict=True):
    print(f"{label} is taken for {loaded.classes[own.argmax()]}, with probability {own.max():.2f}")
