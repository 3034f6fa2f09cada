"""The flags of an amplifier's limits, and the designers that are set for them."""

import functools
import logging
import math
from typing import Any

import torch
from jsonargparse import Namespace
from torch import nn

from torch_afdm.cli.designers import build_designers
from torch_afdm.cli.flags import Parser
from torch_afdm.cli.links import build_frame
from torch_afdm.design.problem import Problem
from torch_afdm.link.limits import Limits, least_backoff
from torch_afdm.predictors.tuning import tune_for_limits
from torch_afdm.seeds import stream
from torch_afdm.waveform.clipping import ClipAndFilter
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import check_frame

# 3GPP's limits on the EVM, by the bits per symbol (TS 38.104, section 6.5.2).
_EVM = {1: 0.175, 2: 0.175, 3: 0.175, 4: 0.125, 6: 0.08, 8: 0.035}


def add_limits(parser: Parser) -> None:
    """Add the flags of the limits."""
    parser.topic("Limits")
    parser.flag("aclr_db", float | None, None, "Least ACLR in dB; 45 if unset.")
    parser.flag("evm", float | None, None, "Largest RMS EVM, as 0.175; 3GPP's if unset.")


def read_limits(args: Namespace, constellation: Constellation) -> Limits:
    """Return the limits, and set the flags that they replace, before the problem is built."""
    if args.distortion_weight or args.leakage_weight or args.backoff_db is not None:
        raise ValueError("the limits set the weights and --backoff-db, so leave those out")
    args.backoff_db, args.oversampling = 0.0, 4 if args.oversampling == 1 else args.oversampling
    evm = _EVM.get(constellation.bits_per_symbol) if args.evm is None else args.evm
    if evm is None:
        raise ValueError(f"there is no usual limit for {constellation.name}: give --evm")
    return Limits(45.0 if args.aclr_db is None else args.aclr_db, evm).checked()


def tuned(
    name: str,
    args: Namespace,
    problem: Problem,
    constellation: Constellation,
    limits: Limits,
    gain_db: float | None,
) -> Problem:
    """Return the best problem for a designer. A bound that was given, or pilots, fix the bound."""

    def designer(candidate: Problem) -> Any:
        return build_designers(args, candidate, [name], [])[name]

    logging.getLogger(__name__).info("tuning the %s for the limits", name)
    settings = {k: getattr(problem, k) for k in ("acf", "lag_weights", "dopplers", "oversampling")}
    if args.pilots or args.theta_safe != math.pi / 8:
        settings["theta_safe"] = problem.theta_safe
    return tune_for_limits(
        problem.afdm,
        problem.pa,  # type: ignore[arg-type]
        *limits,
        gain_db,
        constellation=constellation,
        frame=build_frame(args),
        designer=designer,
        **settings,
    )


@torch.no_grad()
def best_clipping(
    args: Namespace, problem: Problem, constellation: Constellation, limits: Limits
) -> nn.Module:
    """Return clipping at the level that gives the most power, on blocks of its own."""
    afdm, frame = problem.afdm, check_frame(build_frame(args), problem.n)
    x = constellation.sample(
        max(32, 2**16 // afdm.n), frame.count, generator=stream("clipping level")
    )
    x, inside = frame.fill(x), limits._replace(evm=0.98 * limits.evm)

    @functools.cache
    def power_db(level_db: float) -> float:
        sent = ClipAndFilter(afdm, level_db)(x)
        found = least_backoff(problem.pa, sent, afdm(x), problem.oversampling, inside)  # type: ignore[arg-type]
        return float(found[1].power_db[0]) if found else -math.inf

    level_db = 6.0
    for step in (2.0, 2.0, 1.0, 0.5, 0.25, 0.125, 0.0625):
        level_db = max((level_db + step, level_db, level_db - step), key=power_db)
    return ClipAndFilter(afdm, level_db)
