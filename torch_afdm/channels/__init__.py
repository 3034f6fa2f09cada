"""Doubly dispersive channels: paths, sources of random ones, and what they do to a block."""
