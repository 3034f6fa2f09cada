# The recipe of checkpoints/proximal_offsets.safetensors.
output: runs/proximal_offsets
trainer:
  max_steps: 20000
model:
  definition: proximal
  stages:
    - {log_objective: 1}
  learning_rate: 0.006
  warm_share: 0.15
data:
  coverage:
    n: [16, 4096]
    max_offset: [0.02, 0.4]
    papr_weight: [0, 1]
    acf: [periodic, aperiodic]
    mu: [5, 50]
    lag_weights: true
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
  batch_symbols: 4096
  paper_share: 0.5
  irregular_share: 0.4
