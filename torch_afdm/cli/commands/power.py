"""``torch-afdm power``."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from torch import nn

from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation import PowerScores, measure_power
from torch_afdm.evaluation.power import coded_blocks, usual_blocks
from torch_afdm.evaluation.running.transmitters import warn_of_leaving_out
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.io.constellations import read_constellation
from torch_afdm.link.receivers.names import named_receiver
from torch_afdm.parts.base import settings_of
from ..builders.designers import at_full_rate, build, build_labelled, problem_for
from ..builders.harness import run_harness
from ..builders.link import build_channel, build_code, build_frame, fair_form_of
from ..builders.problem import build_problem
from ..builders.tuning import TUNED_RIVALS, at_best_setting, tuned, within_limits
from ..flags.names import Named, NamePart
from ..flags.numbers import numbers
from ..flags.options import Options, fills_reserved, is_tuned


class _Row(NamedTuple):
    label: str
    transmitter: nn.Module | None
    chosen: Mapping[str, str] = {}  # a rival with its best setting, by the name that was asked for


def run(options: Options) -> None:
    run_harness(options, _measure)


def _measure(options: Options) -> PowerScores:
    options = within_limits(options)
    problem = build_problem(options)
    assert problem.pa is not None
    if problem.dopplers:  # Tuning comes first, and takes about as many blocks.
        check_work(usual_blocks(problem.n), problem)
    if code := build_code(options):  # Too few blocks, or too many, are refused before the tuning.
        coded_blocks(problem.n, code, options.bler, options.blocks)
    settings = {
        "receiver": named_receiver(options.receiver),
        "channel": build_channel(options),
        "constellation": read_constellation(options.constellation),
        "code": code,
        "frame": build_frame(options),
        **settings_of(options, "aclr_db", "evm", "oversampling", "information", "bler"),
        **settings_of(options, "blocks", "seed", "device"),
        **settings_of(problem, "acf", "lag_weights", "dopplers", "occupancy"),
    }
    measure = functools.partial(measure_power, problem.afdm, pa=problem.pa, **settings)
    rows = [row for named in options.named for row in _rows(named, options, problem, measure)]
    scores = measure(designers={row.label: row.transmitter for row in rows})
    if chosen := {name: best for row in rows for name, best in row.chosen.items()}:
        scores.settings["chosen"] = chosen
    return scores


def _rows(
    named: Named, options: Options, problem: Problem, measure: Callable[..., PowerScores]
) -> Iterator[_Row]:
    """Yield the rows that one name stands for."""
    if not fills_reserved(named, options):
        options, problem = at_full_rate(options, problem)
    base = problem_for(named, options, problem)
    inner, first = named._replace(modulator=None), named.chain[0]
    if named.modulator and isinstance(reason := fair_form_of(options, base.afdm), str):
        warn_of_leaving_out(named.label, reason)  # The harness would, but after the tuning.
    elif named.chain == (NamePart(first.kind),) and first.kind in TUNED_RIVALS:
        best = at_best_setting(inner, options, base, measure)
        transmitter = build(best._replace(modulator=named.modulator), options, problem)
        yield _Row(best.label, transmitter, {named.label: best.text})
    elif is_tuned(named, options):
        for gain_db in numbers("sidelobe_gain_db", options.sidelobe_gain_db):
            # OFDM has no periodic sidelobes at rest, so no gain over them can be measured.
            at_rest = base.acf == "periodic" and not base.dopplers
            free = named.modulator == NamePart("ofdm") and at_rest and not gain_db
            found = tuned(inner, options, base, None if free else gain_db)
            label, designer = build_labelled(inner, options, found)
            label += f", sidelobes {-gain_db:+g} dB" if gain_db else ""
            yield _Row(label, PerturbedAFDM(designer, base.afdm))
    else:
        yield _Row(*build_labelled(named, options, problem))
