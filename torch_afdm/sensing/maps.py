"""Range-Doppler maps, the ambiguity function, and their axes."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.channels.jakes import SPEED_OF_LIGHT
from torch_afdm.numerics.devices import cast, to_device
from torch_afdm.numerics.series import Band, centred, turns
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.metrics import safe_ratio
from torch_afdm.waveform.prefixes import has_cyclic_prefix
from torch_afdm.waveform.spectral import fft, ifft, phasor, power
from .filters import block_period, check_echo, filtered_spectrum, reciprocal
from .tapers import Taper, weights_of

# A long train's blocks are first joined in groups of so many, which then need few nodes each.
_GROUP = 32


def range_doppler(
    received: Tensor,
    signal: Tensor,
    dopplers: Tensor | Sequence[float],
    acf: str = "periodic",
    afdm: Modulator | None = None,
    *,
    prefix: int | None = None,
    regularisation: float | None = None,
    taper: Taper | None = None,
) -> Tensor:
    """Undo each Doppler shift, and filter: complex ``[..., shifts, n]`` for delays 0 to n - 1.

    With either filter, a unit target on the grid peaks at the energy that was sent; with a taper,
    about so. The map is differentiable in ``received`` and in ``signal``.

    Args:
        received: As for :func:`matched_filter`, and so are ``signal``, ``acf`` and ``afdm``.
        signal: The blocks that were sent.
        dopplers: Shifts in subcarrier spacings, ``[shifts]``, positive for a receding target.
        acf: ``"periodic"`` or ``"aperiodic"``.
        afdm: The modulator.
        prefix: If given, both are trains ``[..., blocks, n]`` without their prefixes of so many
            samples. The blocks are added coherently, which resolves as much finer shifts.
        regularisation: None is the matched filter. A number gives the reciprocal one,
            ``conj(S) / (|S|^2 + regularisation mean |S|^2)``, which needs a cyclic prefix. The
            smaller it is, the lower the sidelobes and the more the noise.
        taper: A window as SciPy names it, such as ``"hann"`` or ``("chebwin", 70)``, over the
            frequencies and over the blocks of a train. It lowers a target's own sidelobes, widens
            its main lobe, and costs the SNR that :func:`map_noise` gives.
    """
    check_echo(received, signal, acf)
    shifts = check.constants("dopplers", dopplers, -math.inf).reshape(-1)
    if not len(shifts):
        raise SettingError("`dopplers` is empty")
    if regularisation is not None:
        if acf != "periodic" or not (afdm is None or has_cyclic_prefix(afdm)):
            raise ValueError("the reciprocal filter needs a cyclic prefix: 2 n c1 and c1 n^2 whole")
        signal = reciprocal(signal, check.positive("regularisation", regularisation))
    return _map(received, signal, shifts, acf, afdm, prefix, taper)


def ambiguity(
    signal: Tensor,
    dopplers: Tensor | Sequence[float],
    acf: str = "periodic",
    afdm: Modulator | None = None,
    *,
    prefix: int | None = None,
    taper: Taper | None = None,
) -> Tensor:
    """Return the matched filter's output for a unit target at each shift, over that at rest.

    Args:
        signal: Complex ``[..., n]``.
        dopplers: Shifts in subcarrier spacings, ``[shifts]``, signed as in :class:`Paths`.
        acf: ``"periodic"`` or ``"aperiodic"``.
        afdm: The modulator, as for :func:`matched_filter`.
        prefix: If given, ``signal`` is a train ``[..., blocks, n]``, as for :func:`range_doppler`.
        taper: As for :func:`range_doppler`.

    Returns:
        Complex ``[..., shifts, n]`` for delays 0 to n - 1. With a cyclic prefix, delay -k is delay
        n - k. Without any, it has the magnitude of delay k at the opposite shift.
    """
    check_echo(signal, signal, acf)
    shifts = check.constants("dopplers", dopplers, -math.inf).reshape(-1)
    response = _map(signal, signal, -shifts, acf, afdm, prefix, taper)
    energy = power(signal).sum((-1,) if prefix is None else (-2, -1))
    return safe_ratio(response, energy[..., None, None], 0.0)


def noise_gain(train: Tensor, regularisation: float | None, taper: Taper | None) -> Tensor:
    """Return the power ``[...]`` of noise of N0 = 1 in the map of trains ``[..., blocks, n]``."""
    reference = train if regularisation is None else reciprocal(train, regularisation)
    return power(_over_frequencies(fft(_over_blocks(reference, taper)), taper)).sum((-2, -1))


def map_axes(
    n: int, dopplers: Tensor | Sequence[float], carrier_hz: float = 4e9, spacing_hz: float = 15e3
) -> tuple[Tensor, Tensor]:
    """Return each delay's range in metres ``[n]``, and each shift's speed away in m/s ``[shifts]``.

    Both count the way there and back.

    Example:
        >>> ranges, speeds = map_axes(64, [1.0])
        >>> round(float(ranges[1]), 1), round(float(speeds[0]), 1)
        (156.1, 562.1)
    """
    half = SPEED_OF_LIGHT / 2
    spacing_hz = check.positive("spacing_hz", spacing_hz)
    delays = torch.arange(check.integer("n", n, 1), dtype=torch.float64) / (n * spacing_hz)
    shifts = check.constants("dopplers", dopplers, -math.inf).reshape(-1) * spacing_hz
    return half * delays, half * shifts / check.positive("carrier_hz", carrier_hz)


def _map(
    received: Tensor,
    signal: Tensor,
    shifts: Tensor,
    acf: str,
    afdm: Modulator | None,
    prefix: int | None,
    taper: Taper | None,
) -> Tensor:
    """Return the map of checked arguments. Close shifts are interpolated between a few nodes."""
    period, n, length = block_period(signal, prefix, acf), signal.shape[-1], received.shape[-1]
    if prefix is None:
        received, signal = received.unsqueeze(-2), signal.unsqueeze(-2)
    blocks = max((signal.shape[-2], *received.shape[-2:-1]))
    signal = _over_blocks(signal.expand(*signal.shape[:-2], blocks, n), taper)

    def spectra_at(phases: Tensor) -> Tensor:
        turned = received.unsqueeze(-2) * cast(phases, received)
        return filtered_spectrum(turned, signal.unsqueeze(-2), acf, afdm)

    tables = None
    if len(shifts) > 1 and check.holds_values(shifts):
        undone = tuple((-shifts).tolist())
        tables = _series(undone, n, length, blocks, period, torch.finfo(received.dtype).eps)
    if tables is None:
        shifts = to_device(shifts, signal).unsqueeze(-1) * (2 * math.pi)
        spectra = spectra_at(phasor(shifts * torch.arange(length, device=signal.device) / n))
        starts = torch.arange(blocks, device=signal.device).view(-1, 1, 1) * (shifts * period)
        spectra = (spectra * phasor(starts).to(spectra)).sum(-3)
    else:
        phases, *joinings = map(torch.from_numpy, tables)
        spectra = spectra_at(phases).flatten(-3, -2)
        for joining in joinings:
            if missing := -spectra.shape[-2] % joining.shape[-1]:
                spectra = pad(spectra, (0, 0, 0, missing))
            spans = spectra.unflatten(-2, (-1, joining.shape[-1]))
            spectra = (cast(joining, spectra) @ spans).flatten(-3, -2)
    return ifft(_over_frequencies(spectra, taper))[..., :n]


@functools.lru_cache(8)
def _series(
    shifts: tuple[float, ...], n: int, length: int, blocks: int, period: float, tolerance: float
) -> list[NDArray] | None:
    """Return the phases ``[nodes, length]`` at which to filter, and the matrices that join blocks.

    It is None if that would take as many nodes as there are shifts.
    """
    band = Band(min(shifts), max(shifts))
    if (count := band.node_count(length / n, tolerance)) >= len(shifts):
        return None
    tables = [turns(band.nodes(length / n, tolerance), centred(length, 1 / n))]
    middles = period * np.arange(blocks) + (length - 1) / (2 * n)
    if blocks > 2 * _GROUP and band.node_count(_GROUP * period, tolerance) < len(shifts):
        nodes = band.nodes(_GROUP * period, tolerance)
        tables.append(band.joining(count, centred(_GROUP, period), nodes))
        count, middles = len(nodes), middles[::_GROUP] + (_GROUP - 1) * period / 2
    tables.append(band.joining(count, middles, np.array(shifts)))
    return [table.reshape(len(table), -1) for table in tables]


def _over_blocks(train: Tensor, taper: Taper | None) -> Tensor:
    if taper is None:
        return train
    return train * cast(torch.tensor(weights_of(taper, train.shape[-2])), train.real).unsqueeze(-1)


def _over_frequencies(spectra: Tensor, taper: Taper | None) -> Tensor:
    if taper is None:
        return spectra
    weights = np.fft.ifftshift(weights_of(taper, spectra.shape[-1]))
    return spectra * cast(torch.from_numpy(weights), spectra.real)
