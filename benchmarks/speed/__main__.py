"""Time ecgflow beside its alternatives, as Markdown tables: python benchmarks/speed [PART ...]"""

import argparse
import os

import networks
import scalograms
import start_up
from racing import run_race

PARTS = {
    "cwt": scalograms.cwt_races,
    "image": scalograms.image_races,
    "step": networks.step_races,
    "predict": networks.predict_races,
    "epoch": networks.epoch_races,
    "start-up": start_up.races,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", metavar="PART", nargs="*", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for each contender")
    parser.add_argument("--rounds", type=int, help="default: 5 to 15, by part")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    if min(arguments.threads, 1 if arguments.rounds is None else arguments.rounds) < 1:
        parser.error("--threads and --rounds must be at least 1")
    for part in arguments.parts or PARTS:
        for race in PARTS[part]():
            print(*run_race(race, arguments.threads, arguments.rounds), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
