"""``torch-afdm compare``."""

import contextlib
import logging
from collections.abc import Iterator

import torch
from jsonargparse import Namespace

from torch_afdm.design.problem import Problem
from torch_afdm.evaluation import Scene, Scores, compare, measure_ber, measure_cfar
from torch_afdm.evaluation.measures.timing import ITERATIONS, STEPS, AtDepth, trace
from torch_afdm.evaluation.results.base import saved
from torch_afdm.evaluation.results.files import Row, claimed_output
from torch_afdm.evaluation.running.blocks import random_blocks
from torch_afdm.evaluation.running.transmitters import Designers
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.exact import settings_of
from torch_afdm.io.constellations import read_constellation
from torch_afdm.warning import warn
from torch_afdm.waveform.frame import check_frame
from ..builders.designers import build, build_designers
from ..builders.link import build_frame, build_receiving
from ..builders.problem import build_problem
from ..builders.run import open_symbols, recorded, show
from ..flags.names import LEARNED, Named, uses


def run(args: Namespace) -> None:
    with claimed_output(args.output, "compare"):
        show(saved(_compare(args), args.output), args)


def _compare(args: Namespace) -> Scores:
    if source := open_symbols(args.symbols, args) if args.symbols else None:
        logging.getLogger(__name__).info("read %s", source)
        args.blocks = source.blocks
    problem, constellation = build_problem(args, source), read_constellation(args.constellation)
    check_work(args.blocks, problem)
    designers, frame = build_designers(args, problem), build_frame(args)
    single = [named for named in args.named if len(named.chain) == 1 and named.label in designers]
    solver = next((named.label for named in single if named.chain[0].kind == "solver"), None)
    x = source.read() if source else None
    draws = settings_of(args, "seed device")
    draws |= {"constellation": constellation, "frame": frame}
    scores = compare(problem, designers, blocks=args.blocks, reference=solver, symbols=x, **draws)
    own = {name: scores.settings[name] for name in ("reference", "frame")}
    scores.settings = recorded(args) | own | {"threads": torch.get_num_threads()}
    drawn = random_blocks(constellation, check_frame(frame, args.n), args.blocks, args.seed)
    x = (next(drawn) if x is None else x).to(args.device)
    scores.tradeoff = trace(problem, list(_depths(args, problem, single)), x)
    scores.rates = _rates(args, problem, designers, draws)
    return scores


def _depths(args: Namespace, problem: Problem, single: list[Named]) -> Iterator[AtDepth]:
    """Yield each predictor at several depths, and beside them the solver."""
    if args.no_curves or not uses(args, *LEARNED, unset=True):
        return
    for named in single:
        [part] = named.chain
        if part.setting or named.modulator or part.kind not in (*LEARNED, "solver"):
            continue
        with contextlib.suppress(ValueError):  # A checkpoint for one depth has no curve.
            for depth in STEPS if part.kind in LEARNED else ITERATIONS:
                deeper = named._replace(chain=(part._replace(setting=str(depth)),))
                yield named.label, depth, build(deeper, args, problem)  # type: ignore[misc]


def _rates(args: Namespace, problem: Problem, designers: Designers, draws: dict) -> dict[str, Row]:
    common = draws | settings_of(problem, "afdm pa oversampling")
    common |= {"max_blocks": args.blocks, "distributed": False, "designers": designers}
    points, rates = [], {name: Row() for name in designers}
    if args.symbols and (args.ber, args.pd) != (None, None):
        warn(f"BER and Pd are of random {args.constellation}, not yours")
    if args.ber is not None:
        points += measure_ber(snr_db=[args.ber], **build_receiving(args), **common).points
    if args.pd is not None:
        points += measure_cfar(snr_db=[args.pd], scene=Scene(acf=problem.acf), **common).points
    for p in (point for point in points if point.measure in ("ber", "pd")):
        key = f"{p.measure}_{p.receiver}" if p.receiver else p.measure
        rates[p.designer] |= {key: p.rate, f"{key}_low": p.low, f"{key}_high": p.high}
    keys = dict.fromkeys(key for row in rates.values() for key in row)
    return {name: keys | row for name, row in rates.items()}  # A harness may leave a rival out.
