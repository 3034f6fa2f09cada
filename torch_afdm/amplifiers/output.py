"""The output of any amplifier for periodic blocks."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.numerics.devices import cast
from torch_afdm.parts.roles import Amplifier, declared
from torch_afdm.waveform.pulses import warn_if_unseen
from torch_afdm.waveform.spectral import advance, decimate, fft, ifft, oversample


def warn_if_too_wide(pa: Amplifier, oversampling: int) -> None:
    """Warn if a signal would reach beyond the band in which the amplifier was measured."""
    if oversampling < (least := max([1, *declared(pa, "least_oversampling")])):
        warn(
            f"at oversampling {oversampling} the signal is wider than the band that the amplifier "
            f"was measured in, and its model is a guess there: use `oversampling` {least}"
        )


def amplify(pa: Amplifier, signal: Tensor, oversampling: int, roll_off: float) -> Tensor:
    """Return the steady-state output ``[..., oversampling * n]`` for periodic blocks."""
    fine = oversample(signal, oversampling, roll_off)
    if check.holds_values(signal):
        warn_if_too_wide(pa, oversampling)
        warn_if_unseen(roll_off, oversampling)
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
    pa: Amplifier | None,
    signal: Tensor,
    oversampling: int,
    roll_off: float,
    equalizer: Tensor | None = None,
) -> Tensor:
    """Return the output ``[..., n]`` behind the matched filter, and any gains for its frequencies.

    None is a linear amplifier.
    """
    if pa is not None:
        signal = decimate(amplify(pa, signal, oversampling, roll_off), oversampling, roll_off)
    return signal if equalizer is None else equalized(signal, equalizer)


def equalized(signal: Tensor, gains: Tensor) -> Tensor:
    """Return periodic samples ``[..., m]`` with a gain ``[m]`` on each of their frequencies."""
    return ifft(fft(signal) * cast(gains, signal))
