class_path: torch_afdm.UnrolledPredictor
init_args:
  steps: 4
  width: 32
  moves: [papr, sidelobes]
