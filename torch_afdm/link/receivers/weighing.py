"""How far replay trusts each of its sources of LLRs, block by block.

Its shortlist is right where few symbols are in doubt, and would be sure even of a failure. The
rounds before any replay are right where the noise hides the rotations and the distortion. So the
four are mixed, with weights from a logistic model that ``benchmarks/replay_weights.py`` fits.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_afdm.waveform.alphabets import bit_llrs, bits_of
from torch_afdm.waveform.spectral import power
from .messages import Observation
from .mixtures import mixed_llrs
from .search import Shortlist

# The log-odds of each source over the shortlist, for each feature.
WEIGHTS = (
    (-3.8, 0.79, 1.51, -0.01, -0.81, -0.44),  # the last round
    (-5.88, 0.34, 3.48, -1.06, -0.81, -1.46),  # the last before any replay
    (-7.77, 2.07, 0.39, 0.52, -0.72, -1.28),  # the first, which is the MMSE equalizer's
)
# The last round has learnt from its own guesses, and is too sure by this factor's inverse.
SCALE = 0.85
# The LLR of a bit on which all guesses agree.
_CERTAIN = 100.0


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
    sure = (_CERTAIN * (2 * bits - 1)).to(last).index_select(0, labels)
    shares = (-found.misfits).log_softmax(0).unsqueeze(-1)
    listed = mixed_llrs(list(zip(shares, sure.view(*found.misfits.shape, -1), strict=True)))
    signal = power(observation.gain) * power(observation.taps).sum(-1).mean(-1)
    impairment = signal * observation.spread.total
    misfit = (found.misfits[0] - n) / math.sqrt(n)
    features = [
        torch.ones_like(misfit),
        misfit.asinh(),
        *((1e-3 + (1 - s.softmax(0).amax(0)).sum(-1)).log() for s in (last, plain)),  # errors
        (1e-2 + impairment / observation.noise_var.squeeze(-1)).log(),  # what there is to undo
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
