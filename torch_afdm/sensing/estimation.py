"""Targets off the grid: their maximum-likelihood estimates, and the Cramer-Rao bounds."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingTypeError
from torch_afdm.channels.paths import Paths
from torch_afdm.numerics.devices import chunk_size, to_device
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.metrics import safe_ratio
from torch_afdm.waveform.spectral import oversample, phasor, power
from .echoes import EchoModel
from .filters import check_echo
from .maps import range_doppler

MAX_TARGETS = 256
# Steps of Levenberg and Marquardt after each new target, and the most after the last.
_STEPS, _LAST_STEPS = 2, 30
_FIRST_DAMPING = 1e-3
# A step that promises less than this share of one sample's noise power is not worth taking.
_NEGLIGIBLE = 1e-3
_CACHED_SAMPLES = 2**17


class _Targets(NamedTuple):
    """Each is ``[trains, targets]``, in double precision."""

    gains: Tensor
    delays: Tensor
    dopplers: Tensor


@torch.no_grad()
def estimate_targets(
    received: Tensor,
    signal: Tensor,
    count: int = 1,
    max_delay: float | None = None,
    max_doppler: float = 0.0,
    *,
    prefix: int | None = None,
    acf: str = "periodic",
    afdm: Modulator | None = None,
) -> Paths:
    """Return the most likely targets in white noise, ``[..., count]``, with the strongest first.

    Each new target starts at the highest peak of what the others leave, on a grid of half a cell.
    Then all are refined together. :func:`echo` of the result is what to subtract to cancel them. No
    gradient passes through this search.

    Args:
        received: Complex ``[..., n]``, or ``[..., 2 n]`` if ``acf`` is ``"aperiodic"``.
        signal: The blocks that were sent, complex ``[..., n]``.
        count: How many targets to find. Any beyond the true ones fit the noise.
        max_delay: The largest delay in samples. None takes the prefix, or else n - 1.
        max_doppler: The largest shift of either sign, in subcarrier spacings.
        prefix: If given, both are trains ``[..., blocks, n]``, as for :func:`range_doppler`.
        acf: As for :func:`matched_filter`.
        afdm: Likewise.

    Example:
        >>> import torch_afdm as ta
        >>> afdm = ta.AFDM()
        >>> train = afdm(ta.Constellation().sample(8, 64))
        >>> received = ta.echo(afdm, train, ta.Paths([1], [2.4], [0.03]), prefix=8)
        >>> found = estimate_targets(received, train, max_doppler=0.1, prefix=8)
        >>> round(float(found.delays), 3), round(float(found.dopplers), 3)
        (2.4, 0.03)
    """
    check_echo(received, signal, acf)
    check.finite("received", received)
    check.finite("signal", signal)
    n, axes = signal.shape[-1], 1 if prefix is None else 2
    model = EchoModel(signal, acf, afdm, prefix)
    if received.shape[-1] != model.length:
        raise ValueError(f"received has {received.shape[-1]} samples, but an echo {model.length}")
    if max_delay is None:
        max_delay = n - 1 if prefix is None else min(prefix, n - 1)
    max_delay = check.number("max_delay", max_delay, 0, n - 1)
    max_doppler = check.number("max_doppler", max_doppler, 0, n / 2)
    check.integer("count", count, 1, MAX_TARGETS)
    rows = 2 * math.ceil(2 * max_doppler * model.duration) + 1
    shifts = torch.linspace(-max_doppler, max_doppler, rows, dtype=torch.float64, device="cpu")
    shape = torch.broadcast_shapes(received.shape[:-1], signal.shape[:-1])
    batch, unit = shape[: len(shape) + 1 - axes], shape[len(shape) + 1 - axes :]
    received = received.expand(*shape, -1).reshape(batch.numel(), *unit, model.length)
    signal = signal.to(received).expand(*shape, -1).reshape(batch.numel(), *unit, n)

    def search(received: Tensor, signal: Tensor) -> _Targets:
        def mapped(residual: Tensor) -> Tensor:
            residual = residual.view_as(received)
            return range_doppler(residual, signal, shifts, acf, afdm, prefix=prefix)

        trains = received.reshape(len(received), unit.numel(), model.length)
        fit = _Fit(EchoModel(signal, acf, afdm, prefix), trains, max_delay, max_doppler)
        return fit.search(count, mapped, shifts, power(signal).flatten(1).sum(-1))

    size = chunk_size(signal.device, unit.numel() * n * max(count, rows // 8), _CACHED_SAMPLES)
    parts = map(search, received.split(size), signal.split(size))
    gains, delays, dopplers = (torch.cat(v).view(*batch, count) for v in zip(*parts, strict=True))
    order = gains.abs().argsort(-1, descending=True)
    with warnings.catch_warnings(action="ignore"):  # A delay near zero is not one in seconds.
        return Paths(*(v.gather(-1, order) for v in (gains.to(received), delays, dopplers)))


def cramer_rao(
    targets: Paths,
    signal: Tensor,
    noise_var: float | Tensor,
    *,
    prefix: int | None = None,
    acf: str = "periodic",
    afdm: Modulator | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the least variances of unbiased estimates of the targets' delays and shifts.

    The gains, delays and shifts of all targets are unknown together, and the signal is known. The
    bounds are differentiable in the signal and in the targets.

    Args:
        targets: Their gains, delays and shifts, ``[..., targets]``.
        signal: The blocks that were sent, complex ``[..., n]``.
        noise_var: N0, linear, per sample: a number, or ``[...]``.
        prefix: If given, ``signal`` is a train ``[..., blocks, n]``, as for :func:`echo`.
        acf: As for :func:`matched_filter`.
        afdm: Likewise.

    Returns:
        The variances in squared samples, and in squared subcarrier spacings, each float64
        ``[..., targets]``. They are infinite for a silent target, and for all if two coincide.
    """
    if not isinstance(targets, Paths):
        raise SettingTypeError(f"`targets` must be Paths, but is of type {type(targets).__name__}")
    check.blocks("signal", signal)
    check.finite("signal", signal)
    noise = to_device(check.constants("noise_var", noise_var, 0), signal)
    model = EchoModel(signal.to(torch.complex128), acf, afdm, prefix)
    model.check(targets)
    gains = to_device(targets.gains, signal).to(torch.complex128)
    slopes = model.slopes(targets.delays, targets.dopplers)
    # With gains of unit size, a weak target leaves the matrix as well conditioned as a strong one.
    information = _information(slopes, safe_ratio(gains, gains.abs(), 1.0))
    factor, failed = torch.linalg.cholesky_ex(2 * information)
    singular = (failed > 0)[..., None, None]
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.cholesky_inverse(torch.where(singular, identity, factor))
    variances = inverse.diagonal(0, -2, -1).unflatten(-1, (4, -1)) * noise[..., None, None]
    variances = safe_ratio(variances, power(gains).unsqueeze(-2), math.inf)
    return variances.masked_fill(singular, math.inf).unbind(-2)[2:]  # type: ignore[return-value]


class _Fit(NamedTuple):
    """Fits targets within the limits to received trains ``[trains, blocks, samples]``."""

    model: EchoModel
    received: Tensor
    max_delay: float
    max_doppler: float

    def search(
        self, count: int, mapped: Callable[[Tensor], Tensor], shifts: Tensor, energy: Tensor
    ) -> _Targets:
        """``mapped`` gives the map of a residual at the shifts, and ``energy`` is each train's."""
        residual, none = self.received, energy.double().unsqueeze(-1)[:, :0]
        found = _Targets(none.to(torch.complex128), none, none)
        for index in range(count):
            cells = oversample(mapped(residual), 2)[..., : math.ceil(2 * self.max_delay) + 1]
            peaks = power(cells).flatten(1).argmax(-1, keepdim=True)
            new = _Targets(
                safe_ratio(cells.flatten(1).gather(-1, peaks), energy[:, None], 0.0).to(
                    torch.complex128
                ),
                ((peaks % cells.shape[-1]).double() / 2).clamp(max=self.max_delay),
                to_device(shifts, cells)[peaks // cells.shape[-1]],
            )
            found = _Targets(*(torch.cat(pair, -1) for pair in zip(found, new, strict=True)))
            found, residual = self._refined(found, _STEPS if index + 1 < count else _LAST_STEPS)
        return found

    def _refined(self, found: _Targets, steps: int) -> tuple[_Targets, Tensor]:
        """Return better targets and their residual. A train keeps a step only if that shrinks."""
        residual = self.received - self.model.echo(*found)
        damping = torch.full_like(found.delays[:, :1], _FIRST_DAMPING)
        rounding = torch.finfo(residual.dtype).eps ** 2 * _energy(self.received)
        for _ in range(steps):
            trial, promised = self._step(found, residual, damping)
            noise = _energy(residual) / residual.shape[1:].numel()
            if not (active := promised > _NEGLIGIBLE * noise + rounding).any():
                break
            left = self.received - self.model.echo(*trial)
            better = active & (_energy(left) < _energy(residual))
            found = _Targets(*(a.where(better, b) for a, b in zip(trial, found, strict=True)))
            residual = left.where(better.unsqueeze(-1), residual)
            damping = torch.where(better, damping / 10, damping * 10).clamp(min=1e-9)
        return found, residual

    def _step(self, found: _Targets, residual: Tensor, damping: Tensor) -> tuple[_Targets, Tensor]:
        """Return the targets after a damped Gauss-Newton step, and the fall that it promises."""
        gains, delays, dopplers = found
        slopes = self.model.slopes(delays, dopplers)
        products = slopes.flatten(1, 2).flatten(-2) @ residual.flatten(1).conj().unsqueeze(-1)
        pull = (_factors(gains) * _for_unknowns(products.squeeze(-1).to(torch.complex128))).real
        # An unknown that presses against its limit stays there.
        lows = torch.cat([delays <= 0, dopplers <= -self.max_doppler], -1)
        highs = torch.cat([delays >= self.max_delay, dopplers >= self.max_doppler], -1)
        held = torch.where(pull[:, lows.shape[-1] :] > 0, highs, lows)
        free = ~torch.cat([torch.zeros_like(held), held], -1)
        matrix, pull = _information(slopes, gains) * free[:, None] * free[..., None], pull * free
        diagonal = matrix.diagonal(0, -2, -1)
        diagonal += damping * diagonal + (diagonal == 0)
        step = torch.linalg.solve_ex(matrix, pull).result.nan_to_num(0, 0, 0)
        real, imaginary, later, faster = step.chunk(4, -1)
        shifts = (dopplers + faster).clamp(-self.max_doppler, self.max_doppler)
        turn = phasor(2 * math.pi * self.model.middle * (shifts - dopplers))
        gains = (gains + torch.complex(real, imaginary)) * turn
        trial = _Targets(gains, (delays + later).clamp(0, self.max_delay), shifts)
        return trial, (step * pull).sum(-1, keepdim=True)


def _information(slopes: Tensor, gains: Tensor) -> Tensor:
    """Return the Fisher matrix at N0 = 2, ``[..., 4 targets, 4 targets]``.

    Its unknowns are the gains' real parts, their imaginary parts, the delays and the shifts.
    """
    columns = slopes.flatten(-4, -3).flatten(-2)
    products = _for_unknowns(_for_unknowns((columns @ columns.mH).to(torch.complex128)).mT)
    factors = _factors(gains)
    return (factors.conj().unsqueeze(-1) * products * factors.unsqueeze(-2)).real


def _for_unknowns(values: Tensor) -> Tensor:
    """Repeat the echoes' among values ``[..., 3 targets]``, since a gain has two parts."""
    return torch.cat([values[..., : values.shape[-1] // 3], values], -1)


def _factors(gains: Tensor) -> Tensor:
    """Return what makes those slopes the derivatives by the unknowns, ``[..., 4 targets]``."""
    ones = torch.ones_like(gains)
    return torch.cat([ones, 1j * ones, gains, gains], -1)


def _energy(trains: Tensor) -> Tensor:
    return power(trains).sum(-1).double().sum(-1, keepdim=True)
