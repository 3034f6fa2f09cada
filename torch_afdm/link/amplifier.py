"""The modified Rapp amplifier, and what any amplifier does to a block."""

import copy
import math
from typing import Self

import torch
from torch import Tensor, nn

import torch_afdm.check as check
from torch_afdm.devices import cast
from torch_afdm.exact import as_arguments, settings_of
from torch_afdm.roles import Amplifier, declared
from torch_afdm.warning import warn
from torch_afdm.waveform.metrics import decibels, safe_ratio
from torch_afdm.waveform.spectral import (
    advance,
    decimate,
    fft,
    ifft,
    in_band,
    oversample,
    phasor,
    power,
)


class RappPA(nn.Module):
    """The modified Rapp amplifier, with unit gain for small signals. The defaults are the paper's.

    For an input of amplitude a, the gain is ``(1 + (a / A_sat)^(2p))^(-1 / (2p))`` and the phase
    shift is ``kappa b^q / (1 + (b / A_phi)^q)``, where b is a over ``sqrt(nominal_power)``.

    As in the paper, ``ibo_db`` moves the saturation alone. The phase curve stays, and keeps the
    ACLR near 24 dB however large ``ibo_db`` is. To sweep the back-off, use :meth:`at_backoff`.

    Args:
        ibo_db: Input back-off in dB: ``A_sat^2`` over ``nominal_power``.
        nominal_power: Mean input power that both curves refer to, linear. It is never
            measured, so that no block's result depends on its neighbours.
        smoothness: p, at least 1.
        phase_gain: kappa, in radians. 0 turns AM/PM off.
        phase_knee: A_phi, an amplitude over the nominal one.
        phase_order: q, at least 2.

    Example:
        >>> RappPA(ibo_db=0.0)(torch.tensor([1000 + 0j])).abs()
        tensor([1.0000])
    """

    def __init__(
        self,
        ibo_db: float = 0.0,
        *,
        nominal_power: float = 1.0,
        smoothness: float = 2.0,
        phase_gain: float = -0.315,
        phase_knee: float = 1.137,
        phase_order: float = 4.0,
    ) -> None:
        super().__init__()
        self.ibo_db = check.number("ibo_db", ibo_db, -100, 200)
        self.nominal_power = check.positive("nominal_power", nominal_power)
        self.smoothness = check.number("smoothness", smoothness, 1)
        self.phase_gain = check.number("phase_gain", phase_gain)
        self.phase_knee = check.positive("phase_knee", phase_knee)
        self.phase_order = check.number("phase_order", phase_order, 2)

    def forward(self, s: Tensor) -> Tensor:
        """Amplify complex samples of any shape."""
        check.complex_tensor("signal", s)
        # On a logarithmic scale neither curve can overflow, however deep the saturation.
        level = (power(s) / self.nominal_power + torch.finfo(s.dtype).tiny ** 0.5).log()
        drive = self.smoothness * (level - math.log(10 ** (self.ibo_db / 10)))
        gain = (nn.functional.logsigmoid(-drive) / (2 * self.smoothness)).exp()
        bend = torch.sigmoid(self.phase_order * (level / 2 - math.log(self.phase_knee)))
        return s * gain * phasor(self.phase_gain * self.phase_knee**self.phase_order * bend)

    def at_backoff(self, backoff_db: float) -> Self:
        """Return this amplifier driven softer: ``pa(g s) / g``, with ``g = 10^(-backoff_db / 20)``.

        Both curves move, as they do in a real amplifier, and ``ibo_db`` grows by as much.

        Example:
            >>> RappPA().at_backoff(9.0).ibo_db
            9.0
        """
        gain = 10 ** (-check.number("backoff_db", backoff_db, -100, 200) / 20)
        softer = copy.deepcopy(self)
        softer.ibo_db += backoff_db
        softer.phase_knee /= gain
        softer.phase_gain *= gain**self.phase_order
        return softer

    def extra_repr(self) -> str:
        names = "ibo_db nominal_power smoothness phase_gain phase_knee phase_order"
        return as_arguments(settings_of(self, names))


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


def warn_if_too_wide(pa: Amplifier, oversampling: int) -> None:
    """Warn if a signal would reach beyond the band in which the amplifier was measured."""
    if oversampling < (least := max([1, *declared(pa, "least_oversampling")])):
        warn(
            f"at oversampling {oversampling} the signal is wider than the band that the amplifier "
            f"was measured in, and its model is a guess there: use oversampling {least}"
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


def channels(pa: Amplifier, signal: Tensor, oversampling: int) -> list[Tensor]:
    """Return the output's spectrum ``[..., n]`` in its own channel, the one below and above."""
    spectrum, n = fft(amplify(pa, signal, oversampling)) / math.sqrt(oversampling), signal.shape[-1]
    return [in_band(spectrum.roll(shift, -1), n) for shift in (0, n, -n)]


def evm_db(
    pa: Amplifier, signal: Tensor, reference: Tensor | None = None, oversampling: int = 4
) -> Tensor:
    """Return each block's in-band error power over its signal power, in dB, ``[...]``.

    There is no equalizer, so an amplifier's frequency response counts as an error.

    Args:
        pa: The amplifier. Its output is divided by the Bussgang gain.
        signal: Blocks to amplify, complex ``[..., n]``.
        reference: The blocks that the receiver expects, ``signal`` by default. Pass ``afdm(x)``
            so that the rotation by theta counts as an error, as it does at the receiver.
        oversampling: The amplifier's rate over the sample rate.
    """
    amplified = amplify_in_band(pa, signal, oversampling)
    gain = bussgang_gain(signal, amplified).unsqueeze(-1)
    reference = signal if reference is None else reference
    check.blocks("reference", reference, signal.shape[-1])
    error = power(amplified / gain - reference).sum(-1)
    return decibels(safe_ratio(error, power(reference).sum(-1), 0.0))


def aclr_db(pa: Amplifier, signal: Tensor, oversampling: int = 4) -> Tensor:
    """Return each block's in-band power over that in its worse adjacent channel, in dB, ``[...]``.

    The adjacent channels are as wide as the signal and touch it. Blocks count as periodic, so
    the leakage is the amplifier's alone, without that of the steps between blocks.

    Args:
        pa: The amplifier.
        signal: Blocks to amplify, complex ``[..., n]``.
        oversampling: The amplifier's rate over the sample rate; three channels need at least 3.
    """
    check.integer("oversampling", oversampling, 3)
    main, lower, upper = (power(band).sum(-1) for band in channels(pa, signal, oversampling))
    return decibels(safe_ratio(main, torch.maximum(lower, upper), math.inf))
