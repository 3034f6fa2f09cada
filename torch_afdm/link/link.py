"""The whole link, from bits to LLRs."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.channels.paths import Paths
from torch_afdm.channels.propagation import as_taps, awgn, faded
from torch_afdm.numerics.devices import cast, to_device
from torch_afdm.parts.base import Part, settings_of
from torch_afdm.parts.roles import Amplifier, Transmitter, declared, is_ours
from torch_afdm.sending.adapter import Adapter
from torch_afdm.sending.chain import Transmission
from torch_afdm.waveform.constellation import Constellation, warn_unless_unit_power
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.metrics import decibels
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import power
from .equalizer import mmse_equalize
from .receivers.informed import InformedReceiver, estimate
from .receivers.mmse import MMSEReceiver
from .roles import Channel, Demapper, Equalizer, Estimator, Receiver
from .sender import Sender, for_one_call
from .statistics import StatisticsCache

# The attributes that the choice of the receiver rests on.
_RECEIVING = "receiver", "equalizer", "demapper", "frame", "estimator"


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


class _Receivers(NamedTuple):
    """The receiver of a link, for each of its two uses."""

    of_forward: Receiver
    of_receive: Receiver  # It cannot be told what was sent.


class _Flat(NamedTuple):
    """A receiver's arguments, with a single axis for the blocks."""

    received: Tensor
    taps: Tensor | None
    noise_var: Tensor
    sender: Sender


class Link(Part):
    """Mapper, transmitter, amplifier, prefix, channel, noise, estimator and receiver.

    ``forward`` does all of :meth:`send`, :meth:`propagate` and :meth:`receive`. What the
    transmitter's ``forward`` returns is sent. Gradients reach the designer, the symbols and any
    stage with parameters.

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
        self.afdm = adapter.modulator
        self.layer = None if layer is adapter.modulator else layer
        self.constellation = Constellation("qpsk") if constellation is None else constellation
        self.pa, self.channel, self.equalizer, self.demapper = pa, channel, equalizer, demapper
        self.prefix = None if prefix is None else check.integer("prefix", prefix, 0, self.afdm.n)
        self.oversampling = check.integer("oversampling", oversampling, 1)
        self.receiver, self.frame, self.estimator = receiver, frame, estimator
        if receiver is not None and (equalizer, demapper) != (mmse_equalize, None):
            raise SettingError(
                "`equalizer` and `demapper` cannot be combined with `receiver`: give them to the "
                "receiver, as in MMSEReceiver(equalizer, demapper)"
            )
        self._set_up()
        self.sender.chain.warn_of_bounds(self.constellation)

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
        return self.deliver(bits, self.after_sending(bits), snr_db, generator, channel)

    def after_sending(self, bits: Tensor) -> Sender:
        """Do the part of ``forward`` that no SNR changes, and return the sender with its blocks.

        :meta private:
        """
        sender = self.sender
        return _after_sending(sender, sender.send(self._symbols(sender, bits)))

    @check.deferred
    def deliver(
        self,
        bits: Tensor,
        sender: Sender,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        channel: Paths | Tensor | None = None,
    ) -> Tensor:
        """Do the rest of ``forward``, for bits and their sender from :meth:`after_sending`.

        :meta private:
        """
        assert sender.transmission is not None
        samples, noise_var = sender.transmission.samples, _noise_var(snr_db)
        received, taps = self._propagate(samples, noise_var, generator, channel)
        for max_delay in declared(self.estimator, "max_delay"):
            if taps.shape[-1] - 1 > max_delay:
                raise SettingError(
                    f"the channel delays by up to {taps.shape[-1] - 1} samples, but the "
                    f"estimator's `max_delay` is {max_delay}"
                )
        receiver = self._receivers.of_forward
        known = taps if self.estimator is None else None
        llr = self._detect(receiver, received, known, noise_var, sender)
        if not is_ours(receiver) or declared(receiver, "demapper"):
            _warn_if_flipped(llr, bits)
        return llr

    @check.deferred
    def send(self, bits: Tensor) -> Tensor:
        """Return the blocks ``[..., n]`` behind the amplifier, without a prefix, for their bits."""
        sender = self.sender
        return sender.send(self._symbols(sender, bits)).samples

    @check.deferred
    def propagate(
        self,
        samples: Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        channel: Paths | Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Take blocks ``[..., n]`` through the prefix, the channel and the noise.

        The other arguments are those of :meth:`transmit`.

        Returns:
            The received blocks ``[..., n]``, and the channel's taps ``[..., n, taps]``.
        """
        check.blocks("samples", samples, self.afdm.n)
        return self._propagate(samples, _noise_var(snr_db), generator, channel)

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
        sender = self.sender
        if bool(sender.chain.transmitter.side_information_bits) != (side_information is not None):
            raise SettingError(
                "`side_information` is needed if, and only if, the designer sends any"
            )
        if channel is None and self.estimator is None:
            if self.channel is not None:
                raise ValueError("the channel is unknown: pass it, or give the link an estimator")
            channel = received.new_ones(1, 1)
        taps = None if channel is None else self._taps(channel, received)
        theta = None if side_information is None else side_information.to(received.real)
        sender = replace(sender, side_information=theta)
        return self._detect(self._receivers.of_receive, received, taps, _noise_var(snr_db), sender)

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
        sender, noise_var = self.sender, _noise_var(snr_db)
        sent = sender.send(x)
        received, taps = self._propagate(sent.samples, noise_var, generator, channel)
        warn_unless_unit_power(x)
        sender = _after_sending(sender, sent)
        noise_var = to_device(noise_var, received)
        found, distortion, _ = estimate(self.equalizer, received, taps, noise_var, sender)
        return Reception(*found.widened(distortion))

    @check.deferred
    def nmse_db(
        self,
        bits: Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        channel: Paths | Tensor | None = None,
    ) -> Tensor:
        """Return the estimator's normalised mean squared error (NMSE) in dB, a scalar.

        That is the power of its taps' error over that of the true taps, each summed over all
        samples, delays and blocks. The arguments are those of ``forward``.
        """
        if self.estimator is None:
            raise ValueError("the link has no estimator, and knows its channel")
        sender, noise_var = self.sender, _noise_var(snr_db)
        sent = sender.send(self._symbols(sender, bits))
        received, taps = self._propagate(sent.samples, noise_var, generator, channel)
        receiver = self._receivers.of_forward
        flat = self._flattened(receiver, received, taps, noise_var, _after_sending(sender, sent))
        assert flat.taps is not None
        found, _ = self.estimator(flat.received, flat.noise_var, flat.sender, receiver)
        count = max(found.shape[-1], flat.taps.shape[-1])
        found, true = (pad(one, (0, count - one.shape[-1])) for one in (found, flat.taps))
        return decibels(power(found - true).sum() / power(true).sum())

    def settings(self) -> dict[str, object]:
        return settings_of(self, "prefix", "oversampling")

    def __setattr__(self, name: str, value: Tensor | nn.Module) -> None:
        super().__setattr__(name, value)
        if name in _RECEIVING and "_receivers" in vars(self):
            self._set_up()

    def __getstate__(self) -> dict[str, object]:
        derived = "_receivers", "_statistics"
        return {
            name: value for name, value in super().__getstate__().items() if name not in derived
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._set_up()

    def _set_up(self) -> None:
        """Choose the receiver. The default ones are no children, since they add no weights."""
        self._statistics = StatisticsCache()
        linear = MMSEReceiver(self.equalizer, self.demapper)
        if self.receiver is not None:
            self._receivers = _Receivers(self.receiver, self.receiver)
        elif self.frame is None and self.estimator is None:
            self._receivers = _Receivers(InformedReceiver(self.equalizer, self.demapper), linear)
        else:
            self._receivers = _Receivers(linear, linear)

    def _symbols(self, sender: Sender, bits: Tensor) -> Tensor:
        return sender.frame.fill(self.constellation.map(bits))

    def _taps(self, channel: Paths | Tensor, like: Tensor) -> Tensor:
        return as_taps(channel, self.afdm.n, roll_off_of(self.afdm), like)

    def _propagate(
        self,
        samples: Tensor,
        noise_var: Tensor,
        generator: torch.Generator | None,
        channel: Paths | Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        if channel is None and self.channel is not None:
            channel = self.channel(samples.shape[:-1], generator)
        taps = self._taps(samples.new_ones(1, 1) if channel is None else channel, samples)
        return awgn(faded(self.afdm, samples, taps, self.prefix), noise_var, generator), taps

    def _detect(
        self,
        receiver: Receiver,
        received: Tensor,
        taps: Tensor | None,
        noise_var: Tensor,
        sender: Sender,
    ) -> Tensor:
        """Give a receiver what its role allows, in the shapes that the role declares."""
        if taps is not None and any(declared(receiver, "informed")):
            # It takes any shapes, and its equalizer sees the user's own.
            sender = for_one_call(sender, received, self._statistics, flat=False)
            return receiver(received, taps, to_device(noise_var, received), sender)
        width = sender.frame.count * self.constellation.bits_per_symbol
        batch = _batch_of(received, taps, noise_var)
        if not (count := batch.numel()):
            return received.real.new_zeros(*batch, width)
        received, taps, noise_var, sender = self._flattened(
            receiver, received, taps, noise_var, sender
        )
        if taps is None:
            assert self.estimator is not None
            taps, noise_var = self.estimator(received, noise_var, sender, receiver)
        llr = receiver(received, taps, noise_var, sender)
        if llr.shape != (count, width):
            raise ValueError(f"the receiver gave shape {list(llr.shape)}, not {[count, width]}")
        return llr.reshape(*batch, width)

    def _flattened(
        self,
        receiver: Receiver,
        received: Tensor,
        taps: Tensor | None,
        noise_var: Tensor,
        sender: Sender,
    ) -> _Flat:
        if not any(declared(receiver, "informed")):
            sender = replace(sender, transmission=None)
        batch, n = _batch_of(received, taps, noise_var), self.afdm.n
        received, count = received.expand(*batch, n), batch.numel()
        return _Flat(
            received=received.reshape(count, n),
            taps=None if taps is None else taps.expand(*batch, n, -1).reshape(count, n, -1),
            noise_var=cast(noise_var, received.real).expand(batch).flatten(),
            sender=for_one_call(sender, received, self._statistics, flat=True),
        )


def _batch_of(received: Tensor, taps: Tensor | None, noise_var: Tensor) -> torch.Size:
    batch = check.common_shape("snr_db", noise_var.shape, "the batch", received.shape[:-1])
    if taps is None:
        return batch
    return check.common_shape("the channel's batch", taps.shape[:-2], "the batch", batch)


def _after_sending(sender: Sender, sent: Transmission) -> Sender:
    """Return the sender with what came with some blocks."""
    return replace(sender, side_information=sent.side_information, transmission=sent)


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
