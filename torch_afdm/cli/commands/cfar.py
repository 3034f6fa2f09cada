"""``torch-afdm cfar``."""

from torch_afdm.evaluation import Scene, measure_cfar
from torch_afdm.exact import settings_of
from ..flags.numbers import samples, verbatim
from ..flags.parser import Parser
from ..flags.sweep import add_sweep, run_sweep

_ALIKE = "rcs dopplers acf pfa training guard detector prefix regularisation carrier_hz spacing_hz"


def run(arguments: list[str]) -> None:
    parser = Parser(
        "cfar",
        "Measure detection (pd per target, pd_all for all at once) and false alarms (pfa). The SNR "
        "is the strongest echo's, per sample. The block passes through any amplifier. "
        "Run the same command again to resume; torchrun -m torch_afdm cfar shares the work.",
    )
    add_sweep(parser, "-10:5:10", papr_weight=0.0)
    flag, paper = parser.flag, Scene()
    parser.topic("Scene and detector")
    flag("delays", [*paper.delays], "Each target's round trip in samples.", kind=verbatim)
    flag("rcs", [*paper.rcs], "Each target's relative cross section, linear.")
    flag("dopplers", [float], "Each target's shift in subcarrier spacings; 0 if unset.")
    flag("pfa", paper.pfa, "Nominal false-alarm probability per cell.")
    flag("measured_pfa", [float], "Or set each threshold for these rates beside the targets.")
    flag("training", paper.training, "Training cells on each side.")
    flag("guard", paper.guard, "Guard cells on each side.")
    flag("detector", paper.detector, "ca for cell averaging, or os for an ordered statistic.")
    flag("train_blocks", paper.blocks, "Blocks that are processed coherently.")
    flag("prefix", int, "Samples between them; the largest delay if unset.")
    flag("regularisation", float, "Of the reciprocal filter; matched if unset.")
    flag("search_doppler", float, "Largest shift to search; the targets' if unset.")
    flag("carrier_hz", paper.carrier_hz, "Carrier frequency in Hz, for the map's axes.")
    flag("spacing_hz", paper.spacing_hz, "Subcarrier spacing in Hz, likewise.")
    with parser.read(arguments) as args:
        parser.words["blocks"] = "--train-blocks"
        if args.search_doppler is not None:
            parser.words["max_doppler"] = "--search-doppler"
        own = {"blocks": args.train_blocks, "max_doppler": args.search_doppler}
        own |= settings_of(args, _ALIKE)
        scene = Scene(samples("delays", args.delays), **own)
        run_sweep(args, measure_cfar, scene=scene, measured_pfa=args.measured_pfa)
