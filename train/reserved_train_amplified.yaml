# The recipe of checkpoints/reserved_train_amplified.safetensors.
output: runs/reserved_train_amplified
trainer:
  max_steps: 300
model:
  definition: train_amplified
  start_from: train_offsets_amplified
  stages:
    - {log_objective: 1}
  learning_rate: 0.002
  warm_share: 0.1
data:
  coverage:
    n: [16, 4096]
    reserved: [0.002, 0.5]
    max_offset: [0, 0.4]
    papr_weight: [0, 1]
    train_blocks: [1, 4096]
    oversampling: [1, 2, 4]
    mu: [5, 50]
    lag_weights: true
    doppler: [0, 4]
    distortion_weight: [0, 1]
    leakage_weight: [0, 1]
    pa: any
    ibo_db: [1, 14]
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
  batch_symbols: 4096
  paper_share: 0.5
  irregular_share: 0.3
  validation_batches: 8
