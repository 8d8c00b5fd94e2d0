#!/usr/bin/env bash
# Makes the run folders behind the papers' table in docs/results.md, and resumes those that exist.
#   reproduction/papers.sh FOLDER [RUN...]
# A run is CONFIG or CONFIG.VARIANT. changes/VARIANT.yaml and changes/CONFIG.VARIANT.yaml apply.
set -euo pipefail
here=$(dirname "$0")
folder=$1
shift
[ $# -gt 0 ] || set -- oznet oznet.{ten-folds,squeezenet,svm} oznet-stft \
  alexnet-svm.{scratch,frozen,fine-tuned,raw} lstm alexnet-pdf.{scratch,frozen,fine-tuned} \
  vgg16-beats.{scratch,frozen,fine-tuned} vgg16-beats-hht.{scratch,frozen} cnn1d-rf.xgboost

# Short runs test everybody, in folds. The shortest do so under the paper's split too.
command_of() {
  case $1 in
    paper/oznet.ten-folds) echo crossval --folds 10 ;;
    subject/oznet.ten-folds | subject/alexnet-pdf.frozen | \
      */alexnet-svm.frozen | */alexnet-svm.raw | subject/alexnet-svm.fine-tuned | \
      subject/cnn1d-rf.xgboost) echo crossval --folds 5 ;;
    subject/lstm) echo crossval --folds 5 --patience 5 ;;
    subject/vgg16-beats.frozen) echo crossval --folds 4 ;;  # L and PB come from four people each.
    *) echo fit --resume ;;
  esac
}

later_tests() {
  local run=$1
  [ -f "$run-aha-ludb/metrics.json" ] ||
    ecgflow test "$run" --data.dataset aha-ludb-beats --out "$run-aha-ludb"
  for seconds in 2.0 2.2 2.6 2.8; do
    [ -f "$run-${seconds}s/metrics.json" ] ||
      ecgflow test "$run" --window "$seconds" --out "$run-${seconds}s"
  done
}

for name in "$@"; do
  config=${name%%.*}
  for protocol in paper subject; do
    run=$folder/$protocol/$name
    layers=(--config "$([ $protocol = subject ] || echo paper/)$config.yaml")
    for file in "$here/changes/${name#*.}.yaml" "$here/changes/$name.yaml"; do
      [ ! -f "$file" ] || layers+=(--config "$file")
    done
    [ -f "$run/metrics.json" ] || ecgflow $(command_of "$protocol/$name") "${layers[@]}" \
      --explain.explainer null --report false --out "$run"
    [ "$name" != vgg16-beats.fine-tuned ] || later_tests "$run"
    case $protocol/$name in
      paper/vgg16-beats.fine-tuned | paper/vgg16-beats.scratch)
        [ -f "$run-bands/bands.csv" ] || ecgflow explain "$run" --windows 20 --out "$run-bands" ;;
    esac
  done
done
