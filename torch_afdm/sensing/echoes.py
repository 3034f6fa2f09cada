"""Point targets, and their echoes of a block or a train."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.channels.paths import Paths
from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.metrics import ACF_PADDING
from torch_afdm.waveform.prefixes import has_cyclic_prefix, warn_unless_cyclic
from torch_afdm.waveform.pulses import passband, roll_off_of
from torch_afdm.waveform.spectral import fft, ifft, phasor
from .filters import block_period


def draw_targets(
    batch: Sequence[int],
    delays: Sequence[float],
    rcs: Sequence[float],
    dopplers: Sequence[float] | None = None,
    generator: torch.Generator | None = None,
) -> Paths:
    """Return point targets of amplitude ``sqrt(rcs)`` and uniform phase, as ``[*batch, targets]``.

    Args:
        batch: The batch shape.
        delays: Each target's round trip in samples, whole or not.
        rcs: Each target's radar cross section, as a linear echo power.
        dopplers: Each target's shift in subcarrier spacings, positive if it recedes; or zeros.
        generator: The source of the phases.
    """
    dopplers = [0.0] * len(delays) if dopplers is None else dopplers
    if not len(delays) == len(rcs) == len(dopplers):
        raise SettingError(
            f"`delays`, `rcs` and `dopplers` need one entry per target, but have {len(delays)}, "
            f"{len(rcs)} and {len(dopplers)}"
        )
    device = generator.device if generator else None
    turns = torch.rand(*batch, len(delays), dtype=torch.float64, generator=generator, device=device)
    amplitudes = check.constants("rcs", rcs, 0).sqrt().to(turns)
    return Paths(amplitudes * phasor(2 * math.pi * turns), delays, dopplers)


def echo(
    afdm: Modulator,
    signal: Tensor,
    targets: Paths,
    acf: str = "periodic",
    *,
    prefix: int | None = None,
) -> Tensor:
    """Return the noiseless echo of blocks ``[..., n]`` from targets with delays below n.

    The echo is taken behind the matched filter of the modulator's pulse. A fractional delay acts
    through that pulse, uncut and without any bulk delay. The echo is differentiable in the signal,
    and in the targets' gains, delays and shifts.

    Args:
        afdm: The modulator.
        signal: Blocks without a guard, complex ``[..., n]``.
        targets: Their amplitudes, delays and Doppler shifts.
        acf: ``"periodic"`` sends a prefix that covers every delay, and returns the n samples after
            it. ``"aperiodic"`` sends the block between silences, and returns 2n samples.
        prefix: If given, ``signal`` is a train ``[..., blocks, n]``, each block after a prefix of
            so many samples. The targets ``[..., targets]`` keep their delays; their phases run on.
    """
    if acf == "periodic":
        warn_unless_cyclic(afdm, "matched_filter finds this echo only if it is given afdm")
    return reflect(afdm, signal, targets, acf, prefix)


def reflect(
    afdm: Modulator, signal: Tensor, targets: Paths, acf: str, prefix: int | None = None
) -> Tensor:
    """Return the :func:`echo`, for a caller whose filter knows the prefix."""
    check.blocks("signal", signal, afdm.n)
    model = EchoModel(signal, acf, afdm, prefix)
    model.check(targets)
    echoes = model.echo(targets.gains, targets.delays, targets.dopplers)
    return echoes.squeeze(-2) if prefix is None else echoes


class EchoModel:
    """The echoes of some trains ``[..., blocks, n]``. Without a prefix, each block is a train.

    The targets' gains, delays and shifts are ``[..., targets]``.
    """

    def __init__(
        self, signal: Tensor, acf: str, afdm: Modulator | None, prefix: int | None
    ) -> None:
        self.n = n = signal.shape[-1]
        self.prefix = prefix
        length = n * ACF_PADDING[check.choice("acf", acf, ACF_PADDING)]
        period = block_period(signal, prefix, acf)
        sent = signal.unsqueeze(-2) if prefix is None else signal
        if acf != "periodic":
            sent = pad(sent, (n, n))
        elif afdm is not None and not has_cyclic_prefix(afdm):
            sent = afdm.add_prefix(sent, n)
        self._spectrum, self.length = fft(sent).unsqueeze(-3), length
        exact: dict = {"dtype": torch.float64, "device": signal.device}
        size = sent.shape[-1]
        # Each bin's frequency, ``[aliases, size]``. A pulse folds two onto it, with these shares.
        self._frequencies, self._shares = torch.fft.fftfreq(size, **exact).unsqueeze(0), None
        if roll_off := roll_off_of(afdm):
            self._frequencies = 2 * torch.fft.fftfreq(2 * size, **exact).view(2, size)
            self._shares = passband(2 * size, size, 2, roll_off, signal.device).view(2, size)
        self._starts = torch.arange(sent.shape[-2], **exact).unsqueeze(-1) * period
        self._times = torch.arange(length, **exact) / n
        self.duration = sent.shape[-2] * period  # in units of n samples
        self.middle = (self.duration - period) / 2 + (n - 1) / (2 * n)

    def check(self, targets: Paths) -> None:
        """Require targets that fit the batch, and whose echoes stay within their blocks."""
        if (reach := targets.max_delay - 2 * targets.bulk_delay) >= self.n:
            raise ValueError(f"a target's delay is {reach}, but must be below n={self.n}")
        if self.prefix is not None and reach > self.prefix:
            raise SettingError(
                f"`prefix` is {self.prefix} samples, but a target's delay is {reach}"
            )
        batch = self._spectrum.shape[:-3]
        check.common_shape("the targets", targets.delays.shape[:-1], "the batch", batch)

    def echo(self, gains: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
        """Return the sum of the targets' echoes, ``[..., blocks, samples]``."""
        delayed = self._samples(self._delaying(delays))
        return (delayed * self._turns(dopplers, gains)).sum(-3)

    def slopes(self, delays: Tensor, dopplers: Tensor) -> Tensor:
        """Return each unit target's echo, and its derivatives by the delay and by the shift.

        They are ``[..., 3, targets, blocks, samples]``. The last holds the target's phase fixed at
        the ``middle`` of the train, where that phase tells nothing of the shift.
        """
        gains = self._delaying(delays)
        turns = self._turns(dopplers, torch.ones_like(dopplers))
        echoes = self._samples(gains) * turns
        by_delay = self._samples(gains * (-2j * math.pi * self._frequencies).to(gains)) * turns
        times = self._starts + self._times - self.middle
        return torch.stack([echoes, by_delay, echoes * (-2j * math.pi * times).to(echoes)], -4)

    def _delaying(self, delays: Tensor) -> Tensor:
        """Return what each delay makes of each frequency, ``[..., targets, aliases, size]``."""
        gains = self._phasor(delays, self._frequencies)
        return gains if self._shares is None else gains * self._shares.to(gains.real.dtype)

    def _samples(self, gains: Tensor) -> Tensor:
        return ifft(self._spectrum * gains.sum(-2, keepdim=True))[..., -self.length :]

    def _turns(self, dopplers: Tensor, gains: Tensor) -> Tensor:
        of_blocks = self._phasor(dopplers, self._starts)
        return (
            gains[..., None, None].to(of_blocks) * of_blocks * self._phasor(dopplers, self._times)
        )

    def _phasor(self, values: Tensor, axis: Tensor) -> Tensor:
        angles = to_device(values, axis)[..., None, None] * (-2 * math.pi * axis)
        return phasor(angles).to(self._spectrum)
