"""Installing, importing and starting."""

import ast
import shutil
import subprocess

import pytest
from helpers import (
    BRIEF_EXPLANATION,
    REPOSITORY,
    TINY,
    beat_train,
    pip_install,
    python,
    write_record,
)

import ecgflow

# Each part may import the parts before it.
LAYERS = [
    {"errors"},
    {"registry"},
    {"utils"},
    {"io", "kernels"},
    {"transforms", "backbones", "metrics"},
    {"tasks"},
    {"heads", "explain"},
    {"preprocessing"},
    {"datasets"},
    {"data"},
    {"runs"},
    {"training"},
    {"config"},
    {"inference"},
    {"analysis"},
    {"report", "export"},
    {"workflows"},
    {"estimators"},
    {"cli", "__init__"},
    {"__main__"},
]


@pytest.mark.parametrize("arguments", ["--help", "--version", "list", "fit --help", "test -h"])
def test_light_commands_do_not_import_torch(arguments):
    result = python("-X", "importtime", "-m", "ecgflow", *arguments.split())
    imported = {line.split("|")[-1].strip() for line in result.err.splitlines()}
    assert result.status == 0
    assert result.out
    assert "ecgflow.cli.main" in imported
    assert not imported & {"torch", "numpy", "pandas"}


def test_help_keys_describes_the_config(cli):
    result = cli("fit", "--help-keys")
    assert result.status == 0
    assert "--data.windows_per_class" in result.out
    assert "Share this many windows" in " ".join(result.out.split())


def test_list_shows_every_kind(cli):
    assert {"oznet", "cwt", "svm", "paper/oznet.yaml", "nsrdb"} < set(cli("list").out.split())
    assert "Did you mean 'backbone'" in cli("list", "bakbone").err


def test_the_public_names_resolve_and_are_documented():
    docs = (REPOSITORY / "docs" / "python.md").read_text("utf-8")
    for name in ecgflow.__all__:
        assert getattr(ecgflow, name)
        assert f"ecgflow.{name}" in docs


def imported_names(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_imports_point_one_way():
    level = {part: number for number, parts in enumerate(LAYERS) for part in parts}
    package = REPOSITORY / "ecgflow"
    for file in package.rglob("*.py"):
        part = file.relative_to(package).parts[0].removesuffix(".py")
        for name in imported_names(file):
            if name.startswith("ecgflow.") and (other := name.split(".")[1]) != part:
                assert level[other] < level[part], (file, name)
            if name.startswith("pytorch_lightning"):
                assert level[part] >= level["data"], (file, name)


def as_wheel(source):
    built = python("-m", "build", "--no-isolation", "--outdir", source / "dist", source)
    assert built.status == 0, built.err
    return next((source / "dist").glob("*.whl"))


def as_git_url(source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "All", "--no-gpg-sign"]):
        subprocess.run([*git, *command], check=True)
    return f"git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [as_wheel, as_git_url])
def test_an_installed_copy_runs_the_bundled_demo_and_the_pretrained_model(package, tmp_path):
    source = tmp_path / "source"
    for folder in ("ecgflow", "configs"):
        shutil.copytree(REPOSITORY / folder, source / folder)
    for file in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(REPOSITORY / file, source)
    site = pip_install(package(source), tmp_path / "site")

    where = "from ecgflow.config.sources import *; print(*bundled_configs().values(), sep='\\n')"
    configs = python("-c", where, site=site).out.splitlines()
    assert str(site / "ecgflow" / "configs" / "paper" / "oznet.yaml") in configs
    flags = [*TINY, *BRIEF_EXPLANATION, "--report=true"]
    result = python(site / "bin" / "ecgflow", "fit", "--config", "demo.yaml", *flags, site=site)
    assert result.status == 0, result.err
    assert "Run folder: runs/demo\nReport: runs/demo/report.html" in result.out
    assert "warning" not in result.err.lower()

    record = write_record(tmp_path / "one", beat_train("N" * 20)[0][:, None], leads=["II"])
    result = python(site / "bin" / "ecgflow", "predict", "beats", record, site=site)
    assert result.out.count(",N,") == 20, result.err


def test_predicting_with_a_pretrained_model_imports_nothing_that_it_does_not_use():
    example = REPOSITORY / "examples" / "simulated.hea"
    result = python("-X", "importtime", "-m", "ecgflow", "predict", "beats", example)
    imported = {line.split("|")[-1].strip() for line in result.err.splitlines()}
    assert (result.status, result.out.count("\n")) == (0, 43)
    assert "torch" in imported
    assert not imported & {"pytorch_lightning", "sklearn", "numba", "matplotlib", "torchaudio"}
