"""Range-Doppler maps, and their axes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.channels.jakes import SPEED_OF_LIGHT
from torch_afdm.parts.roles import Modulator, declared
from torch_afdm.waveform.metrics import safe_ratio
from torch_afdm.waveform.spectral import fft, ifft, phasor, power
from .radar import matched_filter, train_starts


def range_doppler(
    received: Tensor,
    signal: Tensor,
    dopplers: Tensor | Sequence[float],
    acf: str = "periodic",
    afdm: Modulator | None = None,
    *,
    prefix: int | None = None,
    regularisation: float | None = None,
) -> Tensor:
    """Undo each Doppler shift, and filter: complex ``[..., shifts, n]`` for delays 0 to n - 1.

    With either filter, a unit target on the grid peaks at the energy that was sent.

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
    """
    check.blocks("received", received)
    check.blocks("signal", signal)
    shifts = check.constants("dopplers", dopplers, -math.inf).reshape(-1, 1).to(signal.device)
    if not len(shifts):
        raise SettingError("`dopplers` is empty")
    if regularisation is not None:
        if acf != "periodic" or not (afdm is None or any(declared(afdm, "is_cyclic"))):
            raise ValueError("the reciprocal filter needs a cyclic prefix: 2 n c1 and c1 n^2 whole")
        signal = _reciprocal(signal, check.positive("regularisation", regularisation))
    times = torch.arange(received.shape[-1]).to(shifts) / signal.shape[-1]
    if prefix is not None:
        times = times + train_starts(signal, prefix, acf)[:, None, None]
    rested = received.unsqueeze(-2) * phasor(2 * math.pi * shifts * times).to(received)
    cells = matched_filter(rested, signal.unsqueeze(-2), acf, afdm)
    return cells if prefix is None else cells.sum(-3)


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


def _reciprocal(signal: Tensor, regularisation: float) -> Tensor:
    """Return the block to which the reciprocal filter is matched."""
    spectrum = fft(signal)
    levels = power(spectrum)
    mean = levels.mean(-1, keepdim=True)
    weights = safe_ratio(mean.expand_as(levels), levels + regularisation * mean, 0.0)
    scale = safe_ratio(mean, (levels * weights).mean(-1, keepdim=True), 0.0)
    return ifft(spectrum * weights * scale)
