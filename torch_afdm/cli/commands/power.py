"""``torch-afdm power``."""

from collections.abc import Iterator

from jsonargparse import Namespace
from torch import nn

from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation import measure_power
from torch_afdm.evaluation.power import usual_blocks
from torch_afdm.evaluation.results.files import check_replaceable
from torch_afdm.evaluation.running.rivals import obstacle
from torch_afdm.evaluation.running.transmitters import warn_of_leaving_out
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.exact import settings_of
from torch_afdm.io.constellations import read_constellation
from torch_afdm.link.receivers.names import named_receiver
from ..builders.designers import build, build_labelled, problem_for
from ..builders.link import build_channel, build_frame
from ..builders.problem import build_problem
from ..builders.run import show
from ..builders.tuning import at_best_level, settle_limits, tuned
from ..flags.names import Part, is_tuned
from ..flags.numbers import numbers


def run(args: Namespace) -> None:
    check_replaceable(args.output, "power")  # The harness would, but after the tuning.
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
                label, designer = build_labelled(inner, args, found)
                label += f", sidelobes {-gain_db:+g} dB" if gain_db else ""
                yield label, PerturbedAFDM(designer, base.afdm)
        else:
            yield build_labelled(named, args, problem)
