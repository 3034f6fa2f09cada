class_path: torch_afdm.predictors.any_depth.AnyDepthPredictor
init_args:
  steps: 16
  width: 32
  terms: [papr, sidelobes, distortion, leakage]
  moves: [papr, sidelobes, distortion, leakage]
