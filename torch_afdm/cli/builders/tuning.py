"""An amplifier's limits, and the designers that are set for them."""

import functools
import logging
import warnings
from typing import Any

from jsonargparse import Namespace

import torch_afdm.check as check
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.power import usual_blocks
from torch_afdm.evaluation.running.levels import best_level
from torch_afdm.exact import settings_of
from torch_afdm.io.constellations import read_constellation
from torch_afdm.link.limits import Limits
from torch_afdm.predictors.tuning import tune_for_limits
from torch_afdm.waveform.frame import check_frame
from ..flags.names import Named
from .designers import build
from .link import build_frame


def settle_limits(args: Namespace) -> None:
    """Fill in the limits and the flags that they replace, before the problem is built."""
    if args.distortion_weight or args.leakage_weight or args.backoff_db is not None:
        raise ValueError("the limits set --distortion-weight, --leakage-weight and --backoff-db")
    args.backoff_db, args.oversampling = 0.0, 4 if args.oversampling == 1 else args.oversampling
    aclr_db = 45.0 if args.aclr_db is None else args.aclr_db
    args.aclr_db, args.evm = Limits.of(aclr_db, args.evm, read_constellation(args.constellation))


def tuned(named: Named, args: Namespace, problem: Problem, gain_db: float | None) -> Problem:
    """Return the best problem for a designer. A given bound stays, as does an angle with pilots."""
    logging.getLogger(__name__).info("tuning %s for the limits", named.label)
    settings = settings_of(problem, "acf lag_weights dopplers oversampling")
    if args.pilots or "theta_safe" in args.given:
        settings["theta_safe"] = problem.theta_safe
    if problem.engine.offsets:
        fixed = args.max_offset is not None or (named.perturbation and named.perturbation.setting)
        settings |= {"max_offset": problem.max_offset} if fixed else {"offsets": True}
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


def at_best_level(named: Named, args: Namespace, problem: Problem) -> Named:
    """Return clip or ace with the level that gives the most power."""

    def at(level_db: float) -> Named:
        [part], level = named.chain, f"{level_db:g}"
        label = named.label.replace(part.kind, f"{part.kind}:{level}")
        return named._replace(label=label, chain=(part._replace(setting=level),))

    def make(level_db: float) -> Any:
        return build(at(level_db), args, problem)

    blocks = usual_blocks(problem.n) if args.blocks is None else args.blocks
    sent = read_constellation(args.constellation), check_frame(build_frame(args), problem.n)
    run = problem.oversampling, check.integer("blocks", blocks, 1)
    limits = Limits(args.aclr_db, args.evm)
    return at(best_level(make, problem.afdm, problem.pa, limits, *sent, *run))  # type: ignore[arg-type]
