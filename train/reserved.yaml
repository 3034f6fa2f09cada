# The recipe of checkpoints/reserved.safetensors.
output: runs/reserved
trainer:
  max_steps: 1500
model:
  definition: reserved
  start_from: proximal_offsets_oversampled
  stages:
    - {log_objective: 1, peak_tail: 0.25}
  learning_rate: 0.003
  warm_share: 0.1
data:
  coverage:
    n: [16, 4096]
    reserved: [0.002, 0.5]
    max_offset: [0, 0.4]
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
