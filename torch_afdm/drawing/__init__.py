"""Figures for papers, of any result: their curves, axes, legends and fonts."""
