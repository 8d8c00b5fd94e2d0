# An ablation of beats-aami.yaml. Each variant changes one thing, and is cross-validated within the
# training recordings (DS1). The test recordings (DS2) are never scored.
base: beats-aami.yaml
folds: 4
explain: {explainer: null}
report: false
grid:
  variant:
    as-it-is: {}
    upright: {data.pipeline: [time-warp, wander, noise, zscore, upright]}
    larger: {model.backbone_options.width: 16, trainer.max_epochs: 8}
    no-balance: {model.class_balance: 0}
    no-context: {data.context: []}
    rr-alone: {data.context: [rr]}
    no-augmentation: {data.pipeline: [zscore]}
    one-lead: {data.leads: main}
    no-context-noise: {model.context_noise: 0}
    full-balance: {model.class_balance: 1}
    constant-rate: {model.scheduler: constant}
