"""A single carrier with a cyclic prefix."""

from torch_afdm.parts.base import as_arguments
from .otfs import OTFS
from .pulses import pulse_settings


class SingleCarrier(OTFS):
    """DFT-spread OFDM on all n subcarriers. The two transforms cancel: symbols are samples.

    Args:
        n: Symbols per block.
        roll_off: That of their pulse, as for :class:`AFDM`.
    """

    def __init__(self, n: int = 64, *, roll_off: float = 0.0) -> None:
        super().__init__(n, doppler_bins=1, roll_off=roll_off)

    def extra_repr(self) -> str:
        return as_arguments({"n": self.n} | pulse_settings(self))
