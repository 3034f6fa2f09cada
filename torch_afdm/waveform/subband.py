"""A modulator that fills only the middle of the band."""

import torch
from torch import Tensor

from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.base import Part, settings_of
from .otfs import OTFS
from .spectral import fft, ifft


class Subband(Part):
    """A smaller OTFS or single carrier, on as many subcarriers about the carrier.

    With a single carrier this is DFT-spread OFDM. The other symbols lie on the subcarriers at the
    band's edges, so that the map is unitary; a frame leaves them empty.

    Args:
        inner: The modulator of the symbols that are used.
        used: Which those are, bool ``[n]``.
    """

    is_cyclic = True

    def __init__(self, inner: OTFS, used: Tensor) -> None:
        super().__init__()
        self.inner, self.n = inner, len(used)
        self.order = (~used).to(torch.uint8).argsort(stable=True)  # the used ones first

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
        return settings_of(self, "n", "order")

    def extra_repr(self) -> str:
        return f"n={self.n}"
