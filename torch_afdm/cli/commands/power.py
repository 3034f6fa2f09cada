"""``torch-afdm power``."""

from collections.abc import Iterator

from jsonargparse import Namespace
from torch import nn

from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation import measure_power
from torch_afdm.evaluation.power import usual_blocks
from torch_afdm.evaluation.running.rivals import obstacle
from torch_afdm.evaluation.running.transmitters import warn_of_leaving_out
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.exact import settings_of
from torch_afdm.io.constellations import read_constellation
from torch_afdm.link.receivers.names import RECEIVER_HELP, named_receiver
from ..flags.designers import add_contest, build, problem_for
from ..flags.link import add_channel, build_channel, build_frame
from ..flags.names import Part, is_tuned
from ..flags.numbers import numbers, verbatim
from ..flags.parser import Parser
from ..flags.problem import BOUND_HELP, add_problem, build_problem
from ..flags.run import add_run, show
from ..flags.tuning import add_limits, at_best_level, settle_limits, tuned

_USUAL = "conventional predictor clip single-carrier ofdm otfs"
_SEARCHED = "Leave it out: it is searched if unset."


def run(arguments: list[str]) -> None:
    with _parser().read(arguments) as args:
        settle_limits(args)
        problem = build_problem(args)
        if problem.dopplers:  # Tuning comes first, and takes about as many blocks.
            check_work(usual_blocks(problem.n), problem)
        given = settings_of(args, "aclr_db evm oversampling information blocks seed output device")
        given |= {"receiver": named_receiver(args.receiver), "channel": build_channel(args)}
        given |= {
            "constellation": read_constellation(args.constellation),
            "frame": build_frame(args),
        }
        given |= settings_of(problem, "acf lag_weights dopplers")
        given |= {"pa": problem.pa, "designers": dict(_transmitters(args, problem))}
        show(measure_power(problem.afdm, **given), args)


def _parser() -> Parser:
    parser = Parser(
        "power",
        "Find how much power each transmitter gets from an amplifier within limits, and what is "
        "left of that after the link. Solver, predictors, clip and ace get their best settings.",
    )
    flag = parser.flag
    add_limits(parser)
    flag("sidelobe_gain_db", ["0"], "Wanted fall of the sidelobes; a design each.", kind=verbatim)
    add_contest(parser, _USUAL, _USUAL.split())
    add_problem(parser, papr_weight=1.0)
    add_channel(parser)
    flag("receiver", "mmse", f"One of {RECEIVER_HELP}.")
    flag("information", 0.75, "Bitwise mutual information, in bits, whose SNR is compared.")
    add_run(parser, "results/power")
    flag("blocks", int, "How many random blocks; a million symbols' worth if unset.")
    parser.restate(
        theta_safe=f"{BOUND_HELP} Searched if unset, but pi/8 with --pilots or your own designer.",
        max_offset="Add offsets with this EVM in place of rotating; predictor@offsets searches it.",
        papr_weight="Lambda, only for the baselines and your own designers.",
        mu="Sharpness of the smoothed PAPR, only for those too.",
        oversampling="The amplifier's rate over the sample rate, at least 3; 4 if unset.",
        ibo_db="Where Rapp's model saturates, in dB, before the back-off is searched; 0 if unset.",
        **dict.fromkeys(("backoff_db", "distortion_weight", "leakage_weight"), _SEARCHED),
    )
    return parser


def _transmitters(args: Namespace, problem: Problem) -> Iterator[tuple[str, nn.Module | None]]:
    frame = build_frame(args)
    for named in args.named:
        base, inner = problem_for(named, problem), named._replace(modulator=None)
        if named.modulator and frame and (reason := obstacle(base.afdm, problem.afdm, frame)):
            warn_of_leaving_out(named.label, reason)  # The harness would, but after the tuning.
        elif named.chain in ((Part("clip"),), (Part("ace"),)):
            best = at_best_level(inner, args, base)
            yield best.label, build(best, args, base)
        elif is_tuned(named, args):
            for gain_db in numbers("sidelobe_gain_db", args.sidelobe_gain_db):
                # OFDM has no periodic sidelobes at rest, so no gain over them can be measured.
                at_rest = base.acf == "periodic" and not base.dopplers
                free = named.modulator == "ofdm" and at_rest and not gain_db
                found = tuned(inner, args, base, None if free else gain_db)
                label = f"{named.label}, sidelobes {-gain_db:+g} dB" if gain_db else named.label
                yield label, PerturbedAFDM(build(inner, args, found), base.afdm)
        else:
            yield named.label, build(named, args, problem)
