"""ECGModule and ECGDataModule in a user's own Trainer."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from helpers import REPOSITORY, TINY_COHORT, cohort_arrays, plain_trainer, python, small_network
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.tuner import Tuner
from sklearn.metrics import balanced_accuracy_score, f1_score, log_loss

import ecgflow
from ecgflow import ECGDataModule, EcgflowError, EcgflowWarning, ECGModule

X, Y, PEOPLE = cohort_arrays()
SMALL = {"width": 4, "blocks": 1}


def arrays(x=X, y=Y, subjects=PEOPLE, **keys):
    return ECGDataModule.from_arrays(x, y, subjects=subjects, fs=128, **{"batch_size": 16} | keys)


def resnet(**keys):
    return ECGModule("resnet1d", SMALL, **{"lr": 0.02} | keys)


def predicted(model, data):
    return torch.cat(plain_trainer().predict(model, data))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    torch.manual_seed(0)
    model, data = resnet(), arrays(pipeline=["noise", "center"])
    saver = ModelCheckpoint(tmp_path_factory.mktemp("checkpoints"))
    trainer = plain_trainer(max_epochs=6, callbacks=[saver], enable_checkpointing=True)
    trainer.fit(model, data)
    return model, data, saver.best_model_path


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_logged_scores_are_scikit_learns_on_the_models_outputs(trained, stage):
    model, data, _ = trained
    split = stage[:3] if stage == "validate" else stage
    (logged,) = getattr(plain_trainer(), stage)(model, data, verbose=False)
    rows = data.windows_in(split).index
    chances = predicted(model, ECGDataModule.from_arrays(X[rows], fs=128)).numpy()
    decided = np.array(model.classes)[chances.argmax(1)]
    assert logged[f"{split}_balanced_accuracy"] == pytest.approx(
        balanced_accuracy_score(Y[rows], decided)
    )
    assert logged[f"{split}_macro_f1"] == pytest.approx(f1_score(Y[rows], decided, average="macro"))
    assert logged[f"{split}_loss"] == pytest.approx(log_loss(Y[rows], chances), abs=1e-5)
    assert logged[f"{split}_balanced_accuracy"] > 0.9


def test_predict_gives_each_test_batchs_probabilities_without_augmentation(trained):
    model, data, _ = trained
    batches = plain_trainer().predict(model, data)
    rows = data.windows_in("test").index
    assert [tuple(batch.shape) for batch in batches] == [(16, 3), (len(rows) - 16, 3)]
    centre = X[data.windows_in("train").index].mean(0)
    with torch.no_grad():
        logits = model.eval()(torch.from_numpy(X[rows, None] - centre))
    torch.testing.assert_close(torch.cat(batches), logits.softmax(1), atol=1e-4, rtol=0)


def test_a_checkpoint_holds_the_classes_and_the_fitted_pipeline(trained):
    model, data, path = trained
    loaded = ECGModule.load_from_checkpoint(path)
    assert (loaded.classes, loaded.hparams["lr"]) == (["fast", "mid", "slow"], 0.02)
    unlabelled = ECGDataModule.from_arrays(X[data.windows_in("test").index], fs=128, batch_size=16)
    assert torch.equal(predicted(loaded, unlabelled), expected := predicted(model, data))
    fresh = plain_trainer().predict(resnet(), arrays(pipeline=["noise", "center"]), ckpt_path=path)
    assert torch.equal(torch.cat(fresh), expected)


def test_ckpt_path_gives_a_new_module_the_checkpoints_classes_and_pipeline():
    (trainer := plain_trainer()).fit(model := ECGModule(small_network()), arrays(pipeline="center"))
    trainer.save_checkpoint(path := "own.ckpt")
    unlabelled = ECGDataModule.from_arrays(X, fs=128)
    found = plain_trainer().predict(ECGModule(small_network()), unlabelled, ckpt_path=path)
    assert torch.equal(torch.cat(found), predicted(model, ECGDataModule.from_arrays(X, fs=128)))

    def tested(module, fs=128, ckpt_path=None, **keys):
        x, y, people = (each[Y != "fast"] for each in cohort_arrays(seed=1))
        data = ECGDataModule.from_arrays(x, y, subjects=people, fs=fs, test_fraction=1, **keys)
        return plain_trainer().test(module, data, ckpt_path, verbose=False)

    assert tested(ECGModule(small_network()), ckpt_path=path) == tested(model)
    with pytest.raises(EcgflowError, match="at 500 Hz"):
        tested(ECGModule(small_network()), 500, path)
    with pytest.warns(EcgflowWarning, match="another pipeline"):
        tested(ECGModule(small_network()), 128, path, pipeline=["zscore"])
    with pytest.raises(EcgflowError, match=r"shape \(2, 3\) in place of \(2, 2\)"):
        tested(ECGModule(small_network()))


def test_other_leads_than_the_models_get_a_warning(recwarn):
    x = cohort_arrays(leads=2)[0]
    plain_trainer(max_epochs=1).fit(model := resnet(), arrays(x, leads=["I", "II"]))
    predicted(model, arrays(x, leads=["i", "MLII"]))
    predicted(model, arrays(x))
    assert not [each for each in recwarn if each.category is EcgflowWarning]
    with pytest.warns(EcgflowWarning, match="I, II, and gets II, I in their place"):
        predicted(model, arrays(x, leads=["II", "I"]))


def test_lazy_layers_take_their_sizes_from_the_data():
    nn = torch.nn
    network = nn.Sequential(
        nn.LazyConv1d(2, 5), nn.LazyBatchNorm1d(), nn.Flatten(), nn.LazyLinear(3)
    )
    (trainer := plain_trainer(max_epochs=1)).fit(ECGModule(network), arrays())
    assert network[1].num_batches_tracked == trainer.global_step


def test_the_state_dict_alone_brings_a_model_back_from_spawned_ranks(trained):
    torch.save(trained[0].state_dict(), "weights.pt")
    (waiting := resnet()).load_state_dict(torch.load("weights.pt"), strict=False)
    unlabelled = ECGDataModule.from_arrays(X, fs=128)
    assert torch.equal(predicted(waiting, unlabelled), predicted(trained[0], unlabelled))


def test_training_goes_on_from_a_checkpoint(trained):
    trainer = plain_trainer(max_epochs=7)
    trainer.fit(resnet(), arrays(pipeline=["noise", "center"]), ckpt_path=trained[2])
    assert trainer.global_step == 7 * trainer.num_training_batches
    assert trainer.callback_metrics["val_balanced_accuracy"] > 0.9


def test_a_runs_checkpoint_opens_as_a_module(run):
    model = ECGModule.load_from_checkpoint(run / "checkpoints/best.ckpt")
    data = ECGDataModule(**yaml.safe_load((run / "config.yaml").read_text())["data"])
    rows = pd.read_csv(run / "predictions.csv").query("head == 'softmax'")
    np.testing.assert_allclose(predicted(model, data), rows.filter(like="p_"), atol=1e-4)


def test_a_checkpoint_of_the_first_release_opens_inside_its_run(tmp_path):
    run = REPOSITORY / "tests/stored/format-1/run"
    model = ECGModule.load_from_checkpoint(run / "checkpoints/best.ckpt")
    stored = ecgflow.load(run)
    settings = model.inputs.window_settings
    x = np.random.default_rng(0).normal(size=(4, settings.length)).astype(np.float32)
    rows = stored.predict(ecgflow.Record(x.reshape(1, -1), settings.fs, ["II"]), head="softmax")
    found = predicted(model, ECGDataModule.from_arrays(x, fs=settings.fs))
    np.testing.assert_allclose(found, rows.filter(like="p_"), atol=1e-4)

    (alone := tmp_path / "best.ckpt").write_bytes((run / "checkpoints/best.ckpt").read_bytes())
    with pytest.raises(EcgflowError, match="only inside its run folder"):
        ECGModule.load_from_checkpoint(alone)
    with pytest.raises(EcgflowError, match="a run that has heads alone"):
        ECGModule.load_from_checkpoint(run.parent / "scalograms/checkpoints/best.ckpt")


def test_a_dataset_by_name_needs_no_call_first():
    data = ECGDataModule("simulated", TINY_COHORT, fs=128, window=256, pipeline=["zscore"])
    (trainer := plain_trainer(max_epochs=1)).fit(model := resnet(), data)
    assert trainer.test(model, data, verbose=False)[0]["test_unseen_subjects"] == 1
    assert model.classes == data.classes == ["ARR", "CHF", "NSR"]


def test_an_own_network_is_trained_in_place_with_an_own_loss():
    network, shapes = small_network(), []
    before = copy.deepcopy(network.state_dict())

    def loss(logits, targets):
        shapes.append((tuple(logits.shape[1:]), targets.dtype))
        return torch.nn.functional.cross_entropy(logits, targets) + 100

    (trainer := plain_trainer()).fit(model := ECGModule(network, loss=loss), data := arrays())
    assert model.backbone is network
    assert not torch.equal(network.state_dict()["0.weight"], before["0.weight"])
    assert set(shapes) == {((3,), torch.int64)}
    assert trainer.callback_metrics["train_loss"] > 100

    with pytest.warns(EcgflowWarning, match=r"ecgflow\.register\('\w+', '\w+@") as caught:
        trainer.save_checkpoint("own.ckpt")
    assert sum("no name can rebuild" in str(each.message) for each in caught) == 2
    loaded = ECGModule.load_from_checkpoint("own.ckpt", backbone=small_network())
    assert torch.equal(predicted(loaded, data), predicted(model, data))


def test_a_loss_with_parameters_is_trained_and_stored():
    class Scaled(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = torch.nn.Parameter(torch.ones(()))

        def forward(self, logits, targets):
            return torch.nn.functional.cross_entropy(logits * self.scale, targets)

    ecgflow.register("loss", "scaled")(Scaled)
    (trainer := plain_trainer()).fit(model := resnet(loss="scaled"), data := arrays())
    trainer.save_checkpoint("scaled.ckpt")
    loaded = ECGModule.load_from_checkpoint("scaled.ckpt")
    plain_trainer().validate(loaded, data, verbose=False)
    assert loaded.loss.scale == model.loss.scale != 1


def test_a_datamodule_refits_its_pipeline_for_a_new_model(trained):
    data = arrays(X + 5, pipeline=["noise", "center"])
    plain_trainer().predict(trained[0], data)
    borrowed = copy.deepcopy(data.state_dict()["pipeline"])
    torch.testing.assert_close(borrowed, trained[1].state_dict()["pipeline"])
    plain_trainer(max_epochs=1).fit(resnet(), data)
    own = data.state_dict()["pipeline"]
    torch.testing.assert_close(own, {key: value + 5 for key, value in borrowed.items()})


def test_other_data_is_scored_by_the_models_own_class_numbers(trained):
    x, y, people = cohort_arrays(seed=1)
    kept = y != "fast"  # The first class, so the others' numbers would shift.
    data = arrays(x[kept], y[kept], people[kept], test_fraction=1.0)
    (logged,) = plain_trainer().test(trained[0], data, verbose=False)
    assert logged["test_accuracy"] > 0.9
    assert logged["test_unseen_subjects"] == 1


def test_a_test_on_training_subjects_is_noticed_after_loading(trained):
    model = ECGModule.load_from_checkpoint(trained[2])
    with pytest.warns(EcgflowWarning, match="15 of the 18 test subjects trained this model"):
        (logged,) = plain_trainer().test(model, arrays(test_fraction=1.0), verbose=False)
    assert logged["test_unseen_subjects"] == 0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: arrays(X[:, :64]), "of 128 samples at 128 Hz, but the data has 1 lead.* of 64"),
        (lambda: ECGDataModule.from_arrays(X, Y, subjects=PEOPLE, fs=250), "at 250 Hz"),
        (lambda: arrays(y=np.char.upper(Y)), r"has the classes \['fast'.*the data \['FAST'"),
    ],
)
def test_data_that_does_not_fit_the_model_is_refused(trained, make, words):
    with pytest.raises(EcgflowError, match=words):
        plain_trainer().test(trained[0], make())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ECGModule(small_network(classes=5)), "5"),
        (lambda: ECGModule(small_network(leads=2)), "channels"),
        (lambda: ECGModule(torch.nn.Linear), "but is the class Linear"),
        (lambda: ECGModule(None), "no backbone to train"),
        (lambda: resnet(loss=torch.nn.CrossEntropyLoss(reduction="none")), "must be one number"),
        (lambda: resnet(loss=torch.nn.CrossEntropyLoss(), class_balance=1), "no class_weights"),
        (lambda: resnet(loss="binary-cross-entropy"), "does not fit the task multi-class"),
        (lambda: resnet(loss="cross-entrpy"), "Did you mean 'cross-entropy'"),
    ],
)
def test_a_model_that_cannot_train_says_why(make, words):
    with pytest.raises(EcgflowError, match=words):
        plain_trainer().fit(make(), arrays())


def test_a_bare_loader_is_refused():
    with pytest.raises(EcgflowError, match="from_arrays"):
        plain_trainer().fit(resnet(), torch.utils.data.DataLoader(X))


def test_the_tuner_sets_the_rate_and_the_batch_size():
    heads = ecgflow.SklearnHeads(["logistic"])
    trainer = plain_trainer(max_epochs=6, callbacks=[heads])
    model, data = resnet(), arrays(pipeline=["center"])
    finder = Tuner(trainer).lr_find(model, datamodule=data, num_training=30)
    size = Tuner(trainer).scale_batch_size(model, datamodule=data, init_val=12, max_trials=2)
    assert not heads.fitted
    trainer.fit(model, data)
    assert trainer.optimizers[0].param_groups[0]["lr"] == finder.suggestion() != 0.02
    assert trainer.train_dataloader.batch_size == size != 16
    trainer.save_checkpoint("tuned.ckpt")
    stored = torch.load("tuned.ckpt")
    assert stored["hyper_parameters"]["lr"] == finder.suggestion()
    assert stored["datamodule_hyper_parameters"]["batch_size"] == size


@pytest.mark.parametrize("kind", [CSVLogger, TensorBoardLogger])
def test_loggers_get_the_settings_of_both_parts(kind):
    logger = kind("logs")
    model = ECGModule(small_network(), lr=0.004, class_balance=0.5)
    plain_trainer(max_epochs=1, logger=logger).fit(model, arrays(pipeline=["zscore"]))
    logged = yaml.safe_load(Path(logger.log_dir, "hparams.yaml").read_text())
    assert logged["backbone"].startswith("Sequential@")
    expected = {"lr": 0.004, "class_balance": 0.5, "data_class_balance": 0, "pipeline": ["zscore"]}
    assert {key: logged[key] for key in expected} == expected
    if kind is CSVLogger:
        columns = pd.read_csv(Path(logger.log_dir, "metrics.csv")).columns
        assert {"train_loss", "val_balanced_accuracy"} < set(columns)


def test_the_plateau_scheduler_and_early_stopping_see_the_validation():
    stop = EarlyStopping("val_balanced_accuracy", patience=4, mode="max")
    trainer = plain_trainer(max_epochs=20, callbacks=[stop])
    network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(128, 3))
    trainer.fit(ECGModule(network, lr=1e-12, scheduler="plateau"), arrays())
    assert (trainer.current_epoch, trainer.optimizers[0].param_groups[0]["lr"]) == (5, 0.5e-12)


def test_multi_label_arrays_train_and_give_a_probability_for_each_class():
    y = [{label, "tall"} if row // 6 % 2 else {label} for row, label in enumerate(Y)]
    heads = ecgflow.SklearnHeads(["logistic"])
    (trainer := plain_trainer(callbacks=[heads])).fit(model := resnet(), data := arrays(y=y))
    trainer.test(model, data, verbose=False)
    assert model.classes == ["fast", "mid", "slow", "tall"]
    assert (predicted(model, data).sum(1) - 1).abs().max() > 0.01
    assert heads.scores["logistic"]["per_class"]["fast"]["roc_auc"] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_two_ranks_do_it_all_and_score_as_one_does(strategy):
    result = python(Path(__file__).with_name("two_ranks.py"), strategy, OMP_NUM_THREADS="1")
    assert result.status == 0, result.err
    on_two = yaml.safe_load(Path("logged.json").read_text())

    model, data = ECGModule.load_from_checkpoint("last.ckpt"), arrays(batch_size=5)
    heads, exporter = ecgflow.SklearnHeads(["logistic"]), ecgflow.FeatureExporter("alone")
    (logged,) = plain_trainer(callbacks=[heads, exporter]).test(model, data, verbose=False)
    (validated,) = plain_trainer().validate(model, data, verbose=False)
    assert on_two == pytest.approx(logged | validated, abs=1e-5)
    for split in ("train", "val", "test"):
        gathered, alone = (np.load(f"{folder}/{split}.npz") for folder in ("features", "alone"))
        assert gathered["window"].tolist() == alone["window"].tolist()
        np.testing.assert_allclose(gathered["tap_pooled"], alone["tap_pooled"], atol=1e-5)
    assert len(pd.read_csv("maps/windows.csv")) == 3
    if strategy == "ddp":
        first, second = (torch.load(f"predicted-{rank}.pt") for rank in (0, 1))
        in_turn = torch.cat([batch for pair in zip(first, second, strict=True) for batch in pair])
        torch.testing.assert_close(in_turn, predicted(model, data))
