"""The modified Rapp amplifier."""

import copy
import math
from typing import Self

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.parts.base import Part, as_arguments, settings_of
from torch_afdm.waveform.spectral import (
    phasor,
    power,
)


class RappPA(Part):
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
        level = level_of(self, s)
        drive = self.smoothness * (level - math.log(10 ** (self.ibo_db / 10)))
        gain = (nn.functional.logsigmoid(-drive) / (2 * self.smoothness)).exp()
        return s * gain * phasor(phase_shift(self, level))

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

    def settings(self) -> dict[str, object]:
        return settings_of(
            self, "ibo_db", "nominal_power", "smoothness", "phase_gain", "phase_knee", "phase_order"
        )

    def extra_repr(self) -> str:
        return as_arguments(RappPA.settings(self))


def level_of(pa: RappPA, s: Tensor) -> Tensor:
    """Return the logarithm of each sample's power over the nominal one.

    On that scale neither curve can overflow, however deep the saturation.
    """
    return (power(s) / pa.nominal_power + torch.finfo(s.dtype).tiny ** 0.5).log()


def phase_shift(pa: RappPA, level: Tensor) -> Tensor:
    """Return the AM/PM curve at such levels, in radians."""
    bend = torch.sigmoid(pa.phase_order * (level / 2 - math.log(pa.phase_knee)))
    return pa.phase_gain * pa.phase_knee**pa.phase_order * bend
