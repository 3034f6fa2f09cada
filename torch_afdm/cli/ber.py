"""``torch-afdm ber``."""

from torch_afdm.cli import links
from torch_afdm.cli.flags import Parser, numbers, verbatim
from torch_afdm.cli.options import build_problem
from torch_afdm.cli.sweeps import add_sweep, run_sweep
from torch_afdm.evaluation.ber import measure_ber


def run(arguments: list[str]) -> None:
    """Measure bit error rates."""
    parser = Parser.for_command(
        "ber",
        "Measure uncoded bit error rates. The SNR is the power at the amplifier's input over N0. "
        "Run the same command again to resume; torchrun -m torch_afdm ber shares the work.",
    )
    add_sweep(parser, "ber", "0:5:25", papr_weight=1.0)
    flag = parser.flag
    parser.topic("Sweep")
    flag(
        "ebno_db", [verbatim], None, "Eb/N0 in dB, in place of the SNRs; the prefix is not counted."
    )
    links.add_channel(parser)
    flag("prefix", int | None, None, "Prefix in samples; the largest delay if unset.")
    links.add_receivers(parser)
    args = parser.read(arguments)
    if args.ebno_db and args.snr_db != parser.get_default("snr_db"):
        raise ValueError("give --snr-db or --ebno-db, but not both")
    problem = build_problem(args)
    run_sweep(
        args,
        problem,
        measure_ber,
        ebno_db=args.ebno_db and numbers("ebno_db", args.ebno_db),
        pa=problem.pa,
        channel=links.build_channel(args),
        prefix=args.prefix,
        oversampling=problem.oversampling,
        **links.build_receiving(args),
    )
