#!/usr/bin/env bash
# Makes the run folders behind docs/results.md, and keeps those that exist.
#   reproduction/train.sh FOLDER [CONFIG...]
# A file in two-cores/ scales its config down, or trains it without ImageNet weights.
set -euo pipefail
here=$(dirname "$0")
folder=$1
shift
[ $# -gt 0 ] || set -- beats-aami rhythm oznet oznet-stft alexnet-svm lstm alexnet-pdf vgg16-beats vgg16-beats-hht cnn1d-rf

unless_done() {
  local out=$1
  shift
  [ -f "$out/metrics.json" ] || ecgflow "$@" --out "$out"
}

train_beats() {
  ecgflow sweep --config sweeps/beats-aami.yaml --out "$folder/beats-ablation"
  for seed in 0 1 2; do
    unless_done "$folder/beats-aami/seed-$seed" fit --config beats-aami.yaml --seed_everything $seed
  done
}

for name in "$@"; do
  case $name in
    beats-aami) train_beats; continue ;;
    rhythm) ecgflow sweep --config sweeps/rhythm.yaml --out "$folder/rhythm"; continue ;;
  esac
  changes=()
  if [ -f "$here/two-cores/$name.yaml" ]; then
    changes=(--config "$here/two-cores/$name.yaml")
  fi
  unless_done "$folder/paper/$name" fit --config "paper/$name.yaml" "${changes[@]}"
  unless_done "$folder/subject/$name" fit --config "$name.yaml" "${changes[@]}"
  if [ "$name" = vgg16-beats ]; then
    for protocol in paper subject; do
      run=$folder/$protocol/$name
      [ -d "$run-bands" ] || ecgflow explain "$run" --windows 20 --out "$run-bands"
      unless_done "$run-aha-ludb" test "$run" --data.dataset aha-ludb-beats
      for seconds in 2.0 2.2 2.6 2.8; do
        unless_done "$run-${seconds}s" test "$run" --window "$seconds"
      done
    done
  fi
done
