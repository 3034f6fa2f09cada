"""A modulator as a design sees it: a unitary map, and its adjoint."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_afdm.arguments.errors import SettingError
from torch_afdm.numerics.devices import cast
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.roles import Modulator
from .afdm import chirps, is_chirped
from .spectral import fft, ifft


class Basis(NamedTuple):
    """``s = modulate(chirp x)``. An AFDM's first chirp is kept apart, so no step repeats it."""

    chirp: Tensor  # [n]; ones for any other modulator
    last_chirp: Tensor  # an AFDM's, after its inverse DFT
    other: Modulator | None  # the modulator, unless it is an AFDM

    @classmethod
    def of(cls, modulator: Modulator, like: Tensor) -> Self:
        """Return a modulator's, in the dtype and on the device of ``like``."""
        if is_chirped(modulator):
            return cls(*chirps(modulator, like), None)
        ones = like.new_ones(modulator.n)
        return cls(ones, ones, modulator)

    def modulate(self, symbols: Tensor) -> Tensor:
        """Return the samples ``[..., n]`` of chirped symbols."""
        return self.last_chirp * ifft(symbols) if self.other is None else self.other(symbols)

    def demodulate(self, s: Tensor) -> Tensor:
        """Undo :meth:`modulate`."""
        return fft(self.last_chirp.conj() * s) if self.other is None else self.other.demodulate(s)


def trial_symbols(modulator: Modulator, like: Tensor) -> Tensor:
    """Return two blocks of noise ``[2, n]``, always the same."""
    generator = stream("modulator probe")
    noise = torch.randn(2, modulator.n, dtype=torch.complex64, generator=generator, device="cpu")
    return cast(noise, like)


@torch.no_grad()
def check_unitary(modulator: Modulator, like: Tensor) -> None:
    """Require a linear modulator that keeps the energy, and a ``demodulate`` that undoes it."""
    x = trial_symbols(modulator, like)
    s = modulator(x)
    if s.shape != x.shape:
        fault = f"makes blocks of shape {list(s.shape)} from symbols of {list(x.shape)}"
    elif not torch.allclose(s.norm(dim=-1), x.norm(dim=-1), rtol=1e-3):
        fault = f"changes their power by a factor of {float(s.norm() / x.norm()) ** 2:.4g}"
    elif not _is_near(modulator(x + 1j * x.flip(0)), s + 1j * s.flip(0)):
        fault = "is not linear"
    elif not _is_near(modulator.demodulate(s), x):
        fault = "is not undone by its demodulate"
    else:
        return
    raise SettingError(
        f"a design needs a unitary map of the symbols, but {type(modulator).__name__} {fault}"
    )


def _is_near(values: Tensor, wanted: Tensor) -> bool:
    return bool((values - wanted).norm() <= 1e-3 * wanted.norm())
