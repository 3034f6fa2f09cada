# The recipe of checkpoints/proximal_oversampled.safetensors.
output: runs/proximal_oversampled
trainer:
  max_steps: 8000
model:
  definition: proximal_oversampled
  start_from: proximal
  stages:
    - {log_objective: 1}
  learning_rate: 0.004
  warm_share: 0.15
data:
  coverage:
    n: [16, 4096]
    theta_safe: [2deg, pi/4]
    papr_weight: [0, 1]
    acf: [periodic, aperiodic]
    mu: [5, 50]
    lag_weights: true
    oversampling: [2, 4]
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
  batch_symbols: 4096
  paper_share: 0.4
  irregular_share: 0.4
