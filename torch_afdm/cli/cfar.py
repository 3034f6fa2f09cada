"""``torch-afdm cfar``."""

from torch_afdm.cli.flags import Parser, samples, verbatim
from torch_afdm.cli.options import build_problem
from torch_afdm.cli.sweeps import add_sweep, run_sweep
from torch_afdm.evaluation.detection import Scene, measure_cfar


def run(arguments: list[str]) -> None:
    """Measure detection and false alarms."""
    parser = Parser.for_command(
        "cfar",
        "Measure detection (pd per target, pd_all for all at once) and false alarms (pfa). The SNR "
        "is the strongest echo's, per sample. The block passes through any amplifier. "
        "Run the same command again to resume; torchrun -m torch_afdm cfar shares the work.",
    )
    add_sweep(parser, "cfar", "-10:5:10", papr_weight=0.0)
    flag, paper = parser.flag, Scene()
    parser.topic("Scene and detector")
    flag(
        "delays",
        [verbatim],
        list(paper.delays),
        "Each target's round trip in samples, whole or not.",
    )
    flag("rcs", [float], list(paper.rcs), "Each target's relative cross section, linear.")
    flag("dopplers", [float], None, "Each target's shift in subcarrier spacings; 0 if unset.")
    flag("pfa", float, paper.pfa, "Nominal false-alarm probability per cell.")
    flag("training", int, paper.training, "Training cells on each side.")
    flag("guard", int, paper.guard, "Guard cells on each side.")
    flag("detector", str, paper.detector, "ca for cell averaging, or os for an ordered statistic.")
    flag("train_blocks", int, paper.blocks, "Blocks that are processed coherently.")
    flag("prefix", int | None, None, "Samples between them; the largest delay if unset.")
    flag("regularisation", float | None, None, "Of the reciprocal filter; matched if unset.")
    flag("search_doppler", float | None, None, "Largest shift to search; the targets' if unset.")
    flag("carrier_hz", float, paper.carrier_hz, "Carrier frequency in Hz, for the map's axes.")
    flag("spacing_hz", float, paper.spacing_hz, "Subcarrier spacing in Hz, likewise.")
    args = parser.read(arguments)
    alike = (
        "rcs dopplers acf pfa training guard detector prefix regularisation carrier_hz spacing_hz"
    )
    scene = Scene(
        samples("delays", args.delays),
        blocks=args.train_blocks,
        max_doppler=args.search_doppler,
        **{name: args[name] for name in alike.split()},
    )
    problem = build_problem(args)
    run_sweep(
        args, problem, measure_cfar, scene=scene, pa=problem.pa, oversampling=problem.oversampling
    )
