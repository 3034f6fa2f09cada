# The manual's network of one's own, for the paper's problem. No checkpoint of it is shipped.
output: runs/gradient_steps
trainer:
  max_steps: 1000
model:
  definition: gradient_steps
data:
  coverage:
    papr_weight: 0.5
  batch_symbols: 3072
