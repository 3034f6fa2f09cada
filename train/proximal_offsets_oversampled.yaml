# The recipe of checkpoints/proximal_offsets_oversampled.safetensors.
output: runs/proximal_offsets_oversampled
trainer:
  max_steps: 18000
model:
  definition: proximal_oversampled
  start_from: proximal_offsets
  stages:
    - {log_objective: 1, objective: 4}
  learning_rate: 0.005
  warm_share: 0.15
data:
  coverage:
    n: [16, 4096]
    max_offset: [0.02, 0.4]
    papr_weight: [0, 1]
    acf: [periodic, aperiodic]
    mu: [5, 50]
    lag_weights: true
    oversampling: [2, 4]
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
  batch_symbols: 4096
  paper_share: 0.6
  irregular_share: 0.4
