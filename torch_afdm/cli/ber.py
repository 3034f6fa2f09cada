"""``torch-afdm ber``."""

from torch_afdm.checks import check_choice
from torch_afdm.cli.flags import Parser, indices, numbers, verbatim
from torch_afdm.cli.options import build_problem
from torch_afdm.cli.sweeps import add_sweep, run_sweep
from torch_afdm.evaluation.ber import measure_ber
from torch_afdm.link.channel import JakesChannel


def run(arguments: list[str]) -> None:
    """Measure bit error rates."""
    parser = Parser.for_command(
        "ber",
        "Measure uncoded bit error rates. The SNR is the power at the amplifier's input over N0. "
        "Run the same command again to resume; torchrun -m torch_afdm ber shares the work.",
    )
    add_sweep(parser, "ber", "0:5:25", papr_weight=1.0)
    flag, paper = parser.flag, JakesChannel()
    parser.topic("Sweep")
    flag(
        "ebno_db", [verbatim], None, "Eb/N0 in dB, in place of the SNRs; the prefix is not counted."
    )
    parser.topic("Channel")
    flag("channel", str, "jakes", "jakes for Rayleigh paths with Doppler, or awgn.")
    flag("carrier_hz", float, paper.carrier_hz, "Carrier frequency in Hz.")
    flag("spacing_hz", float, paper.spacing_hz, "Subcarrier spacing in Hz.")
    flag("speed_kmh", float, paper.speed_kmh, "Speed of the terminal in km/h.")
    flag("delays", [verbatim], list(paper.delays), "Each path's delay in samples.")
    flag("powers_db", [float], None, "Each path's relative power in dB; equal if unset.")
    flag("prefix", int | None, None, "Prefix in samples; the largest delay if unset.")
    args = parser.read(arguments)
    if args.ebno_db and args.snr_db != parser.get_default("snr_db"):
        raise ValueError("give --snr-db or --ebno-db, but not both")
    problem = build_problem(args)
    fading = JakesChannel(
        args.carrier_hz,
        args.spacing_hz,
        args.speed_kmh,
        indices("delay", args.delays, 0, args.n),
        args.powers_db,
    )
    channel = (
        fading if check_choice("channel", args.channel, ("jakes", "awgn")) == "jakes" else None
    )
    run_sweep(
        args,
        problem,
        measure_ber,
        ebno_db=args.ebno_db and numbers("ebno_db", args.ebno_db),
        pa=problem.pa,
        channel=channel,
        prefix=args.prefix,
        oversampling=problem.oversampling,
    )
