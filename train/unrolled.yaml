# A predictor of 8 gradient steps, for a wide range of problems.
output: runs/unrolled
trainer:
  max_steps: 8000
model:
  definition: unrolled
  warm_share: 0.2
data:
  coverage:
    n: [16, 4096]
    theta_safe: [pi/32, pi/4]
    papr_weight: [0, 1]
    mu: [5, 50]
    acf: [periodic, aperiodic]
    lag_weights: true
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam]
  paper_share: 0.4
