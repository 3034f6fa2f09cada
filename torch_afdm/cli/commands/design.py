"""``torch-afdm design``."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import torch

from torch_afdm.io.designs import ARRAYS
from torch_afdm.io.recordings import SIGMF, check_partner, recording_files
from torch_afdm.predictors.checkpoint import read_coverage
from torch_afdm.storage.atomic import claimed
from ..designing import Job
from ..flags.names import LEARNED
from ..flags.options import Options, method_of

_USUAL = {"n": 64, "theta_safe": math.pi / 8}


@torch.no_grad()
def run(options: Options) -> None:
    if options.output is None:
        raise ValueError("the output is missing: give -o OUT.npz")
    output = Path(options.output)
    if output.suffix.lower() not in (*ARRAYS, *SIGMF):
        raise ValueError(f"--output {output} must end in {', '.join((*ARRAYS, *SIGMF))}")
    recording = output.suffix.lower() in SIGMF
    files = recording_files(output) if recording else [output]
    if Path(options.input).resolve() in [path.resolve() for path in files]:
        raise ValueError(f"--output {output} would replace the input")
    options = _following_checkpoint(options).with_defaults(method=method_of(options))
    with claimed(*files):
        if recording:
            check_partner(output)
        job = Job(options, recording)
        job.write(output)
    print(f"{job.report()}\nWrote {output}")


def _following_checkpoint(options: Options) -> Options:
    """A checkpoint for a single n or bound makes that the default."""
    paths = [
        part.source or options.checkpoint for part in options.named[0].chain if part.kind in LEARNED
    ]
    paths = [path for path in paths if path]
    if not paths:
        return options
    coverage = read_coverage(paths[0])
    for name in ("n", coverage.bound):
        low, high = coverage.span(name)
        if name not in options.given and _USUAL.get(name) != low == high:
            # As a given one, such a bound is not searched within limits.
            options = replace(options.with_defaults(**{name: low}), given=options.given | {name})
            logging.getLogger(__name__).info("took %s = %g from the checkpoint", name, low)
    return options
