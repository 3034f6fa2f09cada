"""Amplifiers, forwards and backwards, for any term that scores their output."""
