"""Read damaged copies of every kind of file, and keep those that crash or hang. Needs Linux.

python tests/fuzz.py [--minutes M] [--seed N] [--only TEXT]

Refusing a file with an EcgflowError is right. The sample files of ECGFLOW_FORMATS are used too.
"""

import argparse
import collections
import faulthandler
import os
import random
import re
import resource
import shutil
import signal
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import savers
from helpers import REPOSITORY

import ecgflow
from ecgflow.analysis.corrections import Corrections
from ecgflow.config.sources import read_config
from ecgflow.io.folders import recordings_in
from ecgflow.io.inspection import describe
from ecgflow.io.reading import Readers
from ecgflow.io.source import ReadOptions

PATIENCE_S, MOST_BYTES = 20, 3 << 30
TOKENS = [
    *(
        b"",
        b"0",
        b"-1",
        b"1e308",
        b"1e-320",
        b"nan",
        b"inf",
        b"9" * 12,
        b"9" * 400,
        b"0,5",
        b"1:2:3",
    ),
    *(
        b"\0",
        b"\xff",
        b'"',
        b"\n",
        b"\r",
        b"\t",
        b",",
        b";",
        b" ",
        b"#",
        b"(",
        b"[",
        b"{",
        b"*a",
        b"&a ",
    ),
    *("µ²٣".encode(), b"Interval=\t", b"2024-13-40 25:61:61", b"\xff\xff\xff\x7f", b" " * 5000),
]
LISTS = {
    "list.csv": "path,label,subject,onset,offset,fs,units,split\n"
    "r.hea,a,p1,0,10,250,mV,train\nr.hea,b,p1,0:10,20,,,train\n",
    "marks.csv": "Time (s);Label;sample\n0,8;N;200\n1,6;V;400\n2,4;N;600\n",
    "stretches.csv": "start_s,end_s,label\n0,9.5,sinus\n9.5,20,AF\n",
}


class HangError(BaseException):
    """No `except Exception` may swallow it."""


def hang(*_):
    raise HangError


def mutated(content, rng):
    """Mostly near the start, where the headers are."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(min(len(content), rng.choice([100, 1000, 3000, len(content)])) or 1)
        token, kind = rng.choice(TOKENS), rng.randrange(7)
        if kind < 2 and (word := re.compile(rb"[-\w.]+").search(content, at)):
            new = token if kind else token[: len(word[0])].ljust(len(word[0]))
            content = content[: word.start()] + new + content[word.end() :]
        elif kind < 4:
            own = token[:8] if kind == 2 else rng.randbytes(1)
            content = content[:at] + own + content[at + len(own) :]
        elif kind == 4:
            content = content[:at] + token + content[at + rng.randrange(40) :]
        elif kind == 5:
            content = content[:at] + content[at : at + rng.randrange(200)] * 3 + content[at:]
        elif rng.random() < 0.3:
            content = content[:at]
    return content


def recording(path, options):
    def read():
        recordings_in(path.parent, readers := Readers())
        stream = readers.open(path, ReadOptions(**options))
        stream.check_units()
        describe(stream)

    return path, read


def cases(root):
    """Each file, in a folder of its own, and what reads it."""

    def folder(name):
        (own := root / name.replace(".", "-")).mkdir()
        return own

    for name in savers.FORMATS:
        yield recording(*savers.saved(name, folder(name)))
    samples = Path(os.environ.get("ECGFLOW_FORMATS", root))
    for file in (*samples.glob("awkward/*"), *samples.glob("clinical/*")):
        if file.is_file() and file.suffix not in (".md", ".hea", ".dat", ".mat"):
            yield recording(Path(shutil.copy(file, folder(file.name))), {})
    for name, text in LISTS.items():
        savers.write_wfdb((own := folder(name)) / "r.hea")
        (own / "list.csv").write_text(f"path,annotations,subject\nr.hea,{name},p1\n")
        (own / name).write_text(text)
        yield (
            own / name,
            lambda own=own: ecgflow.create(
                "dataset", "manifest", path=str(own / "list.csv")
            ).recordings(own),
        )
    for file, read in {
        "configs/af.yaml": read_config,
        "tests/stored/corrections-1.json": Corrections.of,
    }.items():
        path = Path(shutil.copy(REPOSITORY / file, folder(Path(file).name)))
        yield path, lambda path=path, read=read: read(path)


def main(minutes, seed, only):
    root, rng = Path(tempfile.mkdtemp(prefix="fuzz-")), random.Random(seed)
    os.environ["ECGFLOW_CACHE"] = str(root / "cache")
    own = [(path, path.read_bytes(), read) for path, read in cases(root) if only in path.name]
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + MOST_BYTES,) * 2)
    signal.signal(signal.SIGALRM, hang)
    faulthandler.enable()
    warnings.simplefilter("ignore")
    print(f"Working in {root}", flush=True)
    counts, seen, end = collections.Counter(), set(), time.monotonic() + 60 * minutes
    while time.monotonic() < end:
        path, content, read = rng.choice(own)
        path.write_bytes(mutated(content, rng))
        signal.alarm(PATIENCE_S)
        try:
            read()
            counts["read"] += 1
        except ecgflow.EcgflowError:
            counts["refused"] += 1
        except (Exception, HangError) as error:
            counts["faults"] += 1
            frame = [
                f for f in traceback.extract_tb(error.__traceback__) if "fuzz" not in f.filename
            ][-1]
            if (
                place := (type(error).__name__, Path(frame.filename).name, frame.lineno)
            ) not in seen:
                seen.add(place)
                kept = shutil.copytree(path.parent, root / f"fault-{len(seen)}")
                print(Path(kept, path.name), *place, str(error)[:100], flush=True)
        signal.alarm(0)
    print(dict(counts))
    return bool(seen)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a part of the files' names")
    raise SystemExit(main(**vars(parser.parse_args())))
