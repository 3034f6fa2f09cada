"""``torch-afdm cfar``."""

from torch_afdm.evaluation import Sweep, measure_cfar
from ..builders.harness import run_harness
from ..builders.radar import build_scene
from ..builders.sweep import sweep_by
from ..flags.options import Options


def run(options: Options) -> None:
    run_harness(options, _measure)


def _measure(options: Options) -> Sweep:
    return sweep_by(
        options, measure_cfar, scene=build_scene(options), measured_pfa=options.measured_pfa
    )
