"""Ridge regression of a memory polynomial, with the amount of ridge chosen from the capture.

An oversampled capture says almost nothing of the response outside its band, and plain least
squares makes that response huge. It shows wherever a signal is wider than the capture, as any is
that starts from rest. So each amount of ridge is tested on such starts too.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.waveform.spectral import power

# Samples in one step, which bounds the memory.
_CHUNK = 2**16
# The amounts tried, over the input's energy.
_RIDGES = torch.logspace(-20, 0, 81, dtype=torch.float64)
# The present sample's coefficients shrink this much less, so a strong ridge only forgets memory.
_PRESENT = 0.03
# A start from rest counts as if it came once in so many samples.
_RECORD = 1000
_STARTS = 64


def regress(u: Tensor, wanted: Tensor, order: int, taps: int) -> tuple[Tensor, float]:
    """Return the coefficients ``[order, taps]``, and the share of the power left unexplained.

    u is complex128 ``[records, samples]``, with amplitudes up to 1; ``wanted`` is aligned with it.
    """
    triangle = _reduce(u, wanted, order, taps)
    terms = triangle[:, :-1]
    outputs = triangle[:, -1:]
    count = u[:, taps - 1 :].numel()
    energy = power(outputs).sum()
    candidates = _ridge_path(terms, outputs, taps)
    unexplained = power(terms @ candidates - outputs).sum(0) / energy
    # Even the true model errs at a start, where the capture had a past. One sample's worth is free.
    excess = (_start_error(u, wanted, candidates, taps) * count / energy - 1).clamp(min=0)
    cost = unexplained + excess / _RECORD
    # The strongest ridge that costs no more than chance explains, or than 0.01 dB.
    best = int((cost <= cost.min() * (1.003 + 2 * order * taps / count)).nonzero().max())
    return candidates[:, best].reshape(order, taps), float(unexplained[best])


def predict(u: Tensor, amplitude: Tensor, coefficients: Tensor) -> Tensor:
    """Return a model's output for inputs ``[..., samples]`` of these amplitudes, from rest."""
    output = torch.zeros_like(u)
    for delay, column in enumerate(coefficients.unbind(1)[: u.shape[-1]]):
        gain = column[-1]
        for coefficient in column.unbind()[-2::-1]:
            gain = gain * amplitude + coefficient
        output = output + pad(gain * u, (delay, -delay))
    return output


def _terms(u: Tensor, order: int, taps: int) -> Tensor:
    """Return ``[..., samples - taps + 1, order * taps]`` for samples ``[..., samples]``."""
    powers = torch.stack([u * u.abs() ** p for p in range(order)], -1)
    return powers.unfold(-2, taps, 1).flip(-1).flatten(-2)


def _reduce(u: Tensor, wanted: Tensor, order: int, taps: int) -> Tensor:
    """Return a triangle that stands for all the equations, with the outputs as last column."""
    triangle = u.new_zeros(0, order * taps + 1)
    for inputs, outputs in zip(u, wanted, strict=True):
        for start in range(taps - 1, len(inputs), _CHUNK):
            terms = _terms(inputs[start - taps + 1 : start + _CHUNK], order, taps)
            equations = torch.cat([terms, outputs[start : start + _CHUNK, None]], 1)
            triangle = torch.linalg.qr(torch.cat([triangle, equations]), mode="r").R
    return triangle


def _ridge_path(terms: Tensor, outputs: Tensor, taps: int) -> Tensor:
    """Return the solution for each ridge, ``[unknowns, ridges]``."""
    weights = terms.real.new_ones(terms.shape[1])
    weights[::taps] = _PRESENT
    left, values, right = torch.linalg.svd(terms / weights, full_matrices=False)
    ridges = _RIDGES.to(values) * power(terms[:, 0]).sum()
    filters = values[:, None] / (values[:, None].square() + ridges)
    return right.mH @ (filters * (left.mH @ outputs)) / weights[:, None]


def _start_error(u: Tensor, wanted: Tensor, candidates: Tensor, taps: int) -> Tensor:
    """Return each candidate's mean error energy in the first samples after a start from rest."""
    firsts = torch.linspace(0, u.numel() - taps, _STARTS, dtype=torch.float64).long()
    total = candidates.real.new_zeros(candidates.shape[1])
    streams = (u.flatten(), wanted.flatten())
    for first in firsts.tolist():
        inputs, outputs = (stream[first : first + taps] for stream in streams)
        terms = _terms(pad(inputs, (taps - 1, 0)), len(candidates) // taps, taps)
        total += power(terms @ candidates - outputs[:, None]).sum(0)
    return total / _STARTS
