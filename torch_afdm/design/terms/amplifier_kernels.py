"""Which amplifiers have a kernel, and its settings. A subclass may do anything, so it has none."""

from typing import NamedTuple

from torch_afdm.amplifiers.learned_inverse import PolynomialPredistorter
from torch_afdm.amplifiers.memory_polynomial import OVERDRIVEN, MemoryPolynomialPA
from torch_afdm.amplifiers.output import warn_if_too_wide
from torch_afdm.amplifiers.predistortion import PredistortedPA
from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.parts.roles import Amplifier, is_ours


class AmplifierKernel(NamedTuple):
    """``module.prepare(bands, *settings)`` sets it up."""

    module: str
    settings: tuple
    warning: str | None = None  # shown when the kernel raises its alert


def takes_any_level(pa: Amplifier) -> bool:
    """Tell whether an amplifier is all ours. A user's may refuse a level that it does not know."""
    if type(pa) is PredistortedPA:
        return takes_any_level(pa.pa) and is_ours(pa.predistorter)
    return type(pa) in (RappPA, MemoryPolynomialPA)


def amplifier_kernel(pa: Amplifier, oversampling: int) -> AmplifierKernel | None:
    """Return an amplifier's, or None if it must run in torch."""
    if type(pa) is RappPA:
        return _of_rapp(pa)
    if type(pa) is MemoryPolynomialPA and not pa.coefficients.requires_grad:
        warn_if_too_wide(pa, oversampling)
        settings = *_polynomial(pa), pa.latency
        return AmplifierKernel(
            "torch_afdm.kernels.amplifiers.memory_polynomial", settings, OVERDRIVEN
        )
    return _of_predistorted(pa, oversampling) if type(pa) is PredistortedPA else None


def _of_rapp(pa: RappPA) -> AmplifierKernel:
    saturation = pa.nominal_power * 10 ** (pa.ibo_db / 10)
    knee = pa.nominal_power * pa.phase_knee**2
    final_phase = pa.phase_gain * pa.phase_knee**pa.phase_order
    settings = saturation, pa.smoothness, knee, pa.phase_order, final_phase
    return AmplifierKernel("torch_afdm.kernels.amplifiers.rapp", settings)


def _of_predistorted(both: PredistortedPA, oversampling: int) -> AmplifierKernel | None:
    if limiter := both.limiter():
        return _of_rapp(limiter)
    first = both.predistorter
    if type(first) is not PolynomialPredistorter or first.coefficients.requires_grad:
        return None
    if type(both.pa) is not MemoryPolynomialPA:
        return None
    if (second := amplifier_kernel(both.pa, oversampling)) is None:
        return None
    settings = (*_polynomial(first, both.gain), 0.0), second.settings
    return AmplifierKernel("torch_afdm.kernels.amplifiers.predistorted", settings)


def _polynomial(
    stage: MemoryPolynomialPA | PolynomialPredistorter, gain: float = 1.0
) -> tuple[bytes, int, float]:
    """Return the coefficients, the order and the peak of ``stage(gain s) / gain``."""
    coefficients = stage.coefficients.double().numpy(force=True) / gain
    return coefficients.tobytes(), len(coefficients), float(stage.peak) / gain
