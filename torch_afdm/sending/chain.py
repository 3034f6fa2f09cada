"""The sending chain. The link, the radar, ``compare``, the limits and ``design`` all send by it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from torch_afdm.amplifiers.output import amplify_in_band
from torch_afdm.arguments.warning import warn
from torch_afdm.parts.roles import Amplifier, Modulator, declared
from torch_afdm.regions.kinds import kind_of, perturb
from torch_afdm.regions.rotations import Rotations
from torch_afdm.waveform.constellation import Constellation, exact_points
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import power, rotate
from .adapter import Adapter
from .block_settings import BlockSettings
from .trains import as_trains, train_blocks_of


@dataclass(frozen=True)
class Chain:
    """A frame, a transmitter and an amplifier. A design reaches only data and reserved places."""

    transmitter: Adapter
    frame: Frame
    pa: Amplifier | None = None  # None is linear.
    oversampling: int = 1  # the amplifier's rate over the sample rate

    @property
    def modulator(self) -> Modulator:
        """The one that undoes the transmitter."""
        return self.transmitter.modulator

    @functools.cached_property
    def block_settings(self) -> BlockSettings | None:
        """The transmitter's settings, if they differ between blocks."""
        return BlockSettings.of(self.transmitter.module)

    @functools.cached_property
    def train_blocks(self) -> int | None:
        """The blocks in a train, if the transmitter designs whole ones."""
        return train_blocks_of(self.transmitter.module)

    def send(
        self, x: Tensor, theta: Tensor | None = None, slots: Tensor | None = None
    ) -> "Transmission":
        """Send whole blocks of symbols ``[..., n]``, as :meth:`Frame.fill` gives them.

        Args:
            x: The symbols. If the transmitter designs trains, consecutive blocks make them up.
            theta: A perturbation in place of the designer's.
            slots: With settings per block, whose each block takes, ``[..., 1]``. None takes x to
                be a whole batch.
        """
        free = None if self.frame.is_all_data else self.frame.data | self.frame.reserved
        if self.train_blocks:
            clean, theta = self._send_trains(x, free, theta)
        elif slots is None or self.block_settings is None:
            clean, theta = self.transmitter.send(x, free, theta)
        else:
            clean, theta = self.block_settings.send(self.transmitter, x, slots, free, theta)
        return Transmission(self, x, theta, clean, self.amplify(clean))

    def samples(
        self, x: Tensor, theta: Tensor | None = None, slots: Tensor | None = None
    ) -> Tensor:
        """Return the samples of :meth:`send` alone. A compiled layer makes them in one pass."""
        if theta is None and slots is None and self.frame.is_all_data and not self.train_blocks:
            return self.amplify(self.transmitter.output(x))
        return self.send(x, theta, slots).samples

    def amplify(self, clean: Tensor) -> Tensor:
        """Return what the amplifier makes of blocks ``[..., n]``, behind the matched filter."""
        return amplify_in_band(self.pa, clean, self.oversampling, roll_off_of(self.modulator))

    def warn_of_bounds(self, constellation: Constellation) -> None:
        """Warn if the designer's bounds cause errors without noise, or let it move the pilots."""
        region = self.transmitter.region
        if region is not None and not self.transmitter.side_information_bits:
            region.warn_if_unsafe(region.size, exact_points(constellation), constellation.name)
        self.warn_of_pilots()

    def warn_of_pilots(self) -> None:
        """Warn if the designer counts on a change that the frame forbids, and so does less well."""
        region = self.transmitter.region
        pilots = self.frame.pilots != 0
        if region is not None and pilots.any() and (region.free.cpu() & pilots).any():
            warn(
                f"the designer counts on {region.verb} the pilots, which the frame does not allow: "
                "give its problem theta_safe=frame.bounds(...)"
            )
        for reserved in declared(self.transmitter.designer, "problem.reserved"):
            if (reserved.cpu() & self.frame.empty).any():
                warn(
                    "the designer counts on filling subcarriers that the frame leaves empty: name "
                    "them as the frame's reserved ones"
                )

    def _send_trains(
        self, x: Tensor, free: Tensor | None, theta: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        trains = as_trains(x, self.train_blocks)
        given = None if theta is None else theta.expand(x.shape).reshape(trains.shape)
        clean, theta = self.transmitter.send(trains, free, given)
        return clean.reshape(x.shape), None if theta is None else theta.reshape(x.shape)


@dataclass(frozen=True)
class Transmission:
    """Some blocks on their way through a chain. Each tensor is ``[..., n]``."""

    chain: Chain
    symbols: Tensor
    perturbation: Tensor | None  # None if the transmitter has no designer
    clean: Tensor  # before the amplifier
    samples: Tensor  # behind it

    @property
    def rotations(self) -> Tensor | None:
        """The perturbation in radians, if it is one that a receiver models as rotations."""
        theta = self.perturbation
        return None if theta is None else kind_of(theta).rotations(theta)

    @property
    def perturbation_or_zeros(self) -> Tensor:
        """The perturbation; without any, rotations by zero."""
        return Rotations.zeros(self.symbols) if self.perturbation is None else self.perturbation

    @property
    def side_information(self) -> Tensor | None:
        """The rotations, if the receiver is told them."""
        return self.rotations if self.chain.transmitter.side_information_bits else None

    @property
    def expected(self) -> Tensor:
        """The symbols that a receiver expects to demodulate."""
        return rotate(self.symbols, self.side_information)

    def only_perturbs(self) -> bool:
        """Tell whether the transmitter has done no more than to perturb and to modulate."""
        plain = self.chain.modulator(perturb(self.symbols, self.perturbation))
        return bool(power(self.clean - plain).sum() <= 1e-10 * power(plain).sum())

    def rearranged(self, change: Callable[[Tensor], Tensor]) -> "Transmission":
        """Return it with a change of shape to each tensor."""
        return replace(
            self,
            symbols=change(self.symbols),
            perturbation=None if self.perturbation is None else change(self.perturbation),
            clean=change(self.clean),
            samples=change(self.samples),
        )
