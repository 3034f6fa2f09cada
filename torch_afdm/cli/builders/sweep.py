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
from ..flags.groups import MAX_BLOCKS
from ..flags.numbers import numbers
from .designers import build_designers
from .link import build_frame
from .problem import build_problem
from .run import show


def run_sweep(args: Namespace, harness: Callable[..., Sweep], **more: object) -> None:
    """Run a harness, together with the other processes if torchrun started several, and print."""
    problem = build_problem(args)
    if problem.dopplers:  # A larger --max-blocks may only mean that the errors decide.
        check_work(min(check.integer("max_blocks", args.max_blocks, 1), MAX_BLOCKS), problem)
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
