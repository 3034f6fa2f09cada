"""The ways in which a design may change its symbols: rotations, offsets, and reserved subcarriers.

All that differs between them is here, and ``kernels/regions`` repeats their arithmetic. Other code
calls a region's methods, and never asks which one it has.
"""
