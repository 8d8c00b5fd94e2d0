"""Time `ecgflow fit --config oznet.yaml` beside the first release.

python benchmarks/main_job.py FOLDER

It needs mitdb, chfdb and nsrdb in ECGFLOW_DATA, and keeps both runs in FOLDER. The two take
turns, so that a busy minute slows both.
"""

import argparse
import json
import tempfile
from contextlib import closing
from pathlib import Path

import pandas as pd
from releases import FIRST_RELEASE, REPOSITORY, Job, unpacked

_TURN_S = 5  # The release gets twice that, so that the two end at about the same time.
# Each stage ends at the first line that starts so.
_ENDS = {
    "Starting and preparing": "Run folder",
    "Training": "Using the weights",
    "Features, head and test": "The model and its scores",
    "Explanation": "Writing",
}


def measured(job: Job, run: Path) -> tuple[dict[str, float], dict[str, float]]:
    times, reached = {}, 0.0
    for stage, ending in _ENDS.items():
        end = next(second for second, line in job.lines if line.startswith(ending))
        times[stage], reached = end - reached, end
    times |= {"Report": job.seconds - reached, "The whole command": job.seconds}
    heads = json.loads((run / "metrics.json").read_bytes())["heads"]
    errors = pd.read_csv(run / "explain/checks.csv")["completeness_error"]
    shares = {f"Accuracy of {name}": own["accuracy"] for name, own in heads.items()}
    return times, shares | {"Largest completeness error of a class": errors.max()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.absolute()
    with tempfile.TemporaryDirectory() as scratch:
        release = unpacked(FIRST_RELEASE, Path(scratch, "release"))
        fit = ("-m", "ecgflow", "fit", "-c", "oznet.yaml", "--out")
        with (
            closing(Job(REPOSITORY, Path(scratch, "cache"), *fit, folder / "today")) as ours,
            closing(Job(release, release / "cache", *fit, folder / "release")) as theirs,
        ):
            while not all([ours.run(_TURN_S), theirs.run(2 * _TURN_S)]):
                pass
    now, then = measured(ours, folder / "today"), measured(theirs, folder / "release")
    print("| `oznet.yaml` | Today | 0.1 | Share of 0.1's time |\n|---|---|---|---|")
    for stage, seconds in now[0].items():
        before = then[0][stage]
        print(f"| {stage} | {seconds:.0f} s | {before:.0f} s | {seconds / before:.2f} |")
    for name, share in now[1].items():
        print(f"| {name} | {share:.1%} | {then[1][name]:.1%} | |")


if __name__ == "__main__":
    main()
