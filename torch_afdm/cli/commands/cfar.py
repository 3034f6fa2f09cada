"""``torch-afdm cfar``."""

from torch_afdm.evaluation import measure_cfar
from ..builders.radar import build_scene
from ..builders.sweep import run_sweep
from ..flags.options import Options


def run(options: Options) -> None:
    run_sweep(options, measure_cfar, scene=build_scene(options), measured_pfa=options.measured_pfa)
