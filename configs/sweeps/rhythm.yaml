# rhythm.yaml beside its two halves. Intervals alone are the control for the recorder.
base: rhythm.yaml
folds: 5
explain: {explainer: null}
report: false
grid:
  seed_everything: [0, 1, 2]
  variant:
    as-it-is: {}
    waveform-alone: {data.context: []}
    intervals-alone: {model.backbone: null, heads: [{name: logistic, tap: context}]}
