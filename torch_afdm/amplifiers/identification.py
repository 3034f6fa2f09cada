"""Fitting a memory polynomial to captures that differ in their timing and their carrier."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_afdm.waveform.spectral import phasor
from .capture import aligned, bulk_delay, carrier_phase, drifting_delay
from .regression import predict, regress

# A smaller fraction of a sample is the amplifier's own, and stays in the model as its latency.
_OWN_DELAY = 0.25
# A drift is believed if it explains this share of the error. The phase's fit alone explains less.
_DRIFT_SHARE = 0.1
# Model and phase are fitted in turn. In a sweep of the power, each takes up some of the other.
_REFINEMENTS = 10
# In shorter records, the phase would fit their noise.
_SHORTEST = 128


class Fit(NamedTuple):
    """A model, and what was removed from the captures before it fitted."""

    coefficients: Tensor  # [order, taps]
    unexplained: float  # share of the output's power
    lag: float  # in samples
    delay: float  # the part of the lag that is not in the model
    drift: float = 0.0  # in turns, from the least phase to the largest


def identify(u: Tensor, wanted: Tensor, order: int, taps: int) -> Fit:
    """Fit captures ``[records, samples]``, of which the input has amplitudes up to 1."""
    _check_enough(u, order, taps)
    steady = best = _aligned_fit(u, wanted, order, taps)
    if u.shape[-1] < _SHORTEST:
        return steady
    # The model shows the drift best, unless the drift has left nothing of the model.
    lost = steady.unexplained > 0.5
    for refinement in range(_REFINEMENTS):
        if lost and not refinement:
            phase = carrier_phase(u, wanted, drifting_delay(u, wanted))
        else:
            phase = carrier_phase(predict(u, u.abs(), best.coefficients), wanted, best.delay)
        if phase.square().mean() < max(0.01 * steady.unexplained, 1e-12):
            break
        drift = float(phase.max() - phase.min()) / (2 * math.pi)
        found = _aligned_fit(u, wanted * phasor(-phase), order, taps)._replace(drift=drift)
        if found.unexplained > 0.99 * best.unexplained:
            break
        best = found
    return best if best.unexplained < (1 - _DRIFT_SHARE) * steady.unexplained else steady


def _aligned_fit(u: Tensor, wanted: Tensor, order: int, taps: int) -> Fit:
    lag = bulk_delay(u, wanted)

    def attempt(delay: float) -> Fit:
        inputs, outputs = aligned(u, wanted, delay)
        _check_enough(inputs, order, taps)
        return Fit(*regress(inputs, outputs, order, taps), lag, delay)

    whole = attempt(round(lag))
    if abs(lag - whole.delay) < _OWN_DELAY:
        return whole
    return other if (other := attempt(lag)).unexplained < 2 * whole.unexplained else whole


def _check_enough(given: Tensor, order: int, taps: int) -> None:
    if given[:, taps - 1 :].numel() < 2 * order * taps:
        raise ValueError(
            f"pa_in has too few samples in common with pa_out, {given.numel()}, for "
            f"{order * taps} unknowns"
        )
