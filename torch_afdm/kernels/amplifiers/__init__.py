"""Amplifiers, forwards and backwards, for any term that scores their output."""

# The limiter that Rapp's predistorter leaves is Rapp's model with this smoothness. A sharper one
# gains under 0.01 dB. The kernel has a faster form for exactly this number.
LIMITER_SMOOTHNESS = 30.0
