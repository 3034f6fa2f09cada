"""The limit on a run's work."""

import torch_afdm.arguments.check as check
from torch_afdm.design.problem import Problem

# Samples per designer, counted at 4x or more and for each shift. That is hours of work on a CPU.
MAX_SAMPLES = 2**35


def check_work(blocks: int, problem: Problem) -> None:
    """Refuse a run that would take days."""
    samples = problem.n * max(problem.oversampling, 4)
    shifts = len(problem.dopplers or [0])
    if check.integer("blocks", blocks, 1, 10**8) * samples * shifts > MAX_SAMPLES:
        each = f", at {shifts:,} Doppler shifts each," if shifts > 1 else ""
        advice = ". Two shifts for each subcarrier spacing are enough" if shifts > 1 else ""
        most = MAX_SAMPLES // samples // shifts
        raise ValueError(
            f"{blocks:,} blocks of {samples:,} samples{each} are too much work: the limit is "
            f"{MAX_SAMPLES:,} samples, which is {most:,} such blocks{advice}"
        )
