"""The sidelobe level in a zone of lags and Doppler shifts."""

from collections.abc import Sequence

from torch import Tensor

from torch_afdm.sensing.radar import ambiguity
from torch_afdm.waveform.metrics import decibels, sidelobes
from torch_afdm.waveform.spectral import power


def zone_lobes(s: Tensor, acf: str, dopplers: Sequence[float] | None) -> Tensor:
    """Return the power of lags 1 to n - 1 over the main lobe's, averaged over any shifts."""
    if not dopplers:
        return sidelobes(s, acf)
    lobes = (power(ambiguity(s, [shift], acf))[..., 0, 1:] for shift in dopplers)
    return sum(lobes, next(lobes)) / len(dopplers)


def zone_db(lobes: Tensor, lag_weights: Tensor | None) -> float:
    """Return the weighted mean of such powers ``[n - 1]``, in dB."""
    weights = lobes.new_ones(len(lobes)) if lag_weights is None else lag_weights.to(lobes)
    return float(decibels(lobes @ weights / weights.sum()))
