"""``torch-afdm ber``."""

from torch_afdm.evaluation import measure_ber
from ..flags.link import (
    add_channel,
    add_code,
    add_receivers,
    build_channel,
    build_code,
    build_receiving,
)
from ..flags.numbers import numbers, verbatim
from ..flags.parser import Parser
from ..flags.sweep import add_sweep, run_sweep


def run(arguments: list[str]) -> None:
    parser = Parser(
        "ber",
        "Measure bit error rates, and with a code block error rates. The SNR is the power at the "
        "amplifier's input over N0. Run the same command again to resume; "
        "torchrun -m torch_afdm ber shares the work.",
    )
    add_sweep(parser, "0:5:25", papr_weight=1.0)
    parser.topic("Sweep")
    parser.flag("ebno_db", [verbatim], "Eb/N0 in dB, in place of the SNRs, without the prefix.")
    add_channel(parser)
    parser.flag("prefix", int, "Prefix in samples; the largest delay if unset.")
    add_receivers(parser)
    add_code(parser)
    with parser.read(arguments) as args:
        link = {"channel": build_channel(args), "prefix": args.prefix, **build_receiving(args)}
        ebno_db = args.ebno_db and numbers("--ebno-db", args.ebno_db)
        parser.words["snr_db"] = "--ebno-db" if ebno_db else "--snr-db"
        parser.words |= {"rate": "--code-rate", "blocks": "--code-blocks"}
        run_sweep(args, measure_ber, ebno_db=ebno_db, code=build_code(args), **link)
