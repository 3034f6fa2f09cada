"""The sending side of a link, which is also all that a receiver knows of it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_afdm.link.amplifier import Amplifier, amplify
from torch_afdm.seeds import stream
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.metrics import safe_ratio
from torch_afdm.waveform.spectral import decimate, phasor, power

# Symbols from which a receiver learns how the transmitter behaves on average.
_TRIAL_SYMBOLS = 2**14
_ANGLES = 5


class Spread(NamedTuple):
    """How symbols leave a transmitter: each is turned by one of some angles, with an error."""

    angles: Tensor  # [..., angles], equally likely, in radians
    variance: Tensor  # [..., 1]


def spread_of(x: Tensor, theta: Tensor | None, y: Tensor) -> Spread:
    """Return how the symbols x ``[..., m]`` became y, which is already divided by its gain."""
    if theta is None:
        return Spread(torch.zeros_like(x.real[..., :1]), power(y - x).mean(-1, keepdim=True))
    # A design for an amplifier rotates against its distortion, so less than theta is left.
    turned = x * phasor(theta)
    undone = ((turned.conj() * y).imag * theta).sum(-1, keepdim=True)
    theta = theta * (1 + undone / ((power(x) * theta.square()).sum(-1, keepdim=True) + 1e-6))
    shares = (torch.arange(_ANGLES).to(theta) + 0.5) / _ANGLES
    ranks = (shares * x.shape[-1]).long()
    error = power(y - x * phasor(theta)).mean(-1, keepdim=True)
    return Spread(theta.sort(-1).values.index_select(-1, ranks), error)


@dataclass(frozen=True)
class Sender:
    """A transmitter and its amplifier. It holds nothing of any block that was sent.

    Attributes:
        modulator: Has ``modulator(x)``, ``demodulate`` and ``add_prefix``, as ``AFDM`` does.
        transmitter: Makes the blocks; None if the modulator alone does.
        constellation: Of the data.
        frame: Where the data and the pilots lie.
        pa: The amplifier; None is linear.
        oversampling: The amplifier's rate over the sample rate.
        told: The side information ``[blocks, n]``, as rotations, if the designer sends any.
    """

    modulator: Any
    transmitter: Any
    constellation: Constellation
    frame: Frame
    pa: Amplifier | None
    oversampling: int
    told: Tensor | None = None

    def shape(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the blocks before the amplifier, and any rotations that a designer chose."""
        if self.told is not None or self.transmitter is None:
            return self.modulate(x), None
        if getattr(self.transmitter, "designer", True) is None:
            return self.modulator(x), None
        if not hasattr(self.transmitter, "design"):
            return self.transmitter(x), None
        theta = self.transmitter.design(x)
        if self.frame.count < self.frame.n:
            theta = theta * self.frame.data.to(theta.device)
        return self.modulator(x, theta), theta.to(x.real.dtype).expand(x.shape)

    def amplified(self, clean: Tensor) -> Tensor:
        """Return what the amplifier makes of blocks ``[..., n]``, in their band."""
        if self.pa is None:
            return clean
        return decimate(amplify(self.pa, clean, self.oversampling), self.oversampling)

    def replay(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the samples that whole blocks of symbols ``[..., n]`` are sent as, and theta."""
        clean, theta = self.shape(x)
        return self.amplified(clean), theta

    def modulate(self, x: Tensor) -> Tensor:
        """Apply the modulator, with any side information."""
        return self.modulator(x if self.told is None else x * phasor(self.told))

    def demodulate(self, s: Tensor) -> Tensor:
        """Undo :meth:`modulate`."""
        y = self.modulator.demodulate(s)
        return y if self.told is None else y * phasor(-self.told)

    def select(self, blocks: Tensor | slice) -> Self:
        """Return the sender of some of the blocks."""
        return self if self.told is None else replace(self, told=self.told[blocks])

    def trial_blocks(self, like: Tensor) -> Tensor:
        """Return random blocks, always the same. A problem with settings per block gets its own."""
        designer = getattr(self.transmitter, "designer", None)
        owner = getattr(getattr(designer, "problem", None), "engine", designer)
        batch = like.shape[:-1] if getattr(owner, "per_block", False) else ()
        count = max(4, _TRIAL_SYMBOLS // (self.frame.count * torch.Size(batch).numel()))
        data = self.constellation.sample(count, *batch, self.frame.count, generator=stream("trial"))
        return self.frame.fill(data.to(like))

    def habits(self, like: Tensor) -> tuple[Tensor, Spread]:
        """Return the complex gain and the spread over trial blocks, in the dtype of ``like``."""
        if self.pa is None and (self.transmitter is None or self.told is not None):
            return like.new_ones(()), Spread(like.real.new_zeros(1), like.real.new_zeros(1))
        x = self.trial_blocks(like)
        sent, theta = replace(self, told=None).replay(x)
        y = self.modulator.demodulate(sent)
        turned = x if theta is None else x * phasor(theta)
        gain = safe_ratio((turned.conj() * y).sum(), power(x).sum(), 1.0)
        if self.told is not None:
            x, theta = turned, None
        x, y = (self.frame.extract(v).flatten() for v in (x, y / gain))
        return gain, spread_of(x, None if theta is None else self.frame.extract(theta).flatten(), y)
