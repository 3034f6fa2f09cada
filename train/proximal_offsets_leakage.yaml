# The recipe of checkpoints/proximal_offsets_leakage.safetensors.
output: runs/proximal_offsets_leakage
trainer:
  max_steps: 1600
model:
  definition: proximal_leakage
  stages:
    - {log_objective: 1}
  learning_rate: 0.008
data:
  coverage:
    n: [16, 4096]
    max_offset: [0.02, 0.4]
    papr_weight: [0, 1]
    acf: [periodic, aperiodic]
    oversampling: [3, 4]
    distortion_weight: [0, 1]
    leakage_weight: [0.001, 1]
    pa: any
    ibo_db: [1, 14]
  constellations: [qpsk, 8psk, 16qam, 64qam]
  batch_symbols: 2048
  paper_share: 0.6
  irregular_share: 0.3
  validation_batches: 8
