"""``torch-afdm compare``."""

import contextlib
import logging
from collections.abc import Iterator

import torch

from torch_afdm.arguments.warning import warn
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation import Scene, Scores, compare, measure_ber, measure_cfar
from torch_afdm.evaluation.measures.timing import ITERATIONS, STEPS, AtDepth, trace
from torch_afdm.evaluation.results.files import Row
from torch_afdm.evaluation.running.blocks import random_blocks
from torch_afdm.evaluation.running.transmitters import Designers
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.io.constellations import read_constellation
from torch_afdm.parts.base import settings_of
from torch_afdm.sending.trains import whole_trains
from torch_afdm.waveform.frame import check_frame
from ..builders.designers import build, build_designers
from ..builders.harness import run_harness
from ..builders.link import build_estimator, build_frame, build_receiving
from ..builders.problem import build_problem
from ..builders.radar import as_train
from ..builders.run import open_symbols, recorded
from ..flags.names import LEARNED, Named
from ..flags.options import Options, uses


def run(options: Options) -> None:
    run_harness(options, _compare)


def _compare(options: Options) -> Scores:
    source = open_symbols(options.symbols, options) if options.symbols else None
    if source:
        logging.getLogger(__name__).info("read %s", source)
    blocks = source.blocks if source else options.blocks
    problem = build_problem(options, source)
    constellation = read_constellation(options.constellation)
    check_work(blocks, problem)
    designers = build_designers(options, problem)
    frame = build_frame(options)
    single = [one for one in options.named if len(one.chain) == 1 and one.label in designers]
    solver = next((named.label for named in single if named.chain[0].kind == "solver"), None)
    x = source.read() if source else None
    draws = {
        "constellation": constellation,
        "frame": frame,
        **settings_of(options, "seed", "device"),
    }
    scored = problem if options.train_blocks == 1 else as_train(options, problem)
    if problem.reserved is not None and options.max_offset is None:
        # Each name's own budget holds, as beside rotations.
        scored = scored.replace(max_offset=1.0)
    scores = compare(
        scored,
        designers,
        blocks=blocks,
        reference=solver,
        symbols=x,
        estimator=build_estimator(options),
        **draws,
    )
    scores.settings = {
        **recorded(options, source),
        "blocks": scores.settings["blocks"],
        "reference": scores.settings["reference"],
        "frame": scores.settings["frame"],
        "threads": torch.get_num_threads(),
    }
    if x is None:
        layout = check_frame(frame, options.n)
        x = next(random_blocks(constellation, layout, blocks, options.seed, scored.train_blocks))
    scores.tradeoff = trace(scored, list(_depths(options, problem, single)), x.to(options.device))
    scores.rates = _rates(
        options, scored, designers, draws, whole_trains(blocks, scored.train_blocks)
    )
    return scores


def _depths(options: Options, problem: Problem, single: list[Named]) -> Iterator[AtDepth]:
    """Yield each predictor at several depths, and beside them the solver."""
    if options.no_curves or not uses(options, *LEARNED, unset=True):
        return
    for named in single:
        [part] = named.chain
        if part.setting or named.modulator or part.kind not in (*LEARNED, "solver"):
            continue
        curve = []
        for depth in STEPS if part.kind in LEARNED else ITERATIONS:
            deeper = named._replace(chain=(part._replace(setting=str(depth)),))
            with contextlib.suppress(ValueError):  # A checkpoint may lack some depths.
                curve.append((named.label, depth, build(deeper, options, problem)))
        if len(curve) > 1:
            yield from curve  # type: ignore[misc]


def _rates(
    options: Options, problem: Problem, designers: Designers, draws: dict, blocks: int
) -> dict[str, Row]:
    common = {
        "designers": designers,
        "distributed": False,
        **draws,
        **settings_of(problem, "afdm", "pa", "oversampling"),
    }
    points, rates = [], {name: Row() for name in designers}
    if options.symbols and (options.ber, options.pd) != (None, None):
        warn(f"BER and Pd are of random {options.constellation}, not yours")
    if options.ber is not None:
        points += measure_ber(
            snr_db=[options.ber], max_blocks=blocks, **build_receiving(options), **common
        ).points
    if options.pd is not None:
        scene = Scene(acf=problem.acf, blocks=options.train_blocks)
        trials = blocks // scene.blocks
        points += measure_cfar(snr_db=[options.pd], scene=scene, max_blocks=trials, **common).points
    for p in (point for point in points if point.measure in ("ber", "pd")):
        key = f"{p.measure}_{p.receiver}" if p.receiver else p.measure
        rates[p.designer] |= {key: p.rate, f"{key}_low": p.low, f"{key}_high": p.high}
    keys = dict.fromkeys(key for row in rates.values() for key in row)
    return {name: keys | row for name, row in rates.items()}  # A harness may leave a rival out.
