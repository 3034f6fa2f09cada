# A predictor of 8 gradient steps, for an amplifier's distortion.
output: runs/distortion
trainer:
  max_steps: 5000
model:
  definition: distortion
  warm_share: 0.2
  # The last quarter fine-tunes end to end, through amplifier, channel and equalizer.
  stages:
    - {share: 3, objective: 1}
    - {share: 1, objective: 1, bits: 0.05}
  snr_db: 25
data:
  coverage:
    n: [16, 4096]
    theta_safe: [pi/32, pi/4]
    papr_weight: [0, 1]
    acf: [periodic, aperiodic]
    oversampling: [1, 4]
    distortion_weight: [0, 1]
    ibo_db: [0, 6]
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam]
  paper_share: 0.5
