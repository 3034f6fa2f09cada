"""The compiled perturbations. Each file has ``PARTS``, its real numbers per symbol, and ``act``."""
