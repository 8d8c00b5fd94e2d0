"""report.html and its figures."""

import base64
import shutil
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import BRIEF_EXPLANATION, cohort_flags, read_json, write_databases, write_record
from matplotlib.backends.backend_agg import RendererAgg

import ecgflow
from ecgflow.datasets.simulated import simulate
from ecgflow.report.cautions import cautions
from ecgflow.report.source import Source
from ecgflow.utils.drawing import ecg_grid, one_panel

SECTIONS = [
    *("Training", "Heads", "Confusion", "ROC and precision-recall", "Calibration"),
    *("Each subject", "Most confident errors", "Features", "Explanations (shap)", "Config"),
]
ODD_NAMES = ["<script>", "$x$", "Überleitung", "_a/$\\frac{$"]


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.texts, self.headings = [], [], []
        self.feed((folder / "report.html").read_text("utf-8"))
        self.text = " ".join(self.texts)
        self.top = self.text[: self.text.index("not a medical device")]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if text := data.strip():
            self.texts.append(text)
            self.headings += [text] * (self.lasttag == "h2")

    def values_of(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]


def register_cohort(folder, classes, rates=(250,), databases=(None,), people=5):
    """The class's number chooses among `rates` and `databases`."""
    rng, found = np.random.default_rng(0), []
    for number, label in enumerate(classes):
        for person in range(people):
            fs, database = rates[number % len(rates)], databases[number % len(databases)]
            path = write_record(folder / f"r{number}-{person}", simulate("NSR", 8, rng), fs)
            name = f"{label}{person}"
            found.append(
                ecgflow.Recording(
                    path=path, name=name, subject=name, label=label, database=database
                )
            )
    cohort = type("Cohort", (), {"classes": classes, "recordings": lambda self, root: found})
    ecgflow.register("dataset", "cohort")(cohort)
    return ["--data.dataset=cohort", "--data.dataset_options=null"]


def test_the_report_is_one_offline_file_with_the_result_on_top(run, finished):
    page, scores = Page(run), read_json(run / "metrics.json")["heads"]["svm"]
    assert finished[1].out.endswith(f"Report: {run / 'report.html'}\n")
    assert page.headings == SECTIONS
    low, high = scores["intervals"]["accuracy"]
    assert f"{scores['accuracy']:.1%} accuracy 95% interval {low:.0%} to {high:.0%}" in page.top
    for text in ("Split by subject", "The data is simulated", "Few test subjects in: ARR (1)"):
        assert text in page.top
    assert page.text.count("medical device") == 1
    assert "They do not explain the svm head" in page.text
    assert (run / "config.yaml").read_text().strip() in page.texts
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe"}
    assert all(target.startswith("#") for target in page.values_of("href"))
    shown = {
        base64.b64decode(s.removeprefix("data:image/png;base64,")) for s in page.values_of("src")
    }
    files = list(run.rglob("figures/*.png"))
    assert shown == {file.read_bytes() for file in files}
    assert len(files) > 15
    assert all(file.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for file in files)


@pytest.mark.usefixtures("undrawn")
def test_the_errors_shown_are_the_most_confident_with_their_own_traces(cli, quick, tmp_path):
    run, alike = tmp_path / "run", register_cohort(tmp_path, ["a", "b", "c"])
    assert cli("fit", "-c", quick, *alike, "--report=true", "--out", run).status == 0
    wrong = pd.read_csv(run / "predictions.csv").query("label != predicted")
    worst = wrong.loc[wrong.filter(like="p_").max(axis=1).idxmax()]
    captions = [text for text in Page(run).texts if ", called " in text]
    assert captions[0] == f"{worst.record}: {worst.label}, called {worst.predicted}."
    kept = np.load(run / "errors.npz")
    trace = kept["signal"][kept["window"] == worst.window][0]
    again = ecgflow.load(run).predict(ecgflow.Record(trace, 128, ["II"])).filter(like="p_")
    np.testing.assert_allclose(again.iloc[0], worst.filter(like="p_").astype(float), atol=1e-4)


@pytest.mark.slow
def test_a_moved_run_rebuilds_the_same_report_without_its_data(run, cli, tmp_path, monkeypatch):
    moved = shutil.copytree(
        run, tmp_path / "run", ignore=shutil.ignore_patterns("figures", "*.html")
    )
    monkeypatch.setattr(
        "ecgflow.workflows.loading.reopen", lambda *_: pytest.fail("read the dataset")
    )
    assert cli("report", "run").out == "Report: run/report.html\n"
    assert (moved / "report.html").read_bytes() == (run / "report.html").read_bytes()


def test_the_scores_of_a_test_get_no_report_and_are_told_so(run, cli):
    assert cli("test", run, "--out=tested").status == 0
    assert "has scores alone" in cli("report", "tested").err


@pytest.mark.slow
def test_odd_names_stay_plain_text(cli, quick, tmp_path, monkeypatch):
    drawn, draw_text = set(), RendererAgg.draw_text

    def note(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
        drawn.add((text, ismath))
        draw_text(self, gc, x, y, text, prop, angle, ismath, mtext)

    monkeypatch.setattr(RendererAgg, "draw_text", note)
    flags = [*register_cohort(tmp_path, ODD_NAMES), *BRIEF_EXPLANATION, "--report=true"]
    result = cli("fit", "-c", quick, *flags, "--out=<b>$y$")
    assert "warning" not in result.err
    page = Page(tmp_path / "<b>$y$")
    assert "script" not in {tag for tag, _ in page.tags}
    assert "<b>$y$" in page.texts
    assert not any(ismath for _, ismath in drawn)
    tested = set(pd.read_csv(tmp_path / "<b>$y$/predictions.csv")["subject"])
    for name in [*ODD_NAMES, *tested]:
        assert name in page.texts
        assert (name, False) in drawn
    assert len(list(tmp_path.glob("*/explain/figures/class-*.png"))) == len(ODD_NAMES)


@pytest.mark.parametrize(
    ("cohort", "flags", "expected"),
    [
        ({"people": 10}, ["--data.test_fraction=0.5"], []),
        ({}, [], ["Few test subjects in: a (1), b (1)", "Few training subjects in: a (4), b (4)"]),
        ({}, ["--data.split=window", "--data.test_fraction=0.5"], ["Subjects are shared"]),
        (
            {"people": 10, "rates": (250, 200), "databases": ("north", "south")},
            ["--data.test_fraction=0.5"],
            ["with database: a (north), b (south).", "with sampling rate: a (250 Hz), b (200 Hz)."],
        ),
    ],
)
def test_each_warning_appears_only_when_it_applies(cohort, flags, expected, cli, quick, tmp_path):
    flags = [*register_cohort(tmp_path, ["a", "b"], **cohort), *flags, "--data.val_fraction=0"]
    assert cli("fit", "-c", quick, *flags, "--out=run").status == 0
    found = cautions(Source(tmp_path / "run"))
    assert len(found) == len(expected), found
    assert all(part in text for part, text in zip(expected, found, strict=True))


def test_a_failed_report_costs_nothing_and_can_be_made_later(cli, quick, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        for target in ("utils.drawing.Plot.save", "workflows.report._keep_embedding"):
            patch.setattr(f"ecgflow.{target}", fail)
        result = cli("fit", "-c", quick, "--report=true", "--trainer.logger=false", "--out=run")
    assert result.status == 0
    assert "The report failed: OSError: No space left on device" in result.err
    assert "Report:" not in result.out
    assert cli("report", "run").status == 0
    text = Page(tmp_path / "run").text
    assert all(part in text for part in ("t-SNE of", "no curves", "ecgflow explain on the run"))


@pytest.mark.usefixtures("undrawn")
def test_a_refit_shows_its_own_errors_and_downloads_nothing_for_them(cli, tmp_path, monkeypatch):
    flags = [*cohort_flags(write_databases(tmp_path / "data")), "--report=true", "--out=run"]
    assert cli("fit", "-c", "oznet.yaml", *flags).status == 0
    (tmp_path / "run/errors.npz").unlink(missing_ok=True)
    (tmp_path / "data").rename("moved")
    monkeypatch.delenv("ECGFLOW_OFFLINE")
    guessing = "--heads=[{name: knn, neighbors: 48}]"
    assert "this step downloads nothing" in cli("refit", "run", guessing, "--out=new").err
    assert "Scores of the knn head" in Page(tmp_path / "new").top
    assert "does not keep the traces" in Page(tmp_path / "new").text
    assert cli("report", "new", "--data.root=moved").status == 0
    assert "does not keep" not in Page(tmp_path / "new").text


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_cross_validation_pools_scores_and_explanations(cli, quick, tmp_path):
    flags = ["--folds=2", "--data.val_fraction=0", *BRIEF_EXPLANATION, "--report=true"]
    assert cli("crossval", "-c", quick, *flags, "--out=cv").out.endswith("Report: cv/report.html\n")
    page, metrics = Page(tmp_path / "cv"), read_json(tmp_path / "cv/metrics.json")
    assert page.headings == SECTIONS
    assert f"{metrics['heads']['softmax']['accuracy']:.1%} accuracy" in page.top
    assert "That pools 2 folds" in page.top
    assert "does not keep" not in page.text
    assert pd.read_csv(tmp_path / "cv/explain/checks.csv")["subjects"].tolist() == [4, 4, 4]
    other = ["--repeats=2", "--explain.explainer=grad-cam", "--explain.windows_per_class=1"]
    again = cli("crossval", "-c", quick, *flags[:2], *other, "--out=cv")
    assert again.err.count("Already finished") == 2
    assert "pooled from 2 of 4 runs" in Page(tmp_path / "cv").text
    assert "does not keep" not in Page(tmp_path / "cv").text
    for fold in tmp_path.glob("cv/*/explain"):
        shutil.rmtree(fold)
    assert cli("report", "cv").status == 0
    assert "Explanations (shap)" not in Page(tmp_path / "cv").headings
    ecgflow.register("explainer", "blank")(lambda: lambda input, target: 0 * input)
    result = cli("explain", "cv", "--explainer=blank", "--windows=1")
    assert result.out.endswith("Folder: cv/explain/blank\n")
    assert "pooled from 4 of 4 runs" in Page(tmp_path / "cv").text
    assert "they fail the deletion check" in Page(tmp_path / "cv").text

    index = tmp_path / "cv/crossval.json"
    index.write_text(index.read_text().replace("fold-1", "../elsewhere"))
    assert "is no folder in it" in cli("report", "cv").err


@pytest.mark.slow
def test_a_sweep_shows_every_cell_and_the_best_on_validation(cli, quick, tmp_path):
    grid = ["--grid=data.window=0,64,256", "--model.backbone=null", "--heads=[knn]"]
    assert cli("sweep", "-c", quick, *grid, "--out=sweep").status == 1
    assert not list(tmp_path.rglob("report.html"))
    for window, val, accuracy in ((64, 0.9, 0.111), (256, 0.8, 0.999)):
        file = tmp_path / f"sweep/data.window={window}/metrics.json"
        metrics = read_json(file)
        metrics["heads"]["knn"]["validation"]["score"] = val
        metrics["heads"]["knn"]["accuracy"] = accuracy
        file.write_text(pd.Series(metrics).to_json())
    result = cli("sweep", "-c", quick, *grid, "--report", "true", "--out=sweep")
    assert result.out.endswith("Report: sweep/report.html\n")
    page = Page(tmp_path / "sweep")
    assert "11.1% accuracy" in page.top
    assert (
        "2 of 3 cells finished. This page shows the best on validation: data.window = 64"
        in page.top
    )
    assert page.top.count("The data is simulated") == 1
    assert "window must be a positive number" in page.text
    assert "Only a network can be explained" in page.text
    assert "heads alone" in cli("explain", "sweep/data.window=64").err


@pytest.mark.usefixtures("undrawn")
def test_a_sweep_over_splits_puts_no_leaked_score_on_top(cli, quick, tmp_path):
    flags = ["--grid=data.split=subject,window", "--model.backbone=null", "--heads=[knn]"]
    assert cli("sweep", "-c", quick, *flags, "--report=true", "--out=sweep").status == 0
    page = Page(tmp_path / "sweep")
    assert page.headings == ["Cells"]
    assert "In data.split = window: Subjects are shared" in page.top
    assert "./data.split%3Dwindow/report.html" in page.values_of("href")


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    "name", ["errors.npz", "embedding.csv", "explain/maps.npz", "logs/metrics.csv"]
)
def test_a_damaged_file_is_named(name, run, cli, tmp_path):
    (shutil.copytree(run, tmp_path / "run") / name).write_bytes(b"not this")
    result = cli("report", "run")
    assert (result.status, name in result.err) == (2, True)
    assert (tmp_path / "run/report.html").read_bytes() == (run / "report.html").read_bytes()


@pytest.mark.parametrize(
    ("monitor", "distance", "warns"),
    [
        ("val_balanced_accuracy", 0.05, False),
        ("val_balanced_accuracy", 0.2, True),
        ("val_loss", 0.2, True),
    ],
)
def test_validation_and_test_that_are_far_apart_get_a_warning(run, monitor, distance, warns):
    source, log = Source(run), pd.read_csv(run / "logs/metrics.csv")
    validated = log["val_balanced_accuracy"][log["val_loss"].idxmin()]
    scores = source.metrics["heads"][source.head]
    scores["validation"] = {"monitor": monitor, "score": 9 if monitor == "val_loss" else validated}
    scores["balanced_accuracy"] = validated - distance
    expected = f"far apart: the balanced accuracy is {validated:.3g} in validation"
    assert any(expected in text for text in cautions(source)) == warns


def test_the_page_shows_no_absolute_path(run, tmp_path, cli, undrawn):
    copy = shutil.copytree(run, tmp_path / "copy")
    paths = ["/home/someone/my secret study/ecgs", r"C:\Users\someone\list.csv", "/data"]
    with (copy / "config.yaml").open("a") as config:
        config.writelines(f"# {path}\n" for path in [*paths, "mitdb/100, N / S, 1/2"])
    assert cli("report", copy).status == 0
    assert "# …/ecgs\n# …/list.csv\n# …/data\n# mitdb/100, N / S, 1/2" in Page(copy).text
    assert str(tmp_path) not in (copy / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("seconds", "steps"), [(2, [0.04, 0.2]), (20, [0.2]), (500, [])])
def test_a_trace_lies_on_ecg_paper(seconds, steps):
    _, axes = one_panel()
    axes.plot([7, 7 + seconds], [-1, 1])
    limits = axes.axis()
    ecg_grid(axes)
    lines = [np.array(each.get_segments())[:, 0] for each in axes.collections]
    found = [np.diff(starts, axis=0).mean(0).max() for starts in lines]
    assert found == pytest.approx([size for step in steps for size in (step, 2.5 * step)])
    assert axes.axis() == limits
