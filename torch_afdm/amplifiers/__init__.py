"""Models of power amplifiers, their fit to captures, and what any amplifier does to a block."""
