"""Gaussian mixtures over the constellation's points, in the logarithmic domain."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_afdm.numerics.bridge import needs_gradient
from torch_afdm.waveform.alphabets import bit_llrs
from torch_afdm.waveform.spectral import phasor
from ..backend import kernels_for
from .messages import Belief

# What a point's usual angles count for beside the draws that chose it.
_PSEUDO_DRAWS = 2.0


class Draws(NamedTuple):
    """Guesses of the symbols, ``[draws, ..., m]``."""

    labels: Tensor
    symbols: Tensor  # where the transmitter put them


def llrs(extrinsic: Belief, points: Tensor, angles: Tensor) -> Tensor:
    """Return the LLRs ``[..., m * k]`` of points, each at one of the angles ``[..., angles]``."""
    mixture = _mixture(extrinsic, points, angles)
    if kernels := kernels_for(*mixture):
        return kernels.llrs(_llrs, *mixture)
    return _llrs(*mixture)


def posterior(
    extrinsic: Belief, points: Tensor, angles: Tensor, draws: Draws | None = None
) -> tuple[Tensor, Belief]:
    """Return the points' log-likelihoods ``[points, ..., m]``, and the symbols' two moments.

    Each point lies at one of the angles ``[..., angles]``, or where a draw that chose it lies.
    """
    mixture = *_, turns = _mixture(extrinsic, points, angles)
    if not needs_gradient(*mixture) and (kernels := kernels_for(*mixture)):
        scores, *moments = kernels.posterior(*mixture, draws or (), _PSEUDO_DRAWS)
        return scores, Belief(*moments)
    centres = _rotated(points, turns)
    usual = _log_likelihood(extrinsic, centres) - math.log(len(turns))
    if draws is None:
        return _log_sum(usual.unbind()), _moments((usual.flatten(0, 1), centres.flatten(0, 1)))
    labels = draws.labels
    counts = usual.new_full(usual.shape[1:], _PSEUDO_DRAWS)
    counts = counts.scatter_add(0, labels, counts.new_ones(labels.shape)).log()
    usual = usual + (math.log(_PSEUDO_DRAWS) - counts)
    special = _log_likelihood(extrinsic, draws.symbols) - counts.gather(0, labels)
    moments = _moments((usual.flatten(0, 1), centres.flatten(0, 1)), (special, draws.symbols))
    scores = _log_sum(usual.unbind())
    highest = scores.scatter_reduce(0, labels, special, "amax")
    drawn = _relative(special, highest.gather(0, labels))
    return highest + _relative(scores, highest).scatter_add(0, labels, drawn).log(), moments


def mixed_llrs(mixture: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Return the LLRs of the weighted mean of probabilities, given log-weights and LLRs."""
    ones, zeros = [], []
    for weight, llr in mixture:
        one = logsigmoid(llr)
        ones.append(weight + one)
        zeros.append(weight + (one - llr))  # In this order, a huge LLR does not swallow the weight.
    return _log_sum(ones) - _log_sum(zeros)


def _mixture(
    extrinsic: Belief, points: Tensor, angles: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the mean and the variance ``[..., m]``, the points, and turns ``[angles, ..., 1]``."""
    mean, variance = torch.broadcast_tensors(*extrinsic)
    turns = phasor(angles)[(None,) * (mean.ndim - angles.ndim)].movedim(-1, 0)
    return mean, variance, points, turns.unsqueeze(-1)


def _rotated(points: Tensor, turns: Tensor) -> Tensor:
    """Return each point at each angle, ``[angles, points, ..., 1]``."""
    return turns.unsqueeze(1) * points.reshape(-1, *[1] * (turns.ndim - 1))


def _llrs(mean: Tensor, variance: Tensor, points: Tensor, turns: Tensor) -> Tensor:
    scores = _log_likelihood(Belief(mean, variance), _rotated(points, turns))
    return bit_llrs(_log_sum(scores.unbind()).movedim(0, -1))


def _log_likelihood(extrinsic: Belief, centres: Tensor) -> Tensor:
    """Return the log-likelihood of centres ``[choices, ..., m]`` for symbols ``[..., m]``.

    The choices come first, and the parts are taken apart, because torch is fastest so.
    """
    (re, im), (centre_re, centre_im) = (_parts(z) for z in (extrinsic.mean, centres))
    return ((re - centre_re).square() + (im - centre_im).square()) * (-1 / extrinsic.variance)


def _relative(scores: Tensor, highest: Tensor) -> Tensor:
    """Return likelihoods over the highest. The floor keeps them clear of slow, tiny numbers."""
    return (scores - highest).clamp(min=-30).exp()


def _log_sum(parts: Sequence[Tensor]) -> Tensor:
    """Return the log-sum-exp of the parts. They are not stacked, so as to stay in the cache."""
    highest = functools.reduce(torch.maximum, (part.detach() for part in parts))
    return highest + functools.reduce(torch.add, (_relative(p, highest) for p in parts)).log()


def _moments(*mixtures: tuple[Tensor, Tensor]) -> Belief:
    """Return the mean and the variance of centres ``[choices, ...]`` with log-weights."""
    highest = torch.stack([scores.detach().amax(0) for scores, _ in mixtures]).amax(0)
    sums = highest.new_zeros(())
    for scores, centres in mixtures:
        weights = _relative(scores, highest)
        re, im = _parts(centres)
        factors = (re, im, re * re + im * im)
        sums = sums + torch.stack([weights.sum(0), *((weights * f).sum(0) for f in factors)])
    re, im, energy = sums[1:] / sums[0]
    return Belief(torch.complex(re, im), (energy - re * re - im * im).clamp(min=0))


def _parts(z: Tensor) -> tuple[Tensor, Tensor]:
    return z.real.contiguous(), z.imag.contiguous()
