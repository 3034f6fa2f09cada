"""``torch-afdm cfar``."""

from jsonargparse import Namespace

from torch_afdm.evaluation import Scene, measure_cfar
from torch_afdm.exact import settings_of
from ..builders.sweep import run_sweep
from ..flags.numbers import numbers, samples

_ALIKE = "acf pfa training guard detector prefix regularisation carrier_hz spacing_hz"


def run(args: Namespace) -> None:
    own = {"blocks": args.train_blocks, "max_doppler": args.search_doppler}
    own["rcs"] = numbers("rcs", args.rcs)
    own["dopplers"] = args.dopplers and numbers("dopplers", args.dopplers)
    scene = Scene(samples("delays", args.delays), **own | settings_of(args, _ALIKE))
    run_sweep(args, measure_cfar, scene=scene, measured_pfa=args.measured_pfa)
