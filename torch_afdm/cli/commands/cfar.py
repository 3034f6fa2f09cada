"""``torch-afdm cfar``."""

from torch_afdm.evaluation import Scene, measure_cfar
from torch_afdm.parts.base import settings_of
from ..builders.sweep import run_sweep
from ..flags.numbers import numbers, samples
from ..flags.options import Options


def run(options: Options) -> None:
    scene = Scene(
        rcs=numbers("rcs", options.rcs),
        dopplers=options.dopplers and numbers("dopplers", options.dopplers),
        delays=samples("delays", options.delays),
        blocks=options.train_blocks,
        max_doppler=options.search_doppler,
        **settings_of(options, "acf", "pfa", "training", "guard", "detector", "prefix"),
        **settings_of(options, "regularisation", "carrier_hz", "spacing_hz"),
    )
    run_sweep(options, measure_cfar, scene=scene, measured_pfa=options.measured_pfa)
