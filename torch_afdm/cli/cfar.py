"""``torch-afdm cfar``."""

from torch_afdm.cli.flags import Parser, indices, verbatim
from torch_afdm.cli.options import build_problem
from torch_afdm.cli.sweeps import add_sweep, run_sweep
from torch_afdm.evaluation.detection import Scene, measure_cfar


def run(arguments: list[str]) -> None:
    """Measure detection and false alarms."""
    parser = Parser.for_command(
        "cfar",
        "Measure detection (pd per target, pd_all for all at once) and false alarms (pfa). The SNR "
        "is the strongest echo's, per sample. An amplifier shapes the design, but not the echo. "
        "Run the same command again to resume; torchrun -m torch_afdm cfar shares the work.",
    )
    add_sweep(parser, "cfar", "-10:5:10", papr_weight=0.0)
    flag, paper = parser.flag, Scene()
    parser.topic("Scene and detector")
    flag("delays", [verbatim], list(paper.delays), "Each target's round trip in samples.")
    flag("rcs", [float], list(paper.rcs), "Each target's relative cross section, linear.")
    flag("dopplers", [float], None, "Each target's shift in subcarrier spacings; 0 if unset.")
    flag("pfa", float, paper.pfa, "Nominal false-alarm probability per cell.")
    flag("training", int, paper.training, "Training cells on each side.")
    flag("guard", int, paper.guard, "Guard cells on each side.")
    args = parser.read(arguments)
    scene = Scene(
        indices("target's delay", args.delays, 0, args.n - 1),
        args.rcs,
        args.dopplers,
        args.acf,
        args.pfa,
        args.training,
        args.guard,
    )
    run_sweep(args, build_problem(args), measure_cfar, scene=scene)
