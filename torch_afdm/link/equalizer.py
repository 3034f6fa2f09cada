"""The MMSE equalizer."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.channels.paths import Paths
from torch_afdm.channels.propagation import as_taps, cyclic_taps, power_gain
from torch_afdm.numerics.bridge import needs_gradient
from torch_afdm.numerics.devices import chunk_size, to_device
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.afdm import AFDM, chirps
from torch_afdm.waveform.otfs import OTFS
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import power
from .backend import kernels_for
from .dissection import Factor, inverse_factors

_CACHED_TAPS = 2**15
# The most taps of a block that the kernel takes: it needs over 600 bytes for each.
_MOST_COMPILED = 2**18
_FEW, _SMALL = 4, 2**18
# N0 counts as at least this much of the channel's power, which keeps G positive in float64.
_LEAST_NOISE = 1e-12


class _Biased(NamedTuple):
    """The MMSE estimates before their gains are divided out. Each field is ``[blocks, n]``.

    The errors e and the gains ``1 - e`` are both kept, since either may be too small to be found
    from the other in single precision.
    """

    estimates: Tensor
    errors: Tensor  # N0 diag(A G^-1 A^H)
    gains: Tensor  # diag(W E)

    @classmethod
    def of(cls, estimates: Tensor, errors: Tensor, like: Tensor) -> "_Biased":
        """Round results in double precision to the precision of ``like``."""
        real = torch.float32 if like.dtype is torch.complex64 else torch.float64
        return cls(estimates.to(like.dtype), errors.to(real), (1 - errors).to(real))


@check.deferred
def mmse_equalize(
    afdm: Modulator, received: Tensor, channel: Paths | Tensor, noise_var: float | Tensor
) -> tuple[Tensor, Tensor]:
    """Return unbiased MMSE estimates of unit-power symbols, and the variance of their errors.

    With ``E = H A^H`` and ``W = E^H (E E^H + N0 I)^-1``, the estimates are ``W r / diag(W E)`` and
    the variances ``1 / diag(W E) - 1``. Both are exact, yet no n x n matrix is formed: the cost
    is O(n log^2 n). The work is done in double precision, on taps in that of ``received``. For
    complex64 on a CPU it runs compiled, unless the channel needs a gradient.

    Args:
        afdm: The modulator: :class:`AFDM` or :class:`OTFS`. Another unitary one takes O(n^2).
        received: Blocks without their prefix, complex ``[..., n]``.
        channel: :class:`Paths`, or taps as for :func:`apply_channel`.
        noise_var: N0, linear: a number, or one per block ``[...]``. 0 gives zero forcing.

    Returns:
        The estimates, complex ``[..., n]``, and their variances, real ``[..., n]``.
    """
    n = afdm.n
    check.blocks("received", received, n)
    check.finite("received", received)
    taps = as_taps(channel, n, roll_off_of(afdm), received)
    taps = pad(taps, (0, 1)) if taps.shape[-1] == 1 else taps
    place = noise_var.device if isinstance(noise_var, Tensor) else "cpu"
    noise = torch.as_tensor(noise_var, dtype=torch.float64, device=place)
    check.finite("noise_var", noise)
    check.require(noise >= 0, "`noise_var` must be at least 0, but has a negative value")
    noise = to_device(noise, received)
    batch = received.shape[:-1]
    batch = check.common_shape("the channel's batch", taps.shape[:-2], "received", batch)
    batch = check.common_shape("noise_var", noise.shape, "the batch", batch)
    if not batch.numel():
        return received.new_zeros(*batch, n), received.real.new_zeros(*batch, n)
    received, noise = received.expand(*batch, n).reshape(-1, n), noise.expand(batch).reshape(-1)
    taps = taps.expand(*batch, -1, -1).reshape(-1, *taps.shape[-2:])
    is_of_dfts = type(afdm).demodulate in (AFDM.demodulate, OTFS.demodulate)
    equalize = _in_dft_basis if is_of_dfts else _in_any_basis
    biased = equalize(afdm, received, taps, noise)  # type: ignore[arg-type]
    inverse_gain = biased.gains.clamp(min=_LEAST_NOISE).reciprocal()
    estimates, variances = biased.estimates * inverse_gain, biased.errors * inverse_gain
    return estimates.reshape(*batch, n), variances.reshape(*batch, n)


def _in_dft_basis(modulator: AFDM | OTFS, received: Tensor, taps: Tensor, noise: Tensor) -> _Biased:
    """Equalize for a modulator of interleaved DFTs."""
    n, count = taps.shape[1:]
    phases = cyclic_taps(modulator, noise.new_ones(count, dtype=torch.complex128))
    if isinstance(modulator, AFDM):
        # Taking the time-domain chirp into the channel leaves a plain DFT before the symbols.
        bins, (pre, post) = 1, chirps(modulator, phases)
        phases = phases * torch.cat([post[n + 1 - count :], post]).unfold(0, count, 1).flip(-1)
    else:
        bins, pre = modulator.delay_bins, noise.new_ones(1)

    def solve(received: Tensor, taps: Tensor, noise: Tensor) -> _Biased:
        solution, factors, noise = _solve(received, taps * phases, noise)
        lags = functools.reduce(torch.add, (_lags(factor, n, bins) for factor in factors))
        # A lag stands for its negative too. So the real part of their DFT is the errors.
        lags = torch.cat([lags[:, :bins], 2 * lags[:, bins:]], -1)
        both = torch.stack([solution, noise * (bins / n) * lags], 1).unflatten(-1, (-1, bins))
        estimates, errors = torch.fft.fft(both, dim=-2).flatten(2).unbind(1)
        return _Biased.of(estimates, errors.real, received)

    definition = functools.partial(_in_chunks, solve, n * count)
    if _suits_kernel(taps) and (kernels := kernels_for(received, taps, noise)):
        basis = kernels.Demodulation(phases, bins, _LEAST_NOISE)
        biased = _Biased(*kernels.equalize(definition, received, taps, noise, basis))
    else:
        biased = definition(received, taps, noise)
    scale = (pre.conj() * (bins / n) ** 0.5).to(received)
    return biased._replace(estimates=biased.estimates * scale)


def _suits_kernel(taps: Tensor) -> bool:
    blocks, n, count = taps.shape
    # The kernel takes as long for one block as for eight. A large one repays torch's overhead.
    faster = blocks >= _FEW or n * count * (16 + count) <= _SMALL
    return faster and count <= n and n * count <= _MOST_COMPILED and not needs_gradient(taps)


def _in_any_basis(modulator: Modulator, received: Tensor, taps: Tensor, noise: Tensor) -> _Biased:
    """Equalize for any modulator, by writing out each column of the inverse's factors."""
    n = modulator.n

    def equalize(received: Tensor, taps: Tensor, noise: Tensor) -> _Biased:
        taps = cyclic_taps(modulator, taps.to(torch.complex128))
        solution, factors, noise = _solve(received, taps, noise)
        spread = noise.new_zeros(())
        for factor in factors:
            for run, columns in enumerate(factor.columns.unbind(1)):
                start = factor.start + run * factor.stride
                whole = pad(columns, (start, n - start - columns.shape[-1]))
                spread = spread + power(modulator.demodulate(whole)).sum(1)
        return _Biased.of(modulator.demodulate(solution), noise * spread, received)

    return _in_chunks(equalize, n * n, received, taps, noise)


def _in_chunks(function: Callable[..., _Biased], entries: int, *blocks: Tensor) -> _Biased:
    """Apply a function to a few blocks at a time, given the entries that each needs."""
    size = chunk_size(blocks[0].device, entries, _CACHED_TAPS)
    chunks = zip(*(tensor.split(size) for tensor in blocks), strict=True)
    parts = [function(*chunk) for chunk in chunks]
    if len(parts) == 1:
        return parts[0]
    return _Biased(*(torch.cat(field) for field in zip(*parts, strict=True)))


def _solve(received: Tensor, taps: Tensor, noise: Tensor) -> tuple[Tensor, list[Factor], Tensor]:
    """Return ``G^-1 H^H r`` for cyclic taps, the factors of ``G^-1``, and N0 ``[blocks, 1]``."""
    strength = power_gain(taps.detach())
    noise = noise.maximum(_LEAST_NOISE * strength).clamp(min=1e-100)
    weighted = (taps.conj() * received.unsqueeze(-1)).unbind(-1)
    matched = torch.stack([echo.roll(-delay, -1) for delay, echo in enumerate(weighted)]).sum(0)
    factors = [factor for factor in inverse_factors(taps, noise) if factor.columns.numel()]
    solution = sum((_project(factor, matched) for factor in factors), torch.zeros_like(matched))
    return solution, factors, noise.unsqueeze(-1)


def _project(factor: Factor, y: Tensor) -> Tensor:
    """Return ``W W^H y``."""
    _, runs, _, entries = factor.columns.shape
    span, n = runs * factor.stride, y.shape[-1]
    local = pad(y, (-factor.start, span + factor.start - n)).unflatten(-1, (runs, -1))
    amounts = (factor.columns * local[..., None, :entries].conj()).sum(-1, keepdim=True).conj()
    result = pad((factor.columns * amounts).sum(-2), (0, factor.stride - entries)).flatten(-2)
    return pad(result, (factor.start, n - span - factor.start))


def _lags(factor: Factor, n: int, bins: int) -> Tensor:
    """Return the columns' summed aperiodic autocorrelation ``[blocks, n]``, for each of the bins.

    Sample k belongs to bin ``k mod bins``, and entry ``d * bins + l`` is lag d of bin l.
    """
    # Runs that start in the same bin count as one.
    columns = factor.columns if factor.stride % bins else factor.columns.flatten(1, 2).unsqueeze(1)
    blocks, runs, _, entries = columns.shape
    width = min(bins, entries)
    grid = pad(columns, (0, -entries % width)).unflatten(-1, (-1, width)).mT
    depth = grid.shape[-1]
    parts = torch.view_as_real(torch.fft.fft(grid, 1 << (2 * depth - 2).bit_length()))
    spectra = torch.add(*parts.square().sum(2).flatten(1, 2).unbind(-1))
    places = factor.start + factor.stride * torch.arange(runs).unsqueeze(-1) + torch.arange(width)
    summed = spectra.new_zeros(blocks, bins, spectra.shape[-1])
    summed = summed.index_add(1, to_device(places.flatten() % bins, spectra), spectra)
    return pad(torch.fft.ifft(summed)[..., :depth], (0, n // bins - depth)).mT.flatten(1)
