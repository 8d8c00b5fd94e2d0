"""Tutorial: a neural network for ECGs as a scikit-learn estimator.

python examples/scikit_learn.py

It trains nine small networks on simulated ECGs, in about a minute, and writes nothing here.
"""

from pathlib import Path

import numpy as np
import sklearn
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import classification_report
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import ecgflow

FS = 250

# 1. Windows. Put your own here: x is [windows, samples] or [windows, leads, samples] in mV, and y
# and people hold each window's label and subject. The simulated classes stand for arrhythmia
# (ARR), heart failure (CHF) and normal sinus rhythm (NSR).
cohort = ecgflow.create("dataset", "simulated", subjects_per_class=10, duration_s=40)
recordings = cohort.recordings(Path())
signals = [ecgflow.read(each.path, leads=["II"]).signal for each in recordings]
x = np.concatenate([signal.reshape(10, 4 * FS) for signal in signals])
y = np.repeat([each.label for each in recordings], 10)
people = np.repeat([each.subject for each in recordings], 10)

# 2. The estimator. A config gives it its pipeline, network and head, and `overrides` changes keys.
classifier = ecgflow.ECGClassifier(
    "resnet1d.yaml",
    fs=FS,
    overrides={"trainer.max_epochs": 4, "data.batch_size": 8, "model.backbone_options.width": 8},
)

# 3. Cross-validation. `groups` is needed twice: to keep each person in one fold, and inside fit, to
# hold out whole people for choosing the best epoch. With routing, scikit-learn hands it to both.
sklearn.set_config(enable_metadata_routing=True)
folds = StratifiedGroupKFold(3)
scores = cross_val_score(
    classifier, x, y, cv=folds, params={"groups": people}, scoring="balanced_accuracy"
)
print(f"Balanced accuracy on unseen people: {scores.mean():.2f} (folds: {scores.round(2)})")

# 4. A search. model__lr stands for the config key model.lr. A search's best score is too high, so
# some people are set aside first.
train, test = next(folds.split(x, y, people))
search = GridSearchCV(classifier, {"model__lr": [0.001, 0.01]}, cv=StratifiedGroupKFold(2))
search.fit(x[train], y[train], groups=people[train])
print(f"The search chose {search.best_params_}.")
print(classification_report(y[test], search.predict(x[test])))

# 5. Features. `transform` gives the network's embedding, so the estimator can lead a Pipeline.
forest = make_pipeline(classifier, RandomForestClassifier(random_state=0))
forest.fit(x[train], y[train], groups=people[train])
print(f"A forest on {forest[0].transform(x[test]).shape[1]} features:", end=" ")
print(f"accuracy {forest.score(x[test], y[test]):.2f}")
