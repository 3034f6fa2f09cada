"""``torch-afdm power``."""

from collections.abc import Iterator

from torch import nn

from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation import measure_power
from torch_afdm.evaluation.power import usual_blocks
from torch_afdm.evaluation.results.files import check_replaceable
from torch_afdm.evaluation.running.rivals import obstacle
from torch_afdm.evaluation.running.transmitters import warn_of_leaving_out
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.io.constellations import read_constellation
from torch_afdm.link.receivers.names import named_receiver
from torch_afdm.parts.base import settings_of
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.subband import with_guard_band
from ..builders.designers import build, build_labelled, problem_for
from ..builders.link import build_channel, build_frame
from ..builders.problem import build_problem
from ..builders.run import show
from ..builders.tuning import at_best_level, tuned, within_limits
from ..flags.names import NamePart
from ..flags.numbers import numbers
from ..flags.options import Options, is_tuned


def run(options: Options) -> None:
    check_replaceable(options.output, "power")  # The harness would, but after the tuning.
    options = within_limits(options)
    problem = build_problem(options)
    assert problem.pa is not None
    if problem.dopplers:  # Tuning comes first, and takes about as many blocks.
        check_work(usual_blocks(problem.n), problem)
    settings = {
        "receiver": named_receiver(options.receiver),
        "channel": build_channel(options),
        "constellation": read_constellation(options.constellation),
        "frame": build_frame(options),
        **settings_of(options, "aclr_db", "evm", "oversampling", "information"),
        **settings_of(options, "blocks", "seed", "output", "device"),
        **settings_of(problem, "acf", "lag_weights", "dopplers", "occupancy"),
    }
    designers = dict(_transmitters(options, problem))
    show(measure_power(problem.afdm, designers, problem.pa, **settings), options)


def _transmitters(options: Options, problem: Problem) -> Iterator[tuple[str, nn.Module | None]]:
    frame = build_frame(options)
    for named in options.named:
        base = problem_for(named, options, problem)
        inner = named._replace(modulator=None)
        if named.modulator and frame and (reason := _unsuited(base, problem, frame)):
            warn_of_leaving_out(named.label, reason)  # The harness would, but after the tuning.
        elif named.chain in ((NamePart("clip"),), (NamePart("ace"),)):
            best = at_best_level(inner, options, base)
            yield best.label, build(best, options, base)
        elif is_tuned(named, options):
            for gain_db in numbers("sidelobe_gain_db", options.sidelobe_gain_db):
                # OFDM has no periodic sidelobes at rest, so no gain over them can be measured.
                at_rest = base.acf == "periodic" and not base.dopplers
                free = named.modulator == NamePart("ofdm") and at_rest and not gain_db
                found = tuned(inner, options, base, None if free else gain_db)
                label, designer = build_labelled(inner, options, found)
                label += f", sidelobes {-gain_db:+g} dB" if gain_db else ""
                yield label, PerturbedAFDM(designer, base.afdm)
        else:
            yield build_labelled(named, options, problem)


def _unsuited(rival: Problem, problem: Problem, frame: Frame) -> str | None:
    """Return why a rival's modulator has no fair form of the frame, if it has none."""
    suited = with_guard_band(rival.afdm, frame)
    return obstacle(rival.afdm, problem.afdm, frame) or (
        suited if isinstance(suited, str) else None
    )
