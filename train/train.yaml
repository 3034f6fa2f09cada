# The recipe of checkpoints/train.safetensors.
output: runs/train
trainer:
  max_steps: 5000
model:
  definition: train
  stages:
    - {log_objective: 1}
  learning_rate: 0.005
  warm_share: 0.1
data:
  coverage:
    n: [16, 4096]
    train_blocks: [1, 4096]
    theta_safe: [0.02, 0.8]
    papr_weight: [0, 1]
    oversampling: [1, 2, 4]
    mu: [5, 50]
    lag_weights: true
    doppler: [0, 4]
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
  batch_symbols: 8192
  paper_share: 0.3
  irregular_share: 0.3
  validation_batches: 8
