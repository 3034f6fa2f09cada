"""The one way from symbols to samples: frame, transmitter and amplifier."""
