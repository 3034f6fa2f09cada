"""The whole link, from bits to LLRs."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_afdm.checks import (
    check_blocks,
    check_constants,
    check_finite,
    check_integer,
    common_shape,
)
from torch_afdm.link.amplifier import Amplifier, bussgang_gain
from torch_afdm.link.channel import Paths, apply_channel, as_taps, awgn
from torch_afdm.link.equalizer import mmse_equalize
from torch_afdm.link.receivers.messages import Belief, Receiver
from torch_afdm.link.receivers.mmse import MMSEReceiver, demap
from torch_afdm.link.sender import Sender, spread_of
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation, warn_unless_unit_power
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.modulator import modulator_of
from torch_afdm.waveform.spectral import phasor, power

Estimator = Callable[[Tensor, Tensor, Sender, Receiver], tuple[Tensor, Tensor]]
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
    """Mapper, transmitter, amplifier, prefix, channel, noise and receiver.

    With a ``receiver``, a ``frame`` or an ``estimator``, the two ends share nothing but samples:
    see :meth:`send` and :meth:`receive`. Without any, and in :meth:`transmit`, the receiver is the
    paper's equalizer, which is also told each block's Bussgang gain, distortion power and spread
    of theta. Gradients reach the designer, the symbols and any stage with parameters.

    Args:
        layer: The transmitter: an :class:`AFDM` or another modulator, or a module that has one,
            such as :class:`PerturbedAFDM`.
        constellation: QPSK by default.
        pa: Any amplifier with a gain near 1 for weak signals; None is linear.
        channel: Called as ``channel(batch_shape, generator)`` for :class:`Paths` or taps, as
            :class:`JakesChannel` is. None leaves noise alone.
        prefix: Length in samples. None takes the channel's largest delay.
        oversampling: The amplifier's rate over the sample rate.
        equalizer: Called as :func:`mmse_equalize` is.
        demapper: Called as ``demapper(symbols, noise_var)``; ``constellation.llr`` by default.
        receiver: Called as ``receiver(received, taps, noise_var, sender)``, as
            :class:`MMSEReceiver` is. It replaces the equalizer and the demapper.
        frame: Where the data and the pilots lie. Bits fill only the data subcarriers.
        estimator: Such as :class:`PilotEstimator`, to find the channel where it is not given.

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
        receiver: Receiver | None = None,
        frame: Frame | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        super().__init__()
        afdm = modulator_of(layer)
        self.afdm, self.layer = afdm, None if layer is afdm else layer
        self.constellation = Constellation("qpsk") if constellation is None else constellation
        self.pa, self.channel, self.equalizer, self.demapper = pa, channel, equalizer, demapper
        self.prefix = None if prefix is None else check_integer("prefix", prefix, 0, afdm.n)
        self.oversampling = check_integer("oversampling", oversampling, 1)
        self.constellation._warn_of(getattr(layer, "designer", None))
        self.receiver, self.frame, self.estimator = receiver, frame, estimator
        if self._is_split and (demapper or equalizer is not mmse_equalize):
            raise ValueError(
                "equalizer and demapper cannot be combined with receiver, frame or estimator"
            )
        _warn_if_pilots_turn(layer, check_frame(frame, afdm.n))

    @property
    def sender(self) -> Sender:
        """The sending side, as a receiver knows it."""
        frame = check_frame(self.frame, self.afdm.n)
        return Sender(self.afdm, self.layer, self.constellation, frame, self.pa, self.oversampling)

    def forward(
        self,
        bits: Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        channel: Paths | Tensor | None = None,
    ) -> Tensor:
        """Return ``ln P(1) / P(0)`` for each of the bits ``[..., data * bits_per_symbol]``.

        The other arguments are those of :meth:`transmit`.
        """
        if not self._is_split:
            return self._demap(self.constellation.map(bits), snr_db, generator, channel)
        sender = self.sender
        sent, theta = sender.replay(sender.frame.fill(self.constellation.map(bits)))
        received, taps = self._propagate(sent, snr_db, generator, channel)
        if (reach := taps.shape[-1] - 1) > getattr(self.estimator, "max_delay", reach):
            raise ValueError(
                f"the channel delays by up to {reach} samples, but the estimator's max_delay is "
                f"{self.estimator.max_delay}"  # type: ignore[union-attr]
            )
        told = theta if self._tells else None
        return self.receive(
            received, snr_db, None if self.estimator else taps, side_information=told
        )

    def send(self, bits: Tensor) -> Tensor:
        """Return the blocks ``[..., n]`` behind the amplifier, without a prefix, for their bits."""
        sender = self.sender
        return sender.replay(sender.frame.fill(self.constellation.map(bits)))[0]

    def receive(
        self,
        received: Tensor,
        snr_db: float | Tensor,
        channel: Paths | Tensor | None = None,
        *,
        side_information: Tensor | None = None,
    ) -> Tensor:
        """Return the LLRs ``[..., data * bits_per_symbol]``, knowing nothing of what was sent.

        Args:
            received: Blocks without their prefix, complex ``[..., n]``.
            snr_db: As for :meth:`transmit`.
            channel: :class:`Paths` or taps. None has the estimator find it; a link with neither an
                estimator nor a channel takes it to be noise alone.
            side_information: The rotations ``[..., n]``, for a baseline that must send them.
        """
        n, sender, receiver = self.afdm.n, self.sender, self.receiver or MMSEReceiver()
        check_blocks("received", received, n)
        check_finite("received", received)
        if self._tells != (side_information is not None):
            raise ValueError("side_information is needed if, and only if, the designer sends any")
        if channel is None and self.estimator is None:
            if self.channel is not None:
                raise ValueError("the channel is unknown: pass it, or give the link an estimator")
            channel = received.new_ones(1, 1)
        noise_var = _noise_var(snr_db).to(received.real)
        taps = None if channel is None else as_taps(channel, n).to(received)
        batch = common_shape("snr_db", noise_var.shape, "the batch", received.shape[:-1])
        batch = common_shape(
            "the channel's batch", () if taps is None else taps.shape[:-2], "the batch", batch
        )
        width = sender.frame.count * self.constellation.bits_per_symbol
        if not batch.numel():
            return received.real.new_zeros(*batch, width)
        received, noise_var = (
            received.expand(*batch, n).reshape(-1, n),
            noise_var.expand(batch).flatten(),
        )
        if side_information is not None:
            sender = replace(
                sender, told=side_information.to(received.real).expand(*batch, n).reshape(-1, n)
            )
        if taps is None:
            taps, noise_var = self.estimator(received, noise_var, sender, receiver)  # type: ignore[misc]
        else:
            taps = taps.expand(*batch, n, -1).reshape(len(received), n, -1)
        llr = receiver(received, taps, noise_var, sender)
        if llr.shape != (len(received), width):
            raise ValueError(
                f"the receiver gave shape {list(llr.shape)}, not {[len(received), width]}"
            )
        return llr.reshape(*batch, width)

    def transmit(
        self,
        x: Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        channel: Paths | Tensor | None = None,
    ) -> Reception:
        """Send symbols of unit nominal power, and return the paper's equalizer's estimates.

        Args:
            x: Symbols, complex ``[..., n]``.
            snr_db: Nominal power at the amplifier's input over N0, in dB: a number, or ``[...]``.
            generator: The source of the channels and the noise.
            channel: :class:`Paths` or taps ``[..., n, taps]`` to use in place of a fresh draw.
        """
        return self._equalize(x, snr_db, generator, channel)[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        newer = {"receiver", "frame", "estimator"} - state["_modules"].keys()  # than release 0.1
        super().__setstate__(dict.fromkeys(newer) | state)

    @property
    def _is_split(self) -> bool:
        return any(stage is not None for stage in (self.receiver, self.frame, self.estimator))

    @property
    def _tells(self) -> bool:
        return bool(getattr(self.layer, "side_information_bits", 0))

    def _propagate(
        self, sent: Tensor, snr_db: float | Tensor, generator: torch.Generator | None, channel: Any
    ) -> tuple[Tensor, Tensor]:
        """Return the received blocks, and the channel's taps."""
        if channel is None:
            channel = (
                self.channel(sent.shape[:-1], generator) if self.channel else sent.new_ones(1, 1)
            )
        taps = as_taps(channel, self.afdm.n).to(sent)
        prefix = taps.shape[-1] - 1 if self.prefix is None else self.prefix
        faded = apply_channel(self.afdm.add_prefix(sent, prefix), taps, prefix)
        return awgn(faded, _noise_var(snr_db), generator), taps

    def _equalize(self, x: Tensor, snr_db: float | Tensor, *draws: Any) -> tuple[Reception, tuple]:
        """Return the estimates; and for :meth:`_demap` the noise's share, theta and the output."""
        sender = self.sender
        clean, theta = sender.shape(x)
        warn_unless_unit_power(x)
        sent, gain = sender.amplified(clean), torch.ones_like(clean[..., :1])
        # What a transmitter does beyond rotating is distortion too.
        wanted = clean if theta is not None or self.layer is None else self.afdm(x)
        if sent is not wanted:
            gain = bussgang_gain(wanted, sent).unsqueeze(-1)
        received, taps = self._propagate(sent, snr_db, *draws)
        # The equalizer ignores the amplifier, as in the paper. Its gain is divided out after it.
        symbols, variance = self.equalizer(
            self.afdm, received, taps, _noise_var(snr_db).to(x.device)
        )
        symbols, variance, output = symbols / gain, variance / power(gain), sent / gain
        if theta is not None and self._tells:
            symbols, theta = symbols * phasor(-theta), None
        distortion = power(output - wanted).mean(-1, keepdim=True)
        return Reception(symbols, variance + distortion), (variance, theta, output)

    def _demap(self, x: Tensor, snr_db: float | Tensor, *draws: Any) -> Tensor:
        reception, (variance, theta, output) = self._equalize(x, snr_db, *draws)
        if self.demapper or theta is None or self.equalizer is not mmse_equalize:
            return (self.demapper or self.constellation.llr)(*reception)
        spread = spread_of(x, theta, self.afdm.demodulate(output))
        points = self.constellation._exact_points().to(x)
        return demap(Belief(reception.symbols, variance), points, spread)


def _noise_var(snr_db: float | Tensor) -> Tensor:
    return 10 ** (-check_constants("snr_db", snr_db, -300, 300) / 10)


def _warn_if_pilots_turn(layer: nn.Module, frame: Frame) -> None:
    problem = getattr(getattr(layer, "designer", None), "problem", None)
    if (
        problem is not None
        and frame.pilots.any()
        and (problem.engine.bounds().cpu() * frame.pilots).any()
    ):
        warnings.warn(
            "the designer counts on rotating the pilots, which the link does not allow: give its "
            "problem theta_safe=frame.bounds(...)",
            stacklevel=3,
        )
