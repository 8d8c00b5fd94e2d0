# An ablation of beats-aami.yaml. Each variant changes one thing, and is cross-validated within the
# training recordings (DS1). The test recordings (DS2) are never scored.
base: beats-aami.yaml
folds: 4
explain: {explainer: null}
report: false
grid:
  variant:
    as-it-is: {}
    no-variations: {data.variations: []}
    one-lead: {data.leads: main}
    no-context: {data.context: []}
