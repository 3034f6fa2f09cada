# The recipe of checkpoints/proximal_doppler.safetensors.
output: runs/proximal_doppler
trainer:
  max_steps: 3000
model:
  definition: proximal
  start_from: proximal
  stages:
    - {log_objective: 1}
  learning_rate: 0.002
  warm_share: 0.1
data:
  coverage:
    n: [16, 4096]
    theta_safe: [2deg, pi/4]
    papr_weight: [0, 1]
    acf: [periodic, aperiodic]
    oversampling: [1, 2, 4]
    mu: [5, 50]
    lag_weights: true
    doppler: [0, 4]
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
  batch_symbols: 2048
  paper_share: 0.5
  irregular_share: 0.3
  validation_batches: 8
