"""Rayleigh fading with the Doppler spectrum of Jakes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, concerning
from torch_afdm.parts.base import settings_of
from .paths import Paths, checked_delays
from .profiles import profile

SPEED_OF_LIGHT = 299_792_458.0


@dataclass(frozen=True, repr=False)
class JakesChannel:
    """Rayleigh paths with Jakes Doppler, at unit total power. The defaults are the paper's.

    Each path arrives from a uniform angle, so its shift is ``max_doppler cos(angle)``.

    Args:
        carrier_hz: Carrier frequency.
        spacing_hz: Subcarrier spacing.
        speed_kmh: Speed of the terminal.
        delays: Each path's delay in samples, which may be fractional as for :class:`Paths`.
        powers_db: Each path's relative mean power. None makes them equal.

    Example:
        >>> round(JakesChannel().max_doppler, 3)
        0.124
    """

    carrier_hz: float = 4e9
    spacing_hz: float = 15e3
    speed_kmh: float = 500.0
    delays: Sequence[float] = (0, 1, 2)
    powers_db: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check.positive("carrier_hz", self.carrier_hz)
        check.positive("spacing_hz", self.spacing_hz)
        check.number("speed_kmh", self.speed_kmh, 0)
        with concerning("delays"):
            for delay in self.delays:
                check.number("each delay", delay, 0)
        if not len(self.delays):
            raise SettingError("`delays` is empty, but a channel needs a path")
        checked_delays(self.delays)
        if self.powers_db is not None:
            powers = check.constants("powers_db", self.powers_db, -math.inf)
            if powers.shape != (len(self.delays),):
                raise SettingError(
                    f"`powers_db` has {powers.numel()} entries, but `delays` has {len(self.delays)}"
                )

    @classmethod
    def profile(
        cls,
        name: str,
        n: int,
        delay_spread_s: float | None = None,
        *,
        carrier_hz: float = 4e9,
        spacing_hz: float = 15e3,
        speed_kmh: float = 500.0,
    ) -> Self:
        """Return one of 3GPP's channels.

        Args:
            name: ``"EVA"``, ``"ETU"``, ``"TDL-A"``, ``"TDL-B"`` or ``"TDL-C"``.
            n: Subcarriers per block. With the spacing, it gives the sample rate.
            delay_spread_s: RMS delay spread in seconds. EVA and ETU have their own by default.
            carrier_hz: Carrier frequency.
            spacing_hz: Subcarrier spacing.
            speed_kmh: Speed of the terminal.

        Example:
            >>> JakesChannel.profile("TDL-A", 256, 100e-9).max_delay
            16
        """
        if delay_spread_s is not None:
            check.number("delay_spread_s", delay_spread_s, 0, 1e-2)
        seconds, powers_db = profile(name, delay_spread_s)
        rate = check.integer("n", n, 2) * spacing_hz
        delays = tuple(time * rate for time in seconds)
        return cls(carrier_hz, spacing_hz, speed_kmh, delays, tuple(powers_db))

    @property
    def max_delay(self) -> int:
        """The last tap's delay in samples, with any bulk delay. The prefix must be this long."""
        return Paths([0j], self.delays, [0.0]).max_delay

    @property
    def max_doppler(self) -> float:
        """The largest shift, in subcarrier spacings."""
        return self.speed_kmh / 3.6 / SPEED_OF_LIGHT * self.carrier_hz / self.spacing_hz

    def __call__(self, batch: Sequence[int], generator: torch.Generator | None = None) -> Paths:
        """Draw an independent channel for each block: :class:`Paths` of ``[*batch, paths]``."""
        shape = (*batch, len(self.delays))
        device = generator.device if generator else None
        levels = [0.0] * len(self.delays) if self.powers_db is None else self.powers_db
        powers = (torch.tensor(levels, device=device) * math.log(10) / 10).softmax(-1)
        fading = torch.randn(shape, dtype=torch.complex128, generator=generator, device=device)
        angles = 2 * math.pi * torch.rand(shape, generator=generator, device=device)
        return Paths(fading * powers.sqrt(), self.delays, self.max_doppler * angles.cos())

    def __repr__(self) -> str:
        """State the settings, which identify a channel in stored results."""
        names = "carrier_hz", "spacing_hz", "speed_kmh", "delays", "powers_db"
        shown = ", ".join(f"{name}={value!r}" for name, value in settings_of(self, *names).items())
        return f"{type(self).__qualname__}({shown})"
