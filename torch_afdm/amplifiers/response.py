"""The frequency response of an amplifier, which an equalizer removes."""

import itertools
import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.roles import Amplifier
from torch_afdm.waveform.spectral import fft, power
from .memory_polynomial import OVERDRIVEN
from .output import amplify_in_band

# Each gain rests on at least so many values. With fewer blocks, its neighbours add theirs.
_VALUES = 16
_TRIAL_SYMBOLS = 2**15


def fitted_response(wanted: Sequence[Tensor], received: Sequence[Tensor]) -> tuple[Tensor, float]:
    """Return each frequency's least-squares gain ``[n]``, for spectra in chunks ``[blocks, n]``.

    The fit also takes up a share of the error's power, which is returned beside it.
    """
    blocks, n = sum(map(len, wanted)), wanted[0].shape[-1]
    reach = min(math.ceil(_VALUES / blocks) // 2, (n - 1) // 2)
    sums = torch.stack([*map(_sums, wanted, received)]).sum(0).roll(n // 2, -1)
    re, im, energy = avg_pool1d(sums, 2 * reach + 1, 1, reach).roll(-(n // 2), -1)
    response = torch.complex(re, im) / energy
    known = (energy > 1e-9 * energy.mean()) & (power(response) > 1e-30)
    return torch.where(known, response, 1.0), 1 / max(blocks * (2 * reach + 1), 2)


def _sums(wanted: Tensor, received: Tensor) -> Tensor:
    overlap = (wanted.conj() * received).sum(0)
    return torch.stack([overlap.real, overlap.imag, power(wanted).sum(0)])


def samples_like(pa: Amplifier) -> Tensor:
    """Return an empty complex tensor with the precision and the device of an amplifier."""
    own = itertools.chain(pa.parameters(), pa.buffers()) if isinstance(pa, nn.Module) else ()
    like = next((t.real for t in own if t.real.is_floating_point()), torch.empty(0))
    return like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.complex64))


@torch.no_grad()
def equalizer_of(pa: Amplifier, n: int, oversampling: int, roll_off: float) -> Tensor | None:
    """Return the gains ``[n]`` that flatten an amplifier's response to signals of unit power.

    They leave its mean gain as it is. An amplifier without memory needs none, and gets None.
    """
    like = samples_like(pa)
    device = like.device
    generator = stream("response")
    blocks = max(_VALUES, _TRIAL_SYMBOLS // n)
    s = torch.randn(blocks, n, dtype=torch.complex64, generator=generator, device="cpu")
    s = s.to(like)
    order = torch.randperm(n * oversampling, generator=generator, device="cpu").to(device)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", OVERDRIVEN)  # These blocks are nobody's own.
        samples = s[0].repeat(oversampling)
        if torch.allclose(pa(samples[None, order]), pa(samples[None])[:, order], 1e-5, 1e-6):
            return None
        output = amplify_in_band(pa, s, oversampling, roll_off)
        response, _ = fitted_response([fft(s)], [fft(output)])
    return (response.mean() / response).to(torch.complex64)
