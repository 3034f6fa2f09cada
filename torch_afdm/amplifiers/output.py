"""The output of any amplifier for periodic blocks, in their band and beside it."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.numerics.devices import cast
from torch_afdm.parts.roles import Amplifier, declared
from torch_afdm.waveform.spectral import advance, decimate, fft, ifft, in_band, oversample


def warn_if_too_wide(pa: Amplifier, oversampling: int) -> None:
    """Warn if a signal would reach beyond the band in which the amplifier was measured."""
    if oversampling < (least := max([1, *declared(pa, "least_oversampling")])):
        warn(
            f"at oversampling {oversampling} the signal is wider than the band that the amplifier "
            f"was measured in, and its model is a guess there: use `oversampling` {least}"
        )


def amplify(pa: Amplifier, signal: Tensor, oversampling: int) -> Tensor:
    """Return the steady-state output ``[..., oversampling * n]`` for periodic blocks."""
    fine = oversample(signal, oversampling)
    if check.holds_values(signal):
        warn_if_too_wide(pa, oversampling)
    return steady_state(pa, fine)


def steady_state(pa: Amplifier, fine: Tensor) -> Tensor:
    """Return the output for periodic samples at the amplifier's own rate, without its latency."""
    if memory := sum(declared(pa, "memory")):
        history = torch.cat([fine] * math.ceil(memory / fine.shape[-1]), -1)[..., -memory:]
        output = pa(torch.cat([history, fine], -1))[..., memory:]
    else:
        output = pa(fine)
    latency = sum(declared(pa, "latency"))
    return advance(output, latency) if latency else output


def amplify_in_band(
    pa: Amplifier | None, signal: Tensor, oversampling: int, equalizer: Tensor | None = None
) -> Tensor:
    """Return the output at the sample rate, ``[..., n]``, behind any gains for its frequencies.

    None is a linear amplifier.
    """
    output = signal if pa is None else decimate(amplify(pa, signal, oversampling), oversampling)
    return output if equalizer is None else ifft(fft(output) * cast(equalizer, output))


def channel_spectra(pa: Amplifier, signal: Tensor, oversampling: int) -> list[Tensor]:
    """Return the output's spectrum ``[..., n]`` in its own channel, the one below and above."""
    spectrum = fft(amplify(pa, signal, oversampling)) / math.sqrt(oversampling)
    n = signal.shape[-1]
    return [in_band(spectrum.roll(shift, -1), n) for shift in (0, n, -n)]
