# Learn 16 points that suit the rotations. Copy this file, or override it with flags.
output: runs/shaping
trainer:
  max_steps: 300
model:
  learn: [constellation]  # Add designer or demapper, to learn them too.
  definition: predictor  # The shipped one; predictor:32 takes 32 steps.
  learning_rate: 0.02
  channel: jakes  # the paper's
  receiver: mmse
  snr_db: 16
data:
  coverage:
    n: 64
    theta_safe: pi/12
    papr_weight: 0.5
    ibo_db: null  # A linear amplifier; a number gives the paper's, at that back-off.
  constellations: [16qam]  # where the points start
  batch_symbols: 4096
