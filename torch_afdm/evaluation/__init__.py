"""Judging designers: peaks and sidelobes, bit errors, detection, and power."""

from torch_afdm.evaluation.ber import measure_ber
from torch_afdm.evaluation.comparison import compare
from torch_afdm.evaluation.detection import Scene, measure_cfar
from torch_afdm.evaluation.loading import load_results
from torch_afdm.evaluation.power import measure_power

__all__ = ["Scene", "compare", "load_results", "measure_ber", "measure_cfar", "measure_power"]
