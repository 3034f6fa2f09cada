"""Running a harness's command: once, or as a study; alone, or under torchrun."""

import contextlib
import os
from collections.abc import Callable, Iterator
from datetime import timedelta

import torch.distributed as dist

from torch_afdm.evaluation.results.base import Result, saved
from torch_afdm.evaluation.results.files import result_files, to_json
from torch_afdm.evaluation.results.outputs import SWEEPS, claimed_output
from torch_afdm.evaluation.running.processes import ProcessGroup
from ..flags.options import Options
from .studies import output_of, plan_of

# A process may wait for as long as another's run takes.
_PATIENCE = timedelta(days=7)


def run_harness(options: Options, measure: Callable[[Options], Result]) -> None:
    """Measure, save and print. A sweep saves itself, and shares itself between the processes."""
    if not options.varied and options.command not in SWEEPS:
        with claimed_output(options.output, options.command):
            _show(saved(measure(options), options.output), options)
        return
    plan = plan_of(options, measure) if options.varied else None
    with _processes() as shared:
        if plan is None:
            result = measure(options.with_defaults(distributed=shared))
        else:
            result = plan.run(output_of(options), shared)
        if ProcessGroup(shared).leads:
            _show(result, options)


def _show(result: Result, options: Options) -> None:
    if options.json:
        print(to_json(result.as_dict()))
    else:
        ending = result_files(options.output)[2].suffix
        print(f"{result}\n\nWrote {result.path}, and its .csv and {ending}")


@contextlib.contextmanager
def _processes() -> Iterator[bool]:
    """Join any others that torchrun started, and yield whether there are some."""
    if int(os.environ.get("WORLD_SIZE", "1")) <= 1:
        yield False
        return
    # Some releases of Gloo greet on standard output, which must hold our results alone.
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        dist.init_process_group("gloo", timeout=_PATIENCE)
    finally:
        os.dup2(kept, 1)
        os.close(kept)
    try:
        yield True
    finally:
        dist.destroy_process_group()
