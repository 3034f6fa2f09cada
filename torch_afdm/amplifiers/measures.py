"""An amplifier's gain, error and leakage on each block."""

from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.parts.roles import Amplifier
from torch_afdm.waveform.channel_plan import ChannelPlan, aclr_of
from torch_afdm.waveform.metrics import decibels, safe_ratio
from torch_afdm.waveform.pulses import checked_roll_off
from torch_afdm.waveform.spectral import fft, power
from .output import amplify, amplify_in_band


def bussgang_gain(clean: Tensor, amplified: Tensor) -> Tensor:
    """Return each block's least-squares gain from ``clean`` to ``amplified``, complex ``[...]``.

    This is the paper's eta. A silent block has gain 1.

    Args:
        clean: What entered the amplifier, complex ``[..., n]``.
        amplified: What left it, complex ``[..., n]``.
    """
    check.blocks("clean", clean)
    check.blocks("amplified", amplified)
    check.common_shape("amplified", amplified.shape, "clean", clean.shape)
    return safe_ratio((clean.conj() * amplified).sum(-1), power(clean).sum(-1), 1.0)


def evm_db(
    pa: Amplifier,
    signal: Tensor,
    reference: Tensor | None = None,
    oversampling: int = 4,
    *,
    roll_off: float = 0.0,
) -> Tensor:
    """Return each block's in-band error power over its signal power, in dB, ``[...]``.

    There is no equalizer, so an amplifier's frequency response counts as an error.

    Args:
        pa: The amplifier. Its output is divided by the Bussgang gain.
        signal: Blocks to amplify, complex ``[..., n]``.
        reference: The blocks that the receiver expects, ``signal`` by default. Pass ``afdm(x)``
            so that the rotation by theta counts as an error, as it does at the receiver.
        oversampling: The amplifier's rate over the sample rate.
        roll_off: That of the modulator's pulse.
    """
    amplified = amplify_in_band(pa, signal, oversampling, roll_off)
    gain = bussgang_gain(signal, amplified).unsqueeze(-1)
    reference = signal if reference is None else reference
    check.blocks("reference", reference, signal.shape[-1])
    error = power(amplified / gain - reference).sum(-1)
    return decibels(safe_ratio(error, power(reference).sum(-1), 0.0))


def aclr_db(
    pa: Amplifier,
    signal: Tensor,
    oversampling: int = 4,
    *,
    roll_off: float = 0.0,
    occupancy: float | None = None,
) -> Tensor:
    """Return each block's in-band power over that in its worse adjacent channel, in dB, ``[...]``.

    Each channel is measured through the pulse's matched filter. Blocks count as periodic, so
    the leakage is the amplifier's alone, without that of the steps between blocks.

    Args:
        pa: The amplifier.
        signal: Blocks to amplify, complex ``[..., n]``.
        oversampling: The amplifier's rate over the sample rate; three channels need at least 3.
        roll_off: That of the modulator's pulse.
        occupancy: The sample rate over the spacing of the channels. None has their pulses touch.
    """
    check.blocks("signal", signal)
    check.integer("oversampling", oversampling, 3)
    plan = ChannelPlan.of(signal.shape[-1], oversampling, checked_roll_off(roll_off), occupancy)
    spectrum = fft(amplify(pa, signal, oversampling, roll_off))
    return aclr_of(plan.checked().powers(spectrum)).to(signal.real.dtype)
