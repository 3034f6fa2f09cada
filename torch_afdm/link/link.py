"""The whole link, from bits to LLRs."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_afdm.check as check
import torch_afdm.upgrades as upgrades
from torch_afdm.devices import cast, to_device
from torch_afdm.roles import Amplifier, Transmitter, declared
from torch_afdm.warning import warn
from torch_afdm.waveform.constellation import (
    Constellation,
    exact_points,
    warn_if_unsafe,
    warn_unless_unit_power,
)
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.transmitter import Adapter
from .channel import Paths, as_taps, awgn, faded
from .equalizer import mmse_equalize
from .receivers.informed import InformedReceiver, estimate
from .receivers.mmse import MMSEReceiver
from .roles import Channel, Demapper, Equalizer, Estimator, Receiver
from .sender import Sender, Transmission, rearranged


class Reception(NamedTuple):
    """What the equalizer makes of the symbols.

    Attributes:
        symbols: Unbiased estimates, complex ``[..., n]``.
        noise_var: The variance of their errors, linear, ``[..., n]``. It is exact without an
            amplifier; with one, its distortion counts as white. It leaves out the share of
            rotations, and counts offsets as distortion.
    """

    symbols: Tensor
    noise_var: Tensor


class Link(nn.Module):
    """Mapper, transmitter, amplifier, prefix, channel, noise, estimator and receiver.

    What the transmitter's ``forward`` returns is sent. Gradients reach the designer, the symbols
    and any stage with parameters.

    Args:
        layer: The :class:`Transmitter`: a modulator such as :class:`AFDM`, or a module that holds
            one, such as :class:`PerturbedAFDM` in any wrapper.
        constellation: QPSK by default.
        pa: The :class:`Amplifier`; None is linear.
        channel: The :class:`Channel`; None leaves noise alone.
        prefix: Length in samples. None takes the channel's largest delay.
        oversampling: The amplifier's rate over the sample rate.
        equalizer: For the default receiver; called as :func:`mmse_equalize` is.
        demapper: For the default receiver; called as ``demapper(symbols, noise_var)``.
        receiver: The :class:`Receiver`. The default is the paper's :class:`InformedReceiver`; with
            a frame or an estimator, and in :meth:`receive`, it is :class:`MMSEReceiver`.
        frame: Where the data and the pilots lie. Bits fill only the data subcarriers. Unlike
            the harnesses, a link does not adapt the frame to another waveform.
        estimator: The :class:`Estimator`, to find the channel where it is not given.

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
        layer: Transmitter,
        constellation: Constellation | None = None,
        *,
        pa: Amplifier | None = None,
        channel: Channel | None = None,
        prefix: int | None = None,
        oversampling: int = 1,
        equalizer: Equalizer = mmse_equalize,
        demapper: Demapper | None = None,
        receiver: Receiver | None = None,
        frame: Frame | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        super().__init__()
        adapter = Adapter.of(layer)
        self.afdm, self.layer = adapter.modulator, None if layer is adapter.modulator else layer
        self.constellation = Constellation("qpsk") if constellation is None else constellation
        self.pa, self.channel, self.equalizer, self.demapper = pa, channel, equalizer, demapper
        self.prefix = None if prefix is None else check.integer("prefix", prefix, 0, self.afdm.n)
        self.oversampling = check.integer("oversampling", oversampling, 1)
        self.receiver, self.frame, self.estimator = receiver, frame, estimator
        if receiver is not None and (demapper is not None or equalizer is not mmse_equalize):
            raise ValueError(
                "equalizer and demapper cannot be combined with receiver: give them to the "
                "receiver, as in MMSEReceiver(equalizer, demapper)"
            )
        warn_of_bounds(adapter, self.constellation, check_frame(frame, self.afdm.n))

    @property
    def sender(self) -> Sender:
        """The sending side, as a receiver knows it."""
        frame = check_frame(self.frame, self.afdm.n)
        return Sender(self.afdm, self.layer, self.constellation, frame, self.pa, self.oversampling)

    @check.deferred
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
        sender = self.sender
        x, noise_var = sender.frame.fill(self.constellation.map(bits)), _noise_var(snr_db)
        received, taps, sender = self._propagate(sender, x, noise_var, generator, channel)
        for max_delay in declared(self.estimator, "max_delay"):
            if taps.shape[-1] - 1 > max_delay:
                raise ValueError(
                    f"the channel delays by up to {taps.shape[-1] - 1} samples, but the "
                    f"estimator's max_delay is {max_delay}"
                )
        plain = self.frame is None and self.estimator is None
        receiver = self._receiver(InformedReceiver if plain else MMSEReceiver)
        known = taps if self.estimator is None else None
        llr = self._detect(receiver, received, known, noise_var, sender)
        if not _is_ours(receiver):
            _warn_if_flipped(llr, bits)
        return llr

    @check.deferred
    def send(self, bits: Tensor) -> Tensor:
        """Return the blocks ``[..., n]`` behind the amplifier, without a prefix, for their bits."""
        sender = self.sender
        return sender.replay(sender.frame.fill(self.constellation.map(bits)))[0]

    @check.deferred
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
        check.blocks("received", received, self.afdm.n)
        check.finite("received", received)
        if self._sends_side_information != (side_information is not None):
            raise ValueError("side_information is needed if, and only if, the designer sends any")
        if channel is None and self.estimator is None:
            if self.channel is not None:
                raise ValueError("the channel is unknown: pass it, or give the link an estimator")
            channel = received.new_ones(1, 1)
        taps = None if channel is None else as_taps(channel, self.afdm.n, received)
        theta = None if side_information is None else side_information.to(received.real)
        sender = replace(self.sender, side_information=theta)
        receiver = self._receiver(MMSEReceiver)
        return self._detect(receiver, received, taps, _noise_var(snr_db), sender)

    @check.deferred
    def transmit(
        self,
        x: Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        channel: Paths | Tensor | None = None,
    ) -> Reception:
        """Send symbols of unit nominal power, and return the informed equalizer's estimates.

        Args:
            x: Symbols, complex ``[..., n]``.
            snr_db: Nominal power at the amplifier's input over N0, in dB: a number, or ``[...]``.
            generator: The source of the channels and the noise.
            channel: :class:`Paths` or taps ``[..., n, taps]`` to use in place of a fresh draw.
        """
        noise_var = _noise_var(snr_db)
        received, taps, sender = self._propagate(self.sender, x, noise_var, generator, channel)
        warn_unless_unit_power(x)
        noise_var = to_device(noise_var, received)
        found, distortion, _ = estimate(self.equalizer, received, taps, noise_var, sender)
        return Reception(*found.widened(distortion))

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(upgrades.pickled(self, state))

    @property
    def _sends_side_information(self) -> bool:
        return bool(Adapter.of(self.layer, self.afdm).side_information_bits)

    def _receiver(self, default: type[InformedReceiver | MMSEReceiver]) -> Receiver:
        return default(self.equalizer, self.demapper) if self.receiver is None else self.receiver

    def _propagate(
        self,
        sender: Sender,
        x: Tensor,
        noise_var: Tensor,
        generator: torch.Generator | None,
        channel: Paths | Tensor | None,
    ) -> tuple[Tensor, Tensor, Sender]:
        """Return the received blocks, the channel's taps, and the sender with what it sent."""
        sent, theta = sender.replay(x)
        if channel is None and self.channel is not None:
            channel = self.channel(sent.shape[:-1], generator)
        taps = as_taps(sent.new_ones(1, 1) if channel is None else channel, self.afdm.n, sent)
        received = awgn(faded(self.afdm, sent, taps, self.prefix), noise_var, generator)
        known = theta if self._sends_side_information else None
        sender = replace(sender, side_information=known, transmission=Transmission(x, theta, sent))
        return received, taps, sender

    def _detect(
        self,
        receiver: Receiver,
        received: Tensor,
        taps: Tensor | None,
        noise_var: Tensor,
        sender: Sender,
    ) -> Tensor:
        """Give a receiver what its role allows, in the shapes that the role declares."""
        if not any(declared(receiver, "informed")):
            sender = replace(sender, transmission=None)
        elif taps is not None:  # It takes any shapes, and its equalizer sees the user's own.
            return receiver(received, taps, to_device(noise_var, received), sender)
        n, width = self.afdm.n, sender.frame.count * self.constellation.bits_per_symbol
        batch = check.common_shape("snr_db", noise_var.shape, "the batch", received.shape[:-1])
        if taps is not None:
            batch = check.common_shape("the channel's batch", taps.shape[:-2], "the batch", batch)
        if not (count := batch.numel()):
            return received.real.new_zeros(*batch, width)
        sender = rearranged(sender, lambda values: values.expand(*batch, n).reshape(count, n))
        received = received.expand(*batch, n).reshape(count, n)
        noise_var = cast(noise_var, received.real).expand(batch).flatten()
        if taps is None:
            assert self.estimator is not None
            taps, noise_var = self.estimator(received, noise_var, sender, receiver)
        else:
            taps = taps.expand(*batch, n, -1).reshape(count, n, -1)
        llr = receiver(received, taps, noise_var, sender)
        if llr.shape != (count, width):
            raise ValueError(f"the receiver gave shape {list(llr.shape)}, not {[count, width]}")
        return llr.reshape(*batch, width)


def warn_of_bounds(adapter: Adapter, constellation: Constellation, frame: Frame) -> None:
    """Warn if a designer's bounds cause errors without noise, or count on changing pilots."""
    if (bounds := adapter.bounds) is None:
        return
    if not adapter.side_information_bits:
        warn_if_unsafe(bounds, adapter.offsets, exact_points(constellation), constellation.name)
    if frame.pilots.any() and (bounds.cpu() * frame.pilots).any():
        warn(
            f"the designer counts on {'moving' if adapter.offsets else 'rotating'} the pilots, "
            "which the link does not allow: give its problem theta_safe=frame.bounds(...)"
        )


def _is_ours(receiver: Receiver) -> bool:
    """Tell whether this library makes all of a receiver's LLRs."""
    built_in = type(receiver).__module__.startswith("torch_afdm.")
    return built_in and not declared(receiver, "demapper")


def _warn_if_flipped(llr: Tensor, bits: Tensor) -> None:
    """Warn of more errors than chance could make. A receiver that is learning may do anything."""
    if llr.shape != bits.shape or llr.requires_grad or not check.holds_values(llr):
        return
    rates = ((llr > 0) != (bits > 0)).float().mean(-1).flatten()
    if not (blocks := len(rates)):
        return
    # Errors come in bursts, so the scatter between blocks counts beside that of single bits.
    chance = 4 * rates.std(correction=0) / blocks**0.5 + 2.5 / bits.numel() ** 0.5
    if rates.mean() > 0.52 + chance:
        warn(
            "the receiver gets most bits wrong, so its LLRs may have the opposite sign: ours are "
            "ln P(1) / P(0), as Sionna's are, while MATLAB and 3GPP have ln P(0) / P(1)"
        )


def _noise_var(snr_db: float | Tensor) -> Tensor:
    return 10 ** (-check.constants("snr_db", snr_db, -300, 300) / 10)
