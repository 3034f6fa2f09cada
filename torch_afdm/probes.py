"""Knowing a stage by what it does: a few numbers that stand for its answer to a fixed input."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torch_afdm.seeds import stream

Probe = list[float]
_PROJECTIONS = 4


def probe(answer: Callable[[torch.Generator], Tensor]) -> Probe | None:
    """Return random projections of an answer, or None if it differs from one call to the next.

    Unlike a digest, they survive a change of rounding. ``answer`` gets a generator for its input.
    """
    first, second = _project(answer), _project(answer)
    return first if agree(first, second) else None


def agree(one: Probe, other: Probe, tolerance: float = 1e-5) -> bool:
    """Tell whether two answers differ by no more than rounding, relative to their size."""
    return len(one) == len(other) and math.dist(one, other) <= tolerance * math.hypot(*one)


def _project(answer: Callable[[torch.Generator], Tensor]) -> Probe:
    with torch.no_grad(), torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        values = answer(stream("probe")).cpu().to(torch.complex128).flatten()
    values = torch.view_as_real(values.resolve_conj()).flatten().nan_to_num(0, 0, 0)
    generator = stream("projections")
    sums = (
        values @ torch.randn(len(values), dtype=torch.float64, generator=generator)
        for _ in range(_PROJECTIONS)
    )
    return [float(f"{total:.7g}") for total in sums]
