"""What ``ber`` and ``cfar`` share."""

import os
from collections.abc import Callable

import torch.distributed as dist
from jsonargparse import Namespace

import torch_afdm.check as check
from torch_afdm.evaluation import Sweep
from torch_afdm.evaluation.running.processes import ProcessGroup
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.exact import settings_of
from torch_afdm.io.constellations import read_constellation
from .designers import add_contest, build_designers
from .link import build_frame
from .numbers import numbers, verbatim
from .parser import Parser
from .problem import add_problem, build_problem
from .run import add_run, show

_MAX_BLOCKS = 50_000


def add_sweep(parser: Parser, snr_db: str, papr_weight: float) -> None:
    flag = parser.flag
    parser.topic("Sweep")
    flag("snr_db", [snr_db], "In dB: a list, 27:37, or start:step:stop.", "--snr", kind=verbatim)
    flag("target_errors", 1000, "A point ends when every designer has this many errors,")
    flag("max_blocks", _MAX_BLOCKS, "in enough blocks, or after this many blocks.")
    add_contest(parser, "conventional solver predictor")
    add_problem(parser, papr_weight)
    add_run(parser, f"results/{parser.command}-{{id}}")


def run_sweep(args: Namespace, harness: Callable[..., Sweep], **more: object) -> None:
    """Run a harness, together with the other processes if torchrun started several, and print."""
    problem = build_problem(args)
    if problem.dopplers:  # A larger --max-blocks may only mean that the errors decide.
        check_work(min(check.integer("max_blocks", args.max_blocks, 1), _MAX_BLOCKS), problem)
    designers = build_designers(args, problem)
    more |= settings_of(args, "oversampling target_errors max_blocks seed output device")
    more |= {"constellation": read_constellation(args.constellation), "frame": build_frame(args)}
    snr_db = None if more.get("ebno_db") else numbers("snr_db", args.snr_db)
    if shared := int(os.environ.get("WORLD_SIZE", "1")) > 1:
        _join_group()
    try:
        sweep = harness(problem.afdm, designers, snr_db, pa=problem.pa, distributed=shared, **more)
        if ProcessGroup(shared).leads:
            show(sweep, args)
    finally:
        if shared:
            dist.destroy_process_group()


def _join_group() -> None:
    """Some releases of Gloo greet on standard output, which must hold our results alone."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        dist.init_process_group("gloo")
    finally:
        os.dup2(kept, 1)
        os.close(kept)
