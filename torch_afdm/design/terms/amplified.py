"""What the terms behind an amplifier share."""

from torch_afdm.design.terms.base import TermKernel
from torch_afdm.link.amplifier import Amplifier, RappPA, warn_if_too_wide
from torch_afdm.link.memory_polynomial import OVERDRIVEN, MemoryPolynomialPA


def amplified_kernel(module: str, pa: Amplifier, oversampling: int) -> TermKernel | None:
    """Return a term's kernel, whose settings name the amplifier's and then give those.

    An amplifier's settings can be changed in place, and a subclass may do anything.
    """
    settings: tuple
    if type(pa) is RappPA:
        saturation, knee = (
            pa.nominal_power * v for v in (10 ** (pa.ibo_db / 10), pa.phase_knee**2)
        )
        final_phase = pa.phase_gain * pa.phase_knee**pa.phase_order
        settings = saturation, pa.smoothness, knee, pa.phase_order, final_phase
        settings = "torch_afdm.kernels.amplifiers.rapp", *settings
        return TermKernel(module, oversampling, settings, changeable=True)
    if type(pa) is MemoryPolynomialPA and not pa.coefficients.requires_grad:
        warn_if_too_wide(pa, oversampling)
        coefficients = pa.coefficients.double().numpy(force=True)
        settings = coefficients.tobytes(), len(coefficients), float(pa.peak), pa.latency
        settings = "torch_afdm.kernels.amplifiers.memory_polynomial", *settings
        return TermKernel(module, oversampling, settings, changeable=True, warning=OVERDRIVEN)
    return None
