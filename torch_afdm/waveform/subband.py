"""A modulator that fills only the middle of the band."""

import torch
from torch import Tensor

from torch_afdm.arguments.errors import SettingTypeError
from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.base import Part, settings_of
from torch_afdm.parts.roles import Modulator
from .frame import Frame
from .otfs import OTFS
from .pulses import Pulsed, pulse_settings
from .single_carrier import SingleCarrier
from .spectral import fft, ifft

GAPS = "the frame's empty subcarriers would be gaps in its samples"


class Subband(Pulsed, Part):
    """A smaller OTFS or single carrier, on as many subcarriers about the carrier.

    With a single carrier this is DFT-spread OFDM. The other symbols lie on the subcarriers at the
    band's edges, so that the map is unitary; a frame leaves them empty.

    Args:
        inner: The modulator of the symbols that are used. Its pulse is that of the whole band.
        used: Which those are, bool ``[n]``.
    """

    is_cyclic = True

    def __init__(self, inner: OTFS, used: Tensor) -> None:
        super().__init__()
        self.inner, self.n = inner, len(used)
        self.order = (~used).to(torch.uint8).argsort(stable=True)  # the used ones first
        self._roll_off = inner.roll_off

    def forward(self, x: Tensor) -> Tensor:
        """Return time-domain blocks ``[..., n]``, without a prefix, for symbols ``[..., n]``."""
        m = self.inner.n
        x = x.index_select(-1, to_device(self.order, x))
        band = fft(self.inner(x[..., :m])).roll(m // 2, -1)
        return ifft(torch.cat([band, x[..., m:]], -1).roll(-(m // 2), -1))

    def demodulate(self, s: Tensor) -> Tensor:
        """Return the symbols ``[..., n]`` of blocks ``[..., n]``."""
        m = self.inner.n
        spectrum = fft(s).roll(m // 2, -1)
        used = self.inner.demodulate(ifft(spectrum[..., :m].roll(-(m // 2), -1)))
        x = torch.cat([used, spectrum[..., m:]], -1)
        return x.index_select(-1, to_device(self.order.argsort(), s))

    def add_prefix(self, s: Tensor, length: int) -> Tensor:
        """Put a cyclic prefix before blocks ``[..., n]``, giving ``[..., length + n]``."""
        return OTFS(self.n, 1).add_prefix(s, length)

    def settings(self) -> dict[str, object]:
        return settings_of(self, "n", "order") | pulse_settings(self)

    def extra_repr(self) -> str:
        return f"n={self.n}"


class DFTSpreadOFDM(Subband):
    """A single carrier on the middle of the band, with empty subcarriers at both edges.

    Args:
        frame: Its data and pilots are spread by a DFT. As many subcarriers as it leaves empty or
            reserves lie at the band's edges, wherever the frame has them.
        roll_off: That of the whole band's pulse, as for :class:`AFDM`.

    Example:
        >>> frame = Frame.of(8, empty=[3, 4])
        >>> s = DFTSpreadOFDM(frame)(frame.fill(torch.randn(6, dtype=torch.cfloat)))
        >>> (torch.fft.fft(s).abs() < 1e-5).nonzero().flatten().tolist()
        [3, 4]
    """

    def __init__(self, frame: Frame, *, roll_off: float = 0.0) -> None:
        if not isinstance(frame, Frame):
            raise SettingTypeError(f"`frame` must be a Frame, as from Frame.of, but is {frame!r}")
        used = frame.used
        super().__init__(SingleCarrier(int(used.sum()), roll_off=roll_off), used)


def with_guard_band(modulator: Modulator, frame: Frame) -> Modulator | str:
    """Return the modulator that leaves a frame's empty subcarriers empty, or why there is none.

    The symbols of OTFS and a single carrier lie in time, where an empty one would only waste
    power. They leave as many subcarriers empty instead, at the band's edges. Reserved ones lie
    there too.
    """
    used = int(frame.used.sum())
    if not isinstance(modulator, OTFS) or used == frame.n:
        return modulator
    if type(modulator) not in (OTFS, SingleCarrier):
        return GAPS
    if used < 2 or used % modulator.doppler_bins:
        return (
            f"its Doppler bins, {modulator.doppler_bins}, do not fit the {used} subcarriers in use"
        )
    return Subband(OTFS(used, modulator.doppler_bins, roll_off=modulator.roll_off), frame.used)
