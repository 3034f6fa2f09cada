# A predictor of 12 gradient steps, for the peaks between the samples.
output: runs/oversampled
trainer:
  max_steps: 5000
model:
  definition: oversampled
  warm_share: 0.2
data:
  coverage:
    n: [16, 4096]
    theta_safe: [pi/32, pi/4]
    papr_weight: [0, 1]
    mu: [5, 50]
    acf: [periodic, aperiodic]
    lag_weights: true
    oversampling: [2, 4]
  constellations: [bpsk, qpsk, 8psk, 16qam, 64qam]
  paper_share: 0.4
