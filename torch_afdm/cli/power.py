"""``torch-afdm power``."""

import math

from jsonargparse import Namespace
from torch import nn

from torch_afdm.cli import links, options
from torch_afdm.cli.designers import DESIGNER_HELP, add_designers, build_designers
from torch_afdm.cli.flags import Parser, numbers, verbatim
from torch_afdm.cli.limits import add_limits, best_clipping, read_limits, tuned
from torch_afdm.cli.rivals import named_rival
from torch_afdm.cli.tables import table
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.power import measure_power
from torch_afdm.evaluation.power_results import PowerScore
from torch_afdm.evaluation.report import result_files, to_json
from torch_afdm.link.limits import Limits
from torch_afdm.link.receivers.names import RECEIVER_HELP, named_receiver
from torch_afdm.waveform.constellation import Constellation

_DEFAULT = ["conventional", "predictor", "clip", "single-carrier", "ofdm", "otfs"]
_HEADER = [
    "transmitter",
    "back-off",
    "power",
    "gain",
    "EVM %",
    "ACLR",
    "sidelobes",
    "SNR lost",
    "net gain",
]


def run(arguments: list[str]) -> None:
    """Set each transmitter for the limits, and measure what it gains."""
    args = _parser().read(arguments)
    constellation = Constellation(args.constellation)
    limits = read_limits(args, constellation)
    problem = options.build_problem(args)
    receiver, channel = named_receiver(args.receiver), links.build_channel(args)
    scores = measure_power(
        problem.afdm,
        _transmitters(args, problem, constellation, limits),
        problem.pa,  # type: ignore[arg-type]
        **limits._asdict(),
        constellation=constellation,
        oversampling=problem.oversampling,
        information=args.information,
        receiver=receiver,
        channel=channel,
        frame=links.build_frame(args),
        blocks=args.blocks,
        seed=args.seed,
        output=args.output,
        device=args.device,
    )
    if args.json:
        print(to_json(scores.as_dict()))
        return
    print(
        f"{constellation.name} at an ACLR of {limits.aclr_db:g} dB and an EVM of {limits.evm:.1%}. "
        "In dB, with 95% intervals; gains are over conventional AFDM.\n"
    )
    print(table(_HEADER, [[name, *_cells(score)] for name, score in scores.items()]))
    print(f"\nWrote {result_files(args.output)[2]}, and its .csv and .json")


def _parser() -> Parser:
    parser = Parser.for_command(
        "power",
        "Find how much power each transmitter gets from an amplifier within limits, and what is "
        "left of that after the link. Solver, predictor and clip get their best settings.",
    )
    flag = parser.flag
    add_limits(parser)
    flag(
        "sidelobe_gain_db", [verbatim], ["0"], "Wanted fall of the sidelobes; each gives a design."
    )
    parser.topic("Designers")
    flag("designers", [str], _DEFAULT, f"Any of {DESIGNER_HELP}")
    add_designers(parser)
    options.add_problem(parser, papr_weight=1.0)
    options.add_constellation(parser)
    links.add_channel(parser)
    flag("receiver", str, "mmse", f"One of {RECEIVER_HELP}.")
    flag("information", float, 0.75, "Bitwise mutual information, in bits, whose SNR is compared.")
    parser.topic("Output")
    flag("output", str, "results/power", "Common name of the .png, .csv and .json files.", "-o")
    flag("json", bool, False, "Print JSON in place of the table.")
    options.add_device(parser)
    flag("blocks", int | None, None, "How many random blocks; a million symbols' worth if unset.")
    flag("seed", int, 0, "Of the blocks, the channels and the noise.")
    return parser


def _transmitters(
    args: Namespace, problem: Problem, constellation: Constellation, limits: Limits
) -> dict[str, nn.Module | None]:
    built: dict[str, nn.Module | None] = {}
    for name in (name for word in args.designers for name in word.split(",") if name):
        own = args.clone()
        if "predictor" not in name:
            own.checkpoint = own.model = None
        if name == "clip":
            best = best_clipping(args, problem, constellation, limits)
            built[f"clip:{best.level_db:g}"] = best
        elif name.startswith(("solver", "predictor")):
            inner, at, modulator = name.partition("@")
            base = problem.replace(afdm=named_rival(modulator, problem.afdm)) if at else problem
            for gain_db in numbers("sidelobe_gain_db", args.sidelobe_gain_db):
                # OFDM has no sidelobes at rest, so no gain over them can be measured.
                wanted = None if modulator == "ofdm" and not (gain_db or base.dopplers) else gain_db
                best_problem = tuned(inner, own, base, constellation, limits, wanted)
                label = f"{name}, sidelobes {-gain_db:+g} dB" if gain_db else name
                built[label] = PerturbedAFDM(
                    build_designers(own, best_problem, [inner], [])[inner], base.afdm
                )
        else:
            built |= build_designers(own, problem, [name], [])
    return built


def _cells(s: PowerScore) -> list[str]:
    if math.isnan(s.backoff_db):
        return ["none", *[""] * (len(_HEADER) - 2)]
    return [
        f"{s.backoff_db:.2f}",
        f"{s.power_db:.2f}",
        f"{s.gain_db:.2f} +- {s.gain_error_db:.2f}",
        f"{100 * s.evm:.1f}",
        *(f"{value:.2f}" for value in (s.aclr_db, s.sidelobes_db, s.snr_loss_db)),
        f"{s.net_gain_db:.2f} +- {s.net_gain_error_db:.2f}",
    ]
