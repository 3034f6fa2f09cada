class_path: torch_afdm.predictors.any_depth.AnyDepthPredictor
init_args:
  steps: 16
  width: 32
  planner_width: 64
  moves: [papr, sidelobes]
