"""The whole link, from bits to LLRs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_afdm.checks import check_constants, check_integer
from torch_afdm.link.amplifier import Amplifier, amplify_in_band
from torch_afdm.link.channel import Paths, apply_channel, as_taps, awgn
from torch_afdm.link.equalizer import mmse_equalize
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation, warn_unless_unit_power
from torch_afdm.waveform.spectral import phasor, power

ChannelModel = Callable[[Sequence[int], torch.Generator | None], Paths | Tensor]
Equalizer = Callable[[AFDM, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
Demapper = Callable[[Tensor, Tensor], Tensor]


class Reception(NamedTuple):
    """What the receiver makes of the symbols.

    Attributes:
        symbols: Unbiased estimates, complex ``[..., n]``.
        noise_var: The variance of their errors, linear, ``[..., n]``. It is exact without an
            amplifier; with one, its distortion counts as white. It leaves out theta's share.
    """

    symbols: Tensor
    noise_var: Tensor


class Link(nn.Module):
    """Mapper, perturbed AFDM, amplifier, prefix, channel, noise, equalizer and demapper.

    Gradients reach the designer, the symbols and any stage with parameters. The receiver knows the
    channel and the amplifier's Bussgang gain for each block. It is told theta only by a designer
    that has ``side_information_bits``.

    Args:
        layer: A :class:`PerturbedAFDM` with a modulator, or an :class:`AFDM` for conventional AFDM.
        constellation: QPSK by default.
        pa: Any amplifier with a gain near 1 for weak signals; None is linear.
        channel: Called as ``channel(batch_shape, generator)`` for :class:`Paths` or taps, as
            :class:`JakesChannel` is. None leaves noise alone.
        prefix: Length in samples. None takes the channel's largest delay.
        oversampling: The amplifier's rate over the sample rate.
        equalizer: Called as :func:`mmse_equalize` is.
        demapper: Called as ``demapper(symbols, noise_var)``; ``constellation.llr`` by default.

    Example:
        >>> import torch_afdm as ta
        >>> link = Link(ta.AFDM(n=16), channel=ta.JakesChannel())
        >>> bits = torch.tensor([0, 1, 1, 0] * 8)
        >>> llr = link(bits, snr_db=60.0, generator=torch.Generator().manual_seed(0))
        >>> torch.equal(llr > 0, bits > 0)
        True
    """

    def __init__(
        self,
        layer: nn.Module,
        constellation: Constellation | None = None,
        *,
        pa: Amplifier | None = None,
        channel: ChannelModel | None = None,
        prefix: int | None = None,
        oversampling: int = 1,
        equalizer: Equalizer = mmse_equalize,
        demapper: Demapper | None = None,
    ) -> None:
        super().__init__()
        afdm = layer if isinstance(layer, AFDM) else getattr(layer, "afdm", None)
        if not isinstance(afdm, AFDM) or not (layer is afdm or hasattr(layer, "design")):
            raise TypeError(
                f"layer must be an AFDM or PerturbedAFDM(designer, afdm), but is {layer!r}"
            )
        self.afdm, self.layer = afdm, None if layer is afdm else layer
        self.constellation = Constellation("qpsk") if constellation is None else constellation
        self.pa, self.channel, self.equalizer, self.demapper = pa, channel, equalizer, demapper
        self.prefix = None if prefix is None else check_integer("prefix", prefix, 0, afdm.n)
        self.oversampling = check_integer("oversampling", oversampling, 1)
        self.constellation._warn_of(getattr(layer, "designer", None))

    def forward(
        self,
        bits: Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        channel: Paths | Tensor | None = None,
    ) -> Tensor:
        """Return ``ln P(1) / P(0)`` for each of the bits ``[..., n * bits_per_symbol]``.

        The other arguments are those of :meth:`transmit`.
        """
        reception = self.transmit(self.constellation.map(bits), snr_db, generator, channel)
        return (self.demapper or self.constellation.llr)(*reception)

    def transmit(
        self,
        x: Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        channel: Paths | Tensor | None = None,
    ) -> Reception:
        """Send symbols of unit nominal power, and return the receiver's estimates.

        Args:
            x: Symbols, complex ``[..., n]``.
            snr_db: Nominal power at the amplifier's input over N0, in dB: a number, or ``[...]``.
            generator: The source of the channels and the noise.
            channel: :class:`Paths` or taps ``[..., n, taps]`` to use in place of a fresh draw.
        """
        afdm = self.afdm
        theta = None if self.layer is None else self.layer.design(x)  # type: ignore[operator]
        clean = afdm(x, theta)
        warn_unless_unit_power(x)
        noise_var = 10 ** (-check_constants("snr_db", snr_db, -300, 300) / 10).to(x.device)
        sent, gain = clean, torch.ones_like(clean[..., :1])
        if self.pa is not None:
            sent, gain = amplify_in_band(self.pa, clean, self.oversampling)
        if channel is None:
            channel = self.channel(x.shape[:-1], generator) if self.channel else x.new_ones(1, 1)
        taps = as_taps(channel, afdm.n).to(x)
        prefix = taps.shape[-1] - 1 if self.prefix is None else self.prefix
        faded = apply_channel(afdm.add_prefix(sent, prefix), taps, prefix)
        received = awgn(faded, noise_var, generator)
        # As in the paper, the equalizer ignores the amplifier, whose gain is divided out after it.
        symbols, variance = self.equalizer(afdm, received, taps, noise_var)
        symbols, variance = symbols / gain, variance / power(gain)
        if theta is not None and getattr(self.layer, "side_information_bits", None):
            symbols = symbols * phasor(-theta.to(variance))
        return Reception(symbols, variance + power(sent / gain - clean).mean(-1, keepdim=True))
