"""A memory polynomial that is learned through an amplifier's model, as its predistorter.

The target is the amplifier's own linear response, so its ripple stays for the equalizer. Fitting
the inverse to captures would undo that ripple too, and drive the model beyond what it knows.
"""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torch_afdm.arguments.errors import SettingError
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.base import Part, settings_of
from torch_afdm.parts.roles import Amplifier, declared
from torch_afdm.waveform.pulses import passband
from torch_afdm.waveform.spectral import fft, oversample, power
from .memory_polynomial import OVERDRIVEN, MemoryPolynomialPA
from .output import steady_state
from .regression import predict
from .response import samples_like

_ORDER, _MOST_TAPS = 7, 8
# The training signal is band-limited noise, whose blocks lie between these levels below the peak.
_BLOCKS, _SYMBOLS, _BACKOFFS_DB = 32, 256, (8.0, 25.0)
# An error within the band weighs so much of one outside it, since the ACLR is the harder limit.
_IN_BAND = 0.1
_RIDGE, _ITERATIONS = 1e-9, 60
# An amplifier counts as saturated where its gain changes by this share of its input's change.
_SATURATED = 0.7
_LEVELS_DB = range(-60, 61)  # at which that is looked for


class PolynomialPredistorter(Part):
    """A limiter at ``peak``, and then a memory polynomial as in :class:`MemoryPolynomialPA`."""

    coefficients: Tensor
    peak: Tensor

    def __init__(self, coefficients: Tensor, peak: float) -> None:
        super().__init__()
        self.register_buffer("coefficients", torch.view_as_real(coefficients).clone())
        self.register_buffer("peak", self.coefficients.new_tensor(peak))
        self.memory = coefficients.shape[1] - 1

    def forward(self, s: Tensor) -> Tensor:
        """Predistort complex ``[..., samples]``, starting from rest."""
        u = limited(s / self.peak.to(s.real), 1.0)
        amplitude = (power(u) + torch.finfo(s.dtype).tiny ** 0.5).sqrt()
        return predict(u, amplitude, torch.view_as_complex(self.coefficients.to(s.real)))

    def settings(self) -> dict[str, object]:
        return settings_of(self, "memory")

    def extra_repr(self) -> str:
        return f"order={len(self.coefficients)}, taps={self.memory + 1}"


def limited(s: Tensor, peak: Tensor | float) -> Tensor:
    """Return samples with their amplitudes limited to a peak."""
    return s * (peak * (power(s) + torch.finfo(s.dtype).tiny ** 0.5).rsqrt()).clamp(max=1)


@torch.inference_mode(False)
def learn_inverse(pa: Amplifier) -> PolynomialPredistorter:
    """Return the predistorter that leaves the least error, and above all the least leakage."""
    like = samples_like(pa)
    taps = min(1 + sum(declared(pa, "memory")), _MOST_TAPS)
    rate = max([4, *declared(pa, "least_oversampling")])
    weights = 1 - (1 - _IN_BAND) * passband(rate * _SYMBOLS, _SYMBOLS, rate, 0.0, like.device)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.filterwarnings("ignore", OVERDRIVEN)  # The model limits such samples, as we will.
        peak = float(pa.peak) if isinstance(pa, MemoryPolynomialPA) else _saturation(pa, like)
        u = _training_signal(rate).to(like.device)
        terms = _terms(u, taps)
        whitener = _whitener(terms)
        directions = terms @ whitener

        def output(change: Tensor) -> Tensor:
            drive = peak * (u + (directions @ change).view_as(u))
            return steady_state(pa, drive.to(like)).to(u)

        weights = weights / power(u).mean(-1, keepdim=True)  # Each block's error is relative.
        change = u.new_zeros(_ORDER * taps)
        wanted = _linear_part(terms[:, :taps], output(change))
        _minimise(lambda change: (power(fft(output(change) - wanted)) * weights).sum(), change)
    coefficients = (whitener @ change).view(_ORDER, taps)
    coefficients[0, 0] += 1
    return PolynomialPredistorter(peak * coefficients, peak)


def _saturation(pa: Amplifier, like: Tensor) -> float:
    """Return the input amplitude at which an amplifier saturates. It is driven no harder."""
    earlier, step = 0j, math.log(10) / 20
    for level_db in _LEVELS_DB:
        amplitude = 10 ** (level_db / 20)
        gain = complex(steady_state(pa, like.new_full((1, 16), amplitude)).mean()) / amplitude
        if earlier and abs(gain / earlier - 1) > _SATURATED * step:
            break
        earlier = gain
    return amplitude


def _training_signal(rate: int) -> Tensor:
    """Return periodic blocks ``[blocks, samples]`` with amplitudes up to 1."""
    generator = stream("predistortion")
    exact: dict = {"dtype": torch.complex128, "device": "cpu"}
    noise = torch.randn(_BLOCKS, _SYMBOLS, generator=generator, **exact)
    backoffs_db = torch.linspace(*_BACKOFFS_DB, _BLOCKS, device="cpu").unsqueeze(-1)
    return limited(oversample(noise, rate) * 10 ** (-backoffs_db / 20), 1.0)


def _terms(u: Tensor, taps: int) -> Tensor:
    """Return the polynomial's terms for periodic blocks, ``[samples, order * taps]``."""
    branches = [u * u.abs() ** order for order in range(_ORDER)]
    return torch.stack([b.roll(d, -1).flatten() for b in branches for d in range(taps)], -1)


def _whitener(terms: Tensor) -> Tensor:
    """Return the map to coefficients from unknowns that each change the signal alike."""
    _, values, vectors = torch.linalg.svd(terms / math.sqrt(len(terms)), full_matrices=False)
    return vectors.mH * (values / (values.square() + _RIDGE * values[0].square()))


def _linear_part(delayed: Tensor, output: Tensor) -> Tensor:
    """Return what a linear filter of the input's delayed copies explains of an output."""
    directions = delayed @ _whitener(delayed)
    return (directions @ (directions.mH @ output.flatten()) / len(delayed)).view_as(output)


def _minimise(error: Callable[[Tensor], Tensor], unknowns: Tensor) -> None:
    """Change complex unknowns in place. The amplifier's own weights get no gradient."""
    parts = torch.view_as_real(unknowns).clone().requires_grad_()
    optimiser = torch.optim.LBFGS([parts], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def evaluate() -> Tensor:
        loss = (error(torch.view_as_complex(parts)) + 1e-30).log()
        if not (loss.requires_grad and loss.isfinite()):
            raise SettingError(
                "a predistorter is learned through `pa`, which must be differentiable and give "
                "finite samples: or pass your own `predistorter`"
            )
        [parts.grad] = torch.autograd.grad(loss, parts)
        return loss

    optimiser.step(evaluate)
    unknowns.copy_(torch.view_as_complex(parts))
