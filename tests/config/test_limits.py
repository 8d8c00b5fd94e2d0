"""What is too large is refused at once, and a mistake gets the name that was meant."""

import gzip
import json
import sys
from pathlib import Path

import pytest
from helpers import python

from ecgflow.config.sources import read_config

ALIASES = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20)
)
MERGES = "a0: &a0 {x: 1}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(12)
)
INLINE = "{" + ALIASES.strip().replace("\n", ", ") + "}"
# Each command runs under the caps. The import of torch comes before them.
CAPPED = """
import contextlib, io, json, resource, sys
import ecgflow.config.experiment, h5py, wfdb
from ecgflow.cli.main import main

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**31,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(0)[:2])) + 60,) * 2)
for command in json.load(open("commands.json")):
    with contextlib.redirect_stderr(io.StringIO()) as err:
        print(json.dumps([main(command), err.getvalue()]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's caps on a process")
def test_what_is_past_a_limit_is_refused_under_a_cap_on_memory_and_time():
    files = {
        "aliases.yaml": (ALIASES, "too many values"),
        "merges.yaml": (MERGES + f"b: [{'*a12, ' * 999}]", "too many values"),
        "flow.yaml": ("a: " + "[" * 500_000, "nested too deeply"),
        "block.yaml": ("".join(" " * n + "a:\n" for n in range(1500)), "nested too deeply"),
        "chain.yaml": (
            "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99)),
            "nested too deeply",
        ),
        "circle.yaml": ("data: &a {pipeline: *a}", "holds itself"),
        "quoted.yaml": (f"heads: '{INLINE}'", "too many values"),
        "large.yaml": ("a: b\n" * 10**6, "over 4 MiB"),
    }
    cases = []
    for name, (text, message) in files.items():
        Path(name).write_text(text)
        cases.append((["fit", "-c", name], message))
    flags = {
        f"--heads={INLINE}": "too many values",
        f"--data.pipeline.cwt.wavelet={'[' * 9999}": "nested too deeply",
        "--data=aliases.yaml": "too many values",
        "--data.window=100000000000": "its limit is 10,000,000",
        "--data.fs=1e12": "its limit is 100,000",
        "--data.pipeline.image.size=1000000": "more memory than there is",
    }
    cases += [(["fit", "-c", "demo.yaml", flag], message) for flag, message in flags.items()]
    for command in ("sweep", "crossval", "download"):
        cases.append(([command, "-c", "aliases.yaml"], "too many values"))
    Path("bomb.csv.gz").write_bytes(gzip.compress(b"0\n" * (1 << 23)) * 600)
    cases.append((["inspect", "bomb.csv.gz", "--fs=250"], "unpacks to over 200 times"))
    Path("commands.json").write_text(json.dumps([command for command, _ in cases]))
    result = python("-c", CAPPED)
    assert result.status == 0, result.err
    for (command, message), line in zip(cases, result.out.splitlines(), strict=True):
        status, text = json.loads(line)
        assert (status, message in text) == (2, True), (command[:3], text[:300])


def test_aliases_within_the_limits_work():
    Path("a.yaml").write_text("a: &shared {x: [1, 2]}\nb: {<<: *shared, y: 3}\n")
    assert read_config(Path("a.yaml"))["b"] == {"x": [1, 2], "y": 3}


@pytest.mark.parametrize(
    ("flag", "advice"),
    [
        *(("--epochs", "'trainer.max_epochs'"), ("--trainer.epochs", "'trainer.max_epochs'")),
        *(
            ("--lr", "'model.lr'"),
            ("--learning-rate", "'model.lr'"),
            ("--trainer.lr", "'model.lr'"),
        ),
        *(
            ("--batch-size", "'data.batch_size'"),
            ("--seed", "'seed_everything'"),
            ("--xq", "--help-keys"),
        ),
    ],
)
def test_a_flag_of_other_scripts_suggests_the_key(cli, flag, advice):
    result = cli("fit", "-c", "demo.yaml", flag, "3")
    assert (result.status, advice in result.err, len(result.err) < 120) == (2, True, True)
