"""``torch-afdm design``."""

import logging
import math
from pathlib import Path

import torch
from jsonargparse import Namespace

from torch_afdm.atomic import claimed
from torch_afdm.io.designs import ARRAYS
from torch_afdm.io.recordings import SIGMF, recording_files
from torch_afdm.predictors.checkpoint import read_coverage
from ..designing import Job
from ..flags.names import LEARNED, method_of

_USUAL = {"n": 64, "theta_safe": math.pi / 8}


@torch.no_grad()
def run(args: Namespace) -> None:
    if args.output is None:
        raise ValueError("the output is missing: give -o OUT.npz")
    output = Path(args.output)
    if output.suffix.lower() not in (*ARRAYS, *SIGMF):
        raise ValueError(f"--output {output} must end in {', '.join((*ARRAYS, *SIGMF))}")
    recording = output.suffix.lower() in SIGMF
    files = recording_files(output) if recording else [output]
    if Path(args.input).resolve() in [path.resolve() for path in files]:
        raise ValueError(f"--output {output} would replace the input")
    _follow_checkpoint(args)
    args.method = method_of(args)
    with claimed(*files):
        job = Job(args, recording)
        job.write(output)
    print(f"{job.report()}\nWrote {output}")


def _follow_checkpoint(args: Namespace) -> None:
    """A checkpoint for a single n or bound makes that the default."""
    paths = [part.source or args.checkpoint for part in args.named[0].chain if part.kind in LEARNED]
    if not any(paths):
        return
    coverage = read_coverage(next(filter(None, paths)))
    for name in ("n", coverage.bound):
        low, high = coverage.span(name)
        if name not in args.given and _USUAL.get(name) != low == high:
            args[name], args.given = low, [*args.given, name]
            logging.getLogger(__name__).info("took %s = %g from the checkpoint", name, low)
