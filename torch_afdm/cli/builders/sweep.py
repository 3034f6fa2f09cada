"""What ``ber`` and ``cfar`` share."""

import os
from collections.abc import Callable

import torch.distributed as dist

import torch_afdm.arguments.check as check
from torch_afdm.evaluation import Sweep
from torch_afdm.evaluation.running.processes import ProcessGroup
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.io.constellations import read_constellation
from torch_afdm.parts.base import settings_of
from ..flags.groups import MAX_BLOCKS
from ..flags.numbers import numbers
from ..flags.options import Options
from .designers import build_designers
from .link import build_frame
from .problem import build_problem
from .run import show


def run_sweep(options: Options, harness: Callable[..., Sweep], **more: object) -> None:
    """Run a harness, together with the other processes if torchrun started several, and print."""
    problem = build_problem(options)
    if problem.dopplers:  # A larger --max-blocks may only mean that the errors decide.
        check_work(min(check.integer("max_blocks", options.max_blocks, 1), MAX_BLOCKS), problem)
    designers = build_designers(options, problem)
    common = {
        "constellation": read_constellation(options.constellation),
        "frame": build_frame(options),
        "pa": problem.pa,
        **settings_of(
            options, "oversampling", "target_errors", "max_blocks", "seed", "output", "device"
        ),
    }
    snr_db = None if more.get("ebno_db") else numbers("snr_db", options.snr_db)
    if shared := int(os.environ.get("WORLD_SIZE", "1")) > 1:
        _join_group()
    try:
        sweep = harness(problem.afdm, designers, snr_db, distributed=shared, **common, **more)
        if ProcessGroup(shared).leads:
            show(sweep, options)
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
