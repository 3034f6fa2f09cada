"""The AFDM modulator, with the perturbation of c2 as a differentiable input."""

import math
from collections.abc import Iterable
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.numerics.devices import cast
from torch_afdm.parts.base import ExactModule, as_arguments, settings_of
from .pulses import Pulsed, checked_roll_off, pulse_settings
from .spectral import fft, ifft, phasor

MAX_SUBCARRIERS = 65_536


def exact_phase(rate: float, multiples: Iterable[int]) -> Tensor:
    """Return ``2 pi rate k`` modulo ``2 pi`` for each integer k, as float64.

    The reduction is done in integers: at n = 65,536 even float64 would keep only six digits.
    """
    numerator, denominator = rate.as_integer_ratio()
    turns = [numerator * k % denominator / denominator for k in multiples]
    return 2 * math.pi * torch.tensor(turns, dtype=torch.float64)


class AFDM(Pulsed, ExactModule, read_only=("n", "c1", "c2")):
    """Affine frequency division multiplexing with a per-subcarrier perturbation of c2.

    ``s = chirp(c1) * ifft(chirp(c2) * x * exp(j theta))``, with a unitary transform and
    ``chirp(c)[k] = exp(j 2 pi c k^2)``. Precision and device follow the input.

    Args:
        n: Subcarriers per block, from 2 to 65,536.
        c1: Rate of the time-domain chirp, in cycles per squared sample. None means ``5 / (2n)``.
        c2: Rate of the subcarrier-domain chirp, in cycles per squared index.
        roll_off: That of its root-raised-cosine pulse, from 0 to 1; 0 is a brick wall. The blocks
            here are the samples before that pulse: see :func:`oversample`.

    Example:
        >>> afdm = AFDM(n=8)
        >>> x = torch.ones(3, 8, dtype=torch.cfloat)
        >>> torch.allclose(afdm.demodulate(afdm(x)), x, atol=1e-6)
        True
    """

    def __init__(
        self, n: int = 64, c1: float | None = None, c2: float = 2**0.5, *, roll_off: float = 0.0
    ) -> None:
        super().__init__()
        self.n = n = check.integer("n", n, 2, MAX_SUBCARRIERS)
        self.c1 = 5 / (2 * n) if c1 is None else check.number("c1", c1)
        self.c2 = check.number("c2", c2)
        self._roll_off = checked_roll_off(roll_off)
        squares = [k * k for k in range(n)]
        self._pre_chirp = phasor(exact_phase(self.c2, squares))
        self._post_chirp = phasor(exact_phase(self.c1, squares))
        self._wrap = phasor(exact_phase(-self.c1, (n * n + 2 * n * k for k in range(-n, 0))))

    def forward(self, x: Tensor, theta: Tensor | None = None) -> Tensor:
        """Modulate.

        Args:
            x: Symbols, complex ``[..., n]``.
            theta: Rotation of each subcarrier in radians, real ``[..., n]``; it broadcasts
                with ``x``. None gives conventional AFDM.

        Returns:
            Time-domain blocks without a prefix, complex ``[..., n]``.
        """
        check.blocks("symbols", x, self.n)
        check.finite("symbols", x)
        pre, post = chirps(self, x)
        if theta is None:
            return post * ifft(pre * x)
        check.phases("theta", theta, self.n)
        return _Modulate.apply(*paired(x, theta), pre, post)

    def demodulate(self, s: Tensor) -> Tensor:
        """Return the symbols ``[..., n]`` of blocks ``[..., n]``, still rotated by any theta."""
        check.blocks("signal", s, self.n)
        check.finite("signal", s)
        pre, post = chirps(self, s)
        return pre.conj() * fft(post.conj() * s)

    def delta_c2(self, theta: Tensor) -> Tensor:
        """Return the change of c2 that rotates subcarrier m by ``theta[m]``: float64 ``[..., n]``.

        It is ``theta[m] / (2 pi m^2)``. No change of c2 moves subcarrier 0, so entry 0 is zero.
        """
        check.phases("theta", theta, self.n)
        m = torch.arange(1, self.n, dtype=torch.float64, device=theta.device)
        return pad(theta[..., 1:].double() / (2 * math.pi * m.square()), (1, 0))

    def add_prefix(self, s: Tensor, length: int) -> Tensor:
        """Put a chirp-periodic prefix before blocks ``[..., n]``, giving ``[..., length + n]``.

        For k < 0, ``s[k] = s[n + k] exp(-j 2 pi c1 (n^2 + 2 n k))``.
        """
        check.blocks("signal", s, self.n)
        start = self.n - check.integer("prefix length", length, 0, self.n)
        return torch.cat([s[..., start:] * cast(self._wrap[start:], s), s], -1)

    def remove_prefix(self, r: Tensor, length: int) -> Tensor:
        """Return the last n samples of ``[..., length + n]``."""
        check.blocks("signal", r)
        if r.shape[-1] != check.integer("prefix length", length, 0, self.n) + self.n:
            raise ValueError(
                f"signal has {r.shape[-1]} samples, but prefix and block have {length} + {self.n}"
            )
        return r[..., length:]

    def zero_pad(self, s: Tensor, length: int) -> Tensor:
        """Put a silent guard after blocks ``[..., n]``, giving ``[..., n + length]``."""
        check.blocks("signal", s, self.n)
        return pad(s, (0, check.integer("padding length", length, 0)))

    def settings(self) -> dict[str, object]:
        return settings_of(self, "n", "c1", "c2") | pulse_settings(self)

    def extra_repr(self) -> str:
        return as_arguments(AFDM.settings(self))

    @property
    def is_cyclic(self) -> bool:
        """Whether the prefix is a plain copy of the block's end."""
        turns = (self.c1 * self.n * self.n, 2 * self.c1 * self.n)
        return all(abs(turn - round(turn)) < 1e-9 * self.n for turn in turns)


def is_ofdm(modulator: object) -> bool:
    """Tell whether a modulator's chirp is too slow to move a symbol off its subcarrier."""
    return isinstance(modulator, AFDM) and abs(2 * modulator.n * modulator.c1) < 0.5


def fixed_subcarriers(modulator: object) -> int:
    """Return how many of the first subcarriers are never rotated. No c2 moves an AFDM's first."""
    return 1 if isinstance(modulator, AFDM) else 0


def chirps(afdm: AFDM, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the chirps ``[n]`` before and after the inverse DFT, in the dtype of ``like``."""
    return cast(afdm._pre_chirp, like), cast(afdm._post_chirp, like)


def paired(x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Return symbols and their perturbation in one shape, and in the precision of ``x``."""
    theta = theta.to(x.dtype if theta.is_complex() else x.real.dtype)
    if theta.shape == x.shape:
        return x, theta
    shape = check.common_shape("theta", theta.shape, "the symbols", x.shape)
    return x.expand(shape), theta.expand(shape)


def is_chirped(modulator: object) -> TypeGuard[AFDM]:
    """Tell whether a modulator is an AFDM, and no subclass with a transform of its own."""
    return isinstance(modulator, AFDM) and type(modulator).demodulate is AFDM.demodulate


def prefix_phases(afdm: AFDM, length: int, factor: int) -> Tensor:
    """Return what an interpolated prefix has over a plain copy, ``[factor * length]``."""
    # Whole cycles per sample do not show in the samples. Between them they would leave the band.
    drift = math.remainder(2 * afdm.n * afdm.c1, 1)
    between = phasor(-2 * math.pi * drift * torch.arange(factor, dtype=torch.float64) / factor)
    return (afdm._wrap[afdm.n - length :, None] * between.to(afdm._wrap)).flatten()


class _Modulate(torch.autograd.Function):
    """Perturbed modulation. The map is unitary in x, so its backward pass is a demodulation."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, theta: Tensor, pre: Tensor, post: Tensor) -> Tensor:
        return post * ifft(pre * x * phasor(theta))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        x, theta, pre, post = ctx.saved_tensors
        grad_x = fft(post.conj() * grads[0]) * (pre * phasor(theta)).conj()
        return grad_x, (x.conj() * grad_x).imag if ctx.needs_input_grad[1] else None, None, None
