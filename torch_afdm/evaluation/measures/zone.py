"""The sidelobe level in a zone of lags and Doppler shifts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_afdm.design.problem import Problem
from torch_afdm.numerics.devices import cast
from torch_afdm.numerics.series import Band
from torch_afdm.sensing.maps import ambiguity
from torch_afdm.waveform.metrics import decibels, sidelobes
from torch_afdm.waveform.spectral import power

_TOLERANCE = 1e-8


def zone_lobes(s: Tensor, acf: str, dopplers: Sequence[float] | None) -> Tensor:
    """Return the power of lags 1 to n - 1 over the main lobe's, averaged over any shifts."""
    if not dopplers:
        return sidelobes(s, acf)
    lobes = (power(ambiguity(s, [shift], acf))[..., 0, 1:] for shift in dopplers)
    return sum(lobes, next(lobes)) / len(dopplers)


def train_lobes(trains: Tensor, problem: Problem) -> Tensor:
    """Return the same for trains ``[..., blocks, n]``, averaged over the problem's whole band."""
    given, (blocks, n) = problem.dopplers or (0.0,), trains.shape[-2:]
    duration = blocks * (1 + (problem.prefix or 0) / n)
    shifts, weights = Band(min(given), max(given)).quadrature(duration, _TOLERANCE)
    lobes = power(ambiguity(trains, shifts.tolist(), prefix=problem.prefix))[..., 1:]
    return cast(torch.from_numpy(weights), lobes) @ lobes


def shortfalls(problem: Problem, last_lag: int, shift: float) -> list[str]:
    """Return in words what a problem's zone lacks of these lags, and of these shifts of both signs.

    A block at rest has no zone of shifts to leave.
    """
    if not any(term.name == "sidelobes" for _, term in problem.engine.terms()):
        return []
    gaps, shifts = [], problem.dopplers or (0.0,)
    if problem.lag_weights is not None and not problem.lag_weights[:last_lag].all():
        gaps.append(f"lags 1 to {last_lag}")
    zoned = problem.dopplers or problem.engine.train_blocks
    if zoned and min(-min(shifts), max(shifts)) < shift * (1 - 1e-6):
        gaps.append(f"shifts within {shift:.3g}")
    return gaps


def zone_db(lobes: Tensor, lag_weights: Tensor | None) -> float:
    """Return the weighted mean of such powers ``[n - 1]``, in dB."""
    weights = lobes.new_ones(len(lobes)) if lag_weights is None else lag_weights.to(lobes)
    return float(decibels(lobes @ weights / weights.sum()))
