#!/usr/bin/env bash
# Makes the run folders behind docs/results.md, and keeps those that exist.
#   reproduction/train.sh FOLDER
set -euo pipefail
folder=$1

ecgflow sweep --config sweeps/beats-aami.yaml --out "$folder/beats-ablation"
for seed in 0 1 2; do
  ecgflow fit --config beats-aami.yaml --seed_everything $seed --resume --out "$folder/beats-aami/seed-$seed"
done
ecgflow sweep --config sweeps/rhythm.yaml --out "$folder/rhythm"
"$(dirname "$0")/papers.sh" "$folder"
