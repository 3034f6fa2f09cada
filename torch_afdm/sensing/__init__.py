"""Radar echoes, their filters and maps, CFAR detection, and estimates of the targets."""
