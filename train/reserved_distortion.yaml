# The recipe of checkpoints/reserved_distortion.safetensors.
output: runs/reserved_distortion
trainer:
  max_steps: 1000
model:
  definition: proximal_distortion
  start_from: proximal_offsets_distortion
  stages:
    - {log_objective: 1}
  learning_rate: 0.002
data:
  coverage:
    n: [16, 4096]
    reserved: [0.002, 0.5]
    max_offset: [0, 0.4]
    papr_weight: [0, 1]
    acf: [periodic, aperiodic]
    oversampling: [1, 4]
    distortion_weight: [0, 1]
    ibo_db: [0, 6]
  constellations: [qpsk, 16qam, 64qam, 256qam]
  batch_symbols: 2048
  paper_share: 0.5
  irregular_share: 0.3
  validation_batches: 8
