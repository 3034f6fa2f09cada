"""How far replay trusts each of its sources of LLRs, block by block.

Its shortlist is right where few symbols are in doubt, and would be sure even of a failure. The
rounds before any replay are right where the noise hides the rotations and the distortion. So the
four are mixed, with weights from a logistic model that ``benchmarks/replay_weights.py`` fits.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_afdm.waveform.alphabets import bit_llrs, bits_of, twins
from .messages import Observation
from .mixtures import mixed_llrs
from .search import Shortlist

# Beyond the safe angle a search can fail at any SNR. Above this one, which is linear, it is
# weighed as at this one. Otherwise a search that has nearly succeeded would count for ever less.
_HIGHEST_SNR = 1e4
# The LLR of a bit on which all guesses agree.
_CERTAIN = 100.0


class Model(NamedTuple):
    """The constants of the logistic model."""

    # The log-odds over the shortlist, for each feature. The rows are the last round, the last
    # before any replay, and the first, which is the MMSE equalizer's.
    weights: tuple[tuple[float, ...], ...]
    scale: float  # of the last round's LLRs, which have learnt from their own guesses


# Rotations beyond the safe angle leave symbols in doubt at any SNR, so they have their own fit.
SAFE = Model(
    weights=(
        (-3.8, 0.79, 1.51, -0.01, -0.81, -0.44),
        (-5.88, 0.34, 3.48, -1.06, -0.81, -1.46),
        (-7.77, 2.07, 0.39, 0.52, -0.72, -1.28),
    ),
    scale=0.85,
)
UNSAFE = Model(
    weights=(
        (-2.33, 1.26, 0.65, -0.27, -0.65, -1.1),
        (-2.29, 0.1, 4.48, -3.0, -1.38, -1.21),
        (-6.35, 1.91, -0.52, -0.07, -0.99, -2.17),
    ),
    scale=0.89,
)


class Evidence(NamedTuple):
    """All that replay has found of some blocks."""

    llrs: Tensor  # [blocks, 4, bits]: of the shortlist, and of the three rounds above
    features: Tensor  # [blocks, 6]


def evidence_of(
    observation: Observation, found: Shortlist, last: Tensor, plain: Tensor, first: Tensor
) -> Evidence:
    """Return the evidence of a shortlist, and of rounds' scores ``[points, blocks, data]``."""
    n = observation.received.shape[-1]
    labels = found.labels.flatten().int()
    bits = bits_of(torch.arange(len(last), device=last.device), len(last).bit_length() - 1)
    # No search can tell points apart that coincide, so a guess stands for all of its twins.
    alike = twins(observation.points).to(last)
    ones = alike @ bits.to(last) / alike.sum(-1, keepdim=True)
    sure = ones.logit().clamp(-_CERTAIN, _CERTAIN).index_select(0, labels)
    shares = (-found.misfits).log_softmax(0).unsqueeze(-1)
    listed = mixed_llrs(list(zip(shares, sure.view(*found.misfits.shape, -1), strict=True)))
    signal = observation.signal_power
    impairment = signal * observation.spread.total.squeeze(-1)
    noise_var = counted_noise = observation.noise_var.squeeze(-1)
    if observation.spread.is_unsafe:
        counted_noise = noise_var.maximum(signal / _HIGHEST_SNR)
    misfit = (found.misfits[0] - n) / math.sqrt(n) * (noise_var / counted_noise)
    features = [
        torch.ones_like(misfit),
        misfit.asinh(),
        *((1e-3 + (1 - s.softmax(0).amax(0)).sum(-1)).log() for s in (last, plain)),  # errors
        (1e-2 + impairment / counted_noise).log(),  # what there is to undo
        torch.full_like(misfit, math.log(n / 64)),
    ]
    llrs = torch.stack([listed, *(bit_llrs(s.movedim(0, -1)) for s in (last, plain, first))], 1)
    return Evidence(llrs, torch.stack(features, -1))


def weighed(evidence: Evidence, weights: Tensor, scale: float | Tensor) -> Tensor:
    """Return the LLRs ``[blocks, bits]`` of the mixture, for weights ``[3, 6]``."""
    odds = torch.nn.functional.pad(evidence.features @ weights.T, (1, 0))
    listed, last, plain, first = evidence.llrs.unbind(1)
    shares = odds.log_softmax(-1).T.unsqueeze(-1)
    return mixed_llrs(list(zip(shares, (listed, scale * last, plain, first), strict=True)))
