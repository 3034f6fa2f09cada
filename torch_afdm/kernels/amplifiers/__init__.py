"""Amplifiers, forwards and backwards, for any term that judges their output."""
