# Table 2 of Rashed-Al-Mahfuz et al. (2021).
base: paper/vgg16-beats.yaml
grid:
  mode:
    frozen: {model.backbone: vgg16, model.frozen: true}
    fine-tuned: {model.backbone: vgg16}
    custom: {}
  map:
    cwt: {}
    hht: {data.pipeline: [hht, {name: image, size: 224}]}
  data.dataset_options.set: [I, II, III, IV]
