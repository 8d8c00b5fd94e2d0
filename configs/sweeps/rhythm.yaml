# rhythm.yaml, its waveform alone, and its beat intervals alone. The last is a control: a waveform
# can show which recorder made it, and each class comes from its own recorder.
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
