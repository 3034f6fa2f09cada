"""The flags of an amplifier's limits, and the designers that are set for them."""

import functools
import logging
import math
import warnings

import torch
from jsonargparse import Namespace

from torch_afdm.design.problem import Problem
from torch_afdm.exact import settings_of
from torch_afdm.io.constellations import read_constellation
from torch_afdm.link.limits import Blocks, Limits, least_backoff
from torch_afdm.predictors.tuning import tune_for_limits
from torch_afdm.seeds import stream
from torch_afdm.warning import warn
from torch_afdm.waveform.clipping import ClipAndFilter
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import check_frame
from .designers import build
from .link import build_frame
from .names import Named
from .parser import Parser

# 3GPP's limits on the EVM (TS 38.104, section 6.5.2), and by the bits per symbol, whose limit a
# constellation borrows if it has none.
_EVM = {"qpsk": 0.175, "16qam": 0.125, "64qam": 0.08, "256qam": 0.035}
_NEAREST = {1: "qpsk", 2: "qpsk", 3: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}


def add_limits(parser: Parser) -> None:
    parser.topic("Limits")
    parser.flag("aclr_db", float, "Least ACLR in dB; 45 if unset.")
    parser.flag("evm", float, "Largest RMS EVM, as 0.175; if unset, 3GPP's for QPSK or square QAM.")


def settle_limits(args: Namespace) -> None:
    """Fill in the limits and the flags that they replace, before the problem is built."""
    if args.distortion_weight or args.leakage_weight or args.backoff_db is not None:
        raise ValueError("the limits set --distortion-weight, --leakage-weight and --backoff-db")
    args.backoff_db, args.oversampling = 0.0, 4 if args.oversampling == 1 else args.oversampling
    evm = _usual_evm(read_constellation(args.constellation)) if args.evm is None else args.evm
    args.aclr_db, args.evm = Limits(45.0 if args.aclr_db is None else args.aclr_db, evm).checked()


def _usual_evm(constellation: Constellation) -> float:
    if (name := _NEAREST.get(constellation.bits_per_symbol)) is None:
        raise ValueError(f"there is no usual limit for {constellation.name}: give --evm")
    if abs(constellation.safe_angle - Constellation(name).safe_angle) > 1e-6:
        warn(
            f"3GPP's table of EVM limits has no {constellation.name}, so it gets that of {name}, "
            f"{_EVM[name]:.1%}, which may not suit it: give --evm"
        )
    return _EVM[name]


def tuned(named: Named, args: Namespace, problem: Problem, gain_db: float | None) -> Problem:
    """Return the best problem for a designer. A bound that was given, or pilots, fix the bound."""
    logging.getLogger(__name__).info("tuning %s for the limits", named.label)
    settings = settings_of(problem, "acf lag_weights dopplers oversampling")
    if args.pilots or "theta_safe" in args.given:
        settings["theta_safe"] = problem.theta_safe
    settings |= {
        "constellation": read_constellation(args.constellation),
        "frame": build_frame(args),
    }
    settings |= {"pa": problem.pa, "designer": functools.partial(build, named, args)}
    settings |= {"aclr_db": args.aclr_db, "evm": args.evm, "sidelobe_gain_db": gain_db}
    with warnings.catch_warnings():
        # It would be said of each problem that is tried. The one that is found gets its own.
        warnings.filterwarnings("ignore", ".* was trained for other problems")
        return tune_for_limits(problem.afdm, **settings)


@torch.no_grad()
def best_clipping(args: Namespace, problem: Problem) -> ClipAndFilter:
    """Return clipping at the level that gives the most power, on blocks of its own."""
    afdm, frame = problem.afdm, check_frame(build_frame(args), problem.n)
    shape, generator = (max(32, 2**16 // afdm.n), frame.count), stream("clipping level")
    x = frame.fill(read_constellation(args.constellation).sample(*shape, generator=generator))
    inside = Limits(args.aclr_db, 0.98 * args.evm)

    @functools.cache
    def power_db(level_db: float) -> float:
        sent = Blocks(ClipAndFilter(afdm, level_db)(x), x, afdm, frame)
        found = least_backoff(problem.pa, sent, problem.oversampling, inside)  # type: ignore[arg-type]
        return float(found[1].power_db[0]) if found else -math.inf

    level_db = 6.0
    for step in (2.0, 2.0, 1.0, 0.5, 0.25, 0.125, 0.0625):
        level_db = max((level_db + step, level_db, level_db - step), key=power_db)
    return ClipAndFilter(afdm, level_db)
