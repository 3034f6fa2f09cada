"""What ``ber`` and ``cfar`` share."""

from collections.abc import Callable

import torch_afdm.arguments.check as check
from torch_afdm.evaluation import Sweep
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.io.constellations import read_constellation
from torch_afdm.parts.base import settings_of
from ..flags.groups import MAX_BLOCKS
from ..flags.numbers import numbers
from ..flags.options import Options
from .designers import build_designers
from .link import build_frame
from .problem import build_problem


def sweep_by(options: Options, harness: Callable[..., Sweep], **more: object) -> Sweep:
    """Call a harness. ``distributed`` is no flag: it is set if torchrun started the command."""
    problem = build_problem(options)
    if problem.dopplers:  # A larger --max-blocks may only mean that the errors decide.
        check_work(min(check.integer("max_blocks", options.max_blocks, 1), MAX_BLOCKS), problem)
    designers = build_designers(options, problem)
    common = {
        "constellation": read_constellation(options.constellation),
        "frame": build_frame(options),
        "pa": problem.pa,
        **settings_of(options, "oversampling", "target_errors", "max_blocks", "seed"),
        **settings_of(options, "output", "device", "distributed"),
    }
    snr_db = None if more.get("ebno_db") else numbers("snr_db", options.snr_db)
    return harness(problem.afdm, designers, snr_db, **common, **more)
