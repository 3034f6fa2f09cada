"""The roles between the amplifier and the LLRs. Each callable of the right form plays one."""

from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Generator, Tensor

from torch_afdm.channels.paths import Paths
from torch_afdm.parts.roles import Modulator
from .sender import Sender

# As mmse_equalize and Constellation.llr.
Equalizer = Callable[[Modulator, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
Demapper = Callable[[Tensor, Tensor], Tensor]


class Channel(Protocol):
    """A source of channels, such as :class:`JakesChannel`."""

    def __call__(self, batch: Sequence[int], generator: Generator | None, /) -> Paths | Tensor:
        """Draw one for each block: :class:`Paths`, or taps ``[*batch, n, taps]``."""


class Receiver(Protocol):
    """A map from received samples to LLRs, such as :class:`MMSEReceiver`."""

    def __call__(
        self, received: Tensor, taps: Tensor, noise_var: Tensor, sender: Sender, /
    ) -> Tensor:
        """Return ``ln P(1) / P(0)`` for the bits on the data subcarriers, ``[blocks, bits]``.

        Args:
            received: Blocks without their prefix, complex ``[blocks, n]``.
            taps: The channel, complex ``[blocks, n, taps]``.
            noise_var: N0, linear, ``[blocks]``.
            sender: The transmitter, its amplifier and its frame.
        """


class Estimator(Protocol):
    """Finds the channel, as :class:`PilotEstimator` does. It may declare its ``max_delay``."""

    def __call__(
        self, received: Tensor, noise_var: Tensor, sender: Sender, receiver: Receiver, /
    ) -> tuple[Tensor, Tensor]:
        """Return the taps ``[blocks, n, taps]``, and N0 plus the power of their error ``[blocks]``.

        The arguments are those of a :class:`Receiver`, and the link's receiver itself.
        """
