class_path: torch_afdm.predictors.any_depth.AnyDepthPredictor
init_args:
  steps: 8
  width: 48
  terms: [papr, sidelobes, distortion]
  moves: [papr, sidelobes, distortion]
