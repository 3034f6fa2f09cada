class_path: torch_afdm.predictors.any_depth.AnyDepthPredictor
init_args:
  steps: 12
  width: 32
