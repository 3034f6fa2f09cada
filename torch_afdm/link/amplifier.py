"""The modified Rapp amplifier, and what any amplifier does to a block."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torch_afdm.checks import (
    check_blocks,
    check_complex,
    check_integer,
    check_number,
    check_positive,
    common_shape,
    holds_values,
)
from torch_afdm.waveform.metrics import decibels, safe_ratio
from torch_afdm.waveform.spectral import advance, decimate, fft, in_band, oversample, phasor, power

# Any differentiable map from complex [..., samples] to the same shape. It may have the attributes
# ``memory``, the earlier inputs that an output depends on, and ``latency`` and
# ``least_oversampling`` as MemoryPolynomialPA has them.
Amplifier = Callable[[Tensor], Tensor]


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
        self.ibo_db = check_number("ibo_db", ibo_db, -100, 200)
        self.nominal_power = check_positive("nominal_power", nominal_power)
        self.smoothness = check_number("smoothness", smoothness, 1)
        self.phase_gain = check_number("phase_gain", phase_gain)
        self.phase_knee = check_positive("phase_knee", phase_knee)
        self.phase_order = check_number("phase_order", phase_order, 2)

    def forward(self, s: Tensor) -> Tensor:
        """Amplify complex samples of any shape."""
        check_complex("signal", s)
        gain, turn, *_ = self._curves(s)
        return s * gain * turn

    def at_backoff(self, backoff_db: float) -> Self:
        """Return this amplifier driven softer: ``pa(g s) / g``, with ``g = 10^(-backoff_db / 20)``.

        Both curves move, as they do in a real amplifier, and ``ibo_db`` grows by as much.

        Example:
            >>> RappPA().at_backoff(9.0).ibo_db
            9.0
        """
        gain = 10 ** (-check_number("backoff_db", backoff_db, -100, 200) / 20)
        softer = copy.deepcopy(self)
        softer.ibo_db += backoff_db
        softer.phase_knee /= gain
        softer.phase_gain *= gain**self.phase_order
        return softer

    def extra_repr(self) -> str:
        names = "ibo_db nominal_power smoothness phase_gain phase_knee phase_order"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names.split())

    def _curves(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Return the gain and the turn; and the logarithms and the bend that they come from."""
        # On a logarithmic scale neither curve can overflow, however deep the saturation.
        level = (power(s) / self.nominal_power + torch.finfo(s.dtype).tiny ** 0.5).log()
        drive = self.smoothness * (level - math.log(10 ** (self.ibo_db / 10)))
        gain = (nn.functional.logsigmoid(-drive) / (2 * self.smoothness)).exp()
        bend = torch.sigmoid(self.phase_order * (level / 2 - math.log(self.phase_knee)))
        return (
            gain,
            phasor(self.phase_gain * self.phase_knee**self.phase_order * bend),
            level,
            drive,
            bend,
        )

    def _linearised(self, s: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the output, and the map from its gradient to the input's."""
        gain, turn, level, drive, bend = self._curves(s)
        gain, steepness = gain * turn, self.phase_gain * self.phase_knee**self.phase_order
        # Twice the derivative of the gain's logarithm for the sample's power.
        slope = torch.complex(-drive.sigmoid(), steepness * self.phase_order * bend * (1 - bend))
        slope = slope * ((-level).exp() / self.nominal_power)

        def pull_back(gradient: Tensor) -> Tensor:
            direct = gradient * gain.conj()
            return direct + s * (direct.conj() * s * slope).real

        return s * gain, pull_back


def bussgang_gain(clean: Tensor, amplified: Tensor) -> Tensor:
    """Return each block's least-squares gain from ``clean`` to ``amplified``, complex ``[...]``.

    This is the paper's eta. A silent block has gain 1.

    Args:
        clean: What entered the amplifier, complex ``[..., n]``.
        amplified: What left it, complex ``[..., n]``.
    """
    check_blocks("clean", clean)
    check_blocks("amplified", amplified)
    common_shape("amplified", amplified.shape, "clean", clean.shape)
    return safe_ratio((clean.conj() * amplified).sum(-1), power(clean).sum(-1), 1.0)


def warn_if_too_wide(pa: Amplifier, oversampling: int) -> None:
    """Warn if a signal would reach beyond the band in which the amplifier was measured."""
    if oversampling < (least := getattr(pa, "least_oversampling", 1)):
        warnings.warn(
            f"at oversampling {oversampling} the signal is wider than the band that the amplifier "
            f"was measured in, and its model is a guess there: use oversampling {least}",
            stacklevel=1,
        )


def amplify(pa: Amplifier, signal: Tensor, oversampling: int) -> Tensor:
    """Return the steady-state output ``[..., oversampling * n]`` for periodic blocks."""
    fine = oversample(signal, oversampling)
    if holds_values(signal):
        warn_if_too_wide(pa, oversampling)
    if memory := getattr(pa, "memory", 0):
        history = torch.cat([fine] * math.ceil(memory / fine.shape[-1]), -1)[..., -memory:]
        output = pa(torch.cat([history, fine], -1))[..., memory:]
    else:
        output = pa(fine)
    latency = getattr(pa, "latency", 0)
    return advance(output, latency) if latency else output


def amplify_in_band(pa: Amplifier, signal: Tensor, oversampling: int) -> tuple[Tensor, Tensor]:
    """Return the output at the sample rate ``[..., n]``, and its Bussgang gain ``[..., 1]``."""
    amplified = decimate(amplify(pa, signal, oversampling), oversampling)
    return amplified, bussgang_gain(signal, amplified).unsqueeze(-1)


def evm_db(
    pa: Amplifier, signal: Tensor, reference: Tensor | None = None, oversampling: int = 4
) -> Tensor:
    """Return each block's in-band error power over its signal power, in dB, ``[...]``.

    Args:
        pa: The amplifier. Its output is divided by the Bussgang gain.
        signal: Blocks to amplify, complex ``[..., n]``.
        reference: The blocks that the receiver expects, ``signal`` by default. Pass ``afdm(x)``
            so that the rotation by theta counts as an error, as it does at the receiver.
        oversampling: The amplifier's rate over the sample rate.
    """
    amplified, gain = amplify_in_band(pa, signal, oversampling)
    reference = signal if reference is None else reference
    check_blocks("reference", reference, signal.shape[-1])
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
    check_integer("oversampling", oversampling, 3)
    spectrum, n = power(fft(amplify(pa, signal, oversampling))), signal.shape[-1]
    main, lower, upper = (in_band(spectrum.roll(k, -1), n).sum(-1) for k in (0, n, -n))
    return decibels(safe_ratio(main, torch.maximum(lower, upper), math.inf))
