# The recipe of checkpoints/proximal_offsets_predistorted.safetensors.
output: runs/proximal_offsets_predistorted
trainer:
  max_steps: 800
model:
  definition: proximal_distortion
  start_from: proximal_offsets_distortion
  stages:
    - {log_objective: 1}
  learning_rate: 0.003
  warm_share: 0.15
data:
  coverage:
    n: [16, 4096]
    max_offset: [0.02, 0.4]
    papr_weight: [0, 1]
    acf: [periodic, aperiodic]
    oversampling: [1, 4]
    distortion_weight: [0, 1]
    pa: predistorted
    ibo_db: [0, 10]
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
  batch_symbols: 4096
  paper_share: 0.5
  irregular_share: 0.4
