"""An amplifier's limits, and the designers that are set for them."""

import functools
import logging
import warnings
from collections.abc import Callable

import numpy as np
from torch import nn

import torch_afdm.arguments.check as check
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.power import rough_blocks, usual_blocks
from torch_afdm.evaluation.results.powers import PowerScores
from torch_afdm.evaluation.running.levels import best_level
from torch_afdm.evaluation.running.transmitters import is_transmitter
from torch_afdm.io.constellations import read_constellation
from torch_afdm.parts.base import settings_of
from torch_afdm.predictors.tuning import tune_for_limits
from torch_afdm.sending.limits import Limits
from torch_afdm.waveform.frame import check_frame
from ..flags.names import Named
from ..flags.options import Options, designed_occupancy
from .designers import build
from .link import build_code, build_frame

# These lose more SNR as their setting rises, so the best is that with the highest net gain.
_CHOICES = {"slm": (4, 16, 64, 256), "pts": (2, 3, 4, 5), "mu-law": (1, 2, 4, 8, 16, 32, 64, 255)}
TUNED_RIVALS = ("clip", "ace", "tr", *_CHOICES)


def within_limits(options: Options) -> Options:
    """Return the options with the defaults that limits bring."""
    if options.distortion_weight or options.leakage_weight or options.backoff_db is not None:
        raise ValueError("the limits set --distortion-weight, --leakage-weight and --backoff-db")
    aclr_db = 45.0 if options.aclr_db is None else options.aclr_db
    limits = Limits.of(aclr_db, options.evm, read_constellation(options.constellation))
    oversampling = 4 if options.oversampling == 1 else options.oversampling
    return options.with_defaults(
        backoff_db=0.0, oversampling=oversampling, aclr_db=limits.aclr_db, evm=limits.evm
    )


def limits_of(options: Options) -> Limits:
    """Return the limits of options that :func:`within_limits` has completed."""
    return Limits(options.aclr_db, options.evm, designed_occupancy(options))


def tuned(named: Named, options: Options, problem: Problem, gain_db: float | None) -> Problem:
    """Return the best problem for a designer. A given bound stays, as does an angle with pilots."""
    logging.getLogger(__name__).info("tuning %s for the limits", named.label)
    assert problem.pa is not None
    settings = settings_of(
        problem, "acf", "lag_weights", "dopplers", "oversampling", "occupancy", "reserved"
    )
    if options.pilots or "theta_safe" in options.given:
        settings["theta_safe"] = problem.theta_safe
    if options.max_offset is not None or (named.perturbation and named.perturbation.setting):
        settings["max_offset"] = problem.max_offset
    with warnings.catch_warnings():
        # It would be said of each problem that is tried. The one that is found gets its own.
        warnings.filterwarnings("ignore", ".* was trained for other problems")
        return tune_for_limits(
            problem.afdm,
            problem.pa,
            options.aclr_db,
            options.evm,
            gain_db,
            constellation=read_constellation(options.constellation),
            frame=build_frame(options),
            designer=functools.partial(build, named, options),  # type: ignore[arg-type]
            offsets=bool(problem.max_offset),
            **settings,
        )


def at_best_setting(
    named: Named, options: Options, problem: Problem, measure: Callable[..., PowerScores]
) -> Named:
    """Return a rival with its best setting. ``measure`` is the harness, but for its designers."""
    [part] = named.chain
    logging.getLogger(__name__).info("tuning %s for the limits", named.label)
    if part.kind not in _CHOICES:
        return _at_best_level(named, options, problem)
    values = [v for v in _CHOICES[part.kind] if part.kind != "pts" or v <= problem.n]
    choices = {one.text: one for one in (_at(named, value) for value in values)}
    rivals = {label: _transmitter(one, options, problem) for label, one in choices.items()}
    blocks = rough_blocks(problem.n, build_code(options), options.bler, options.blocks)
    with warnings.catch_warnings(action="ignore"):  # The one that is chosen gets its own.
        scores = measure(rivals, blocks=blocks, seed=options.seed + 1, progress=False)
    gains = {label: np.nan_to_num(s.net_gain_db, nan=-np.inf) for label, s in scores.items()}
    return choices[max(gains, key=gains.__getitem__)]


def _at(named: Named, setting: float) -> Named:
    [part], number = named.chain, f"{setting:g}"
    text = named.text.replace(part.kind, f"{part.kind}:{number}", 1)
    label = named.label if named.has_own_label else text
    return named._replace(label=label, text=text, chain=(part._replace(setting=number),))


def _transmitter(named: Named, options: Options, problem: Problem) -> nn.Module:
    part = build(named, options, problem)
    return part if part and is_transmitter(part) else PerturbedAFDM(part, problem.afdm)


def _at_best_level(named: Named, options: Options, problem: Problem) -> Named:
    """Return a rival that clips, with the level that gives the most power."""
    assert problem.pa is not None
    blocks = usual_blocks(problem.n) if options.blocks is None else options.blocks
    level_db = best_level(
        lambda level_db: _transmitter(_at(named, level_db), options, problem),
        problem.afdm,
        problem.pa,
        limits_of(options),
        read_constellation(options.constellation),
        check_frame(build_frame(options), problem.n),
        problem.oversampling,
        check.integer("blocks", blocks, 1),
    )
    return _at(named, level_db)
