"""Time the preparing of many short records, beside the first release.

python benchmarks/many_files.py [COUNT...]

The records are simulated noise, with twelve leads of 10 s at 100 Hz, in PTB-XL's layout.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from releases import FIRST_RELEASE, REPOSITORY, Job, unpacked

LEADS = ["I", "II", "III", "AVR", "AVL", "AVF", *(f"V{number}" for number in range(1, 7))]
# All that `fit` does with the data before it trains. Imports are not counted.
_PREPARE = """
import sys, time
from ecgflow.data.datamodule import ECGDataModule
start = time.perf_counter()
data = ECGDataModule("ptb-xl", root=sys.argv[1], fs=100, window=1000, split="official",
                     leads=sys.argv[2].split())
data.prepare_data()
data.setup("fit")
data.windows_in("train")  # The first release prepares nothing until it is asked.
print(time.perf_counter() - start)
"""


def write_cohort(folder: Path, count: int) -> None:
    rng, rows = np.random.default_rng(0), ["ecg_id,patient_id,scp_codes,strat_fold,filename_lr"]
    codes = {"NORM": "NORM", "IMI": "MI", "NDT": "STTC", "LAFB": "CD", "LVH": "HYP"}
    for number in range(1, count + 1):
        path = folder / f"records100/{number // 1000 * 1000:05}/{number:05}_lr"
        path.parent.mkdir(parents=True, exist_ok=True)
        rng.normal(0, 200, (1000, 12)).astype("<i2").tofile(f"{path}.dat")
        signals = (f"{path.name}.dat 16 1000.0(0)/mV 16 0 0 0 0 {lead}\n" for lead in LEADS)
        Path(f"{path}.hea").write_text(f"{path.name} 12 100 1000\n{''.join(signals)}")
        code, fold = [*codes][number % 5], number // 5 % 10 + 1
        rows.append(f"{number},{number}.0,{{'{code}': 100.0}},{fold},{path.relative_to(folder)}")
    (folder / "ptbxl_database.csv").write_text("\n".join(rows))
    statements = (f"{code},{name}" for code, name in codes.items())
    (folder / "scp_statements.csv").write_text("\n".join([",diagnostic_class", *statements]))
    time.sleep(2)  # Files that are newer than that are hashed at every start.


def seconds_to_prepare(source: Path, cache: Path, root: Path) -> float:
    job = Job(source, cache, "-c", _PREPARE, root, " ".join(LEADS))
    job.run()
    return float(job.lines[-1][1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", metavar="COUNT", type=int, nargs="*", default=[2000, 20_000])
    counts = parser.parse_args().counts
    print("| Records | Start | Today | 0.1 | Ratio |\n|---|---|---|---|---|")
    for count in counts:
        with tempfile.TemporaryDirectory() as scratch:
            root = Path(scratch, "data")
            write_cohort(root / "ptb-xl", count)
            sources = REPOSITORY, unpacked(FIRST_RELEASE, Path(scratch, "release"))
            for start in ("First", "Later"):
                now, then = (
                    seconds_to_prepare(source, Path(scratch, f"cache-{number}"), root)
                    for number, source in enumerate(sources)
                )
                print(
                    f"| {count:,} | {start} | {now:.1f} s | {then:.1f} s | {then / now:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
