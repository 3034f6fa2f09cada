"""The amplifier's distortion."""

from torch import Tensor

from torch_afdm.design.terms.base import Origin, Term, TermKernel
from torch_afdm.link.amplifier import Amplifier, RappPA, amplify_in_band, warn_if_too_wide
from torch_afdm.link.memory_polynomial import OVERDRIVEN, MemoryPolynomialPA
from torch_afdm.waveform.spectral import power


class Distortion(Term):
    """The error vector at an unchanged receiver: ``|pa(s) / eta - s(theta = 0)|^2``, relative.

    Demodulation is unitary, so this is also the error between the symbols.
    """

    name = "distortion"

    def __init__(self, pa: Amplifier, oversampling: int) -> None:
        self.pa, self.oversampling = pa, oversampling

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        amplified, gain = amplify_in_band(self.pa, s * origin.rms, self.oversampling)
        return power(amplified / (gain * origin.rms) - origin.signal).mean(-1)

    def kernel(self) -> TermKernel | None:
        """An amplifier's settings can be changed in place, and a subclass may do anything."""
        pa, rate = self.pa, self.oversampling
        settings: tuple
        if type(pa) is RappPA:
            saturation, knee = (
                pa.nominal_power * v for v in (10 ** (pa.ibo_db / 10), pa.phase_knee**2)
            )
            final_phase = pa.phase_gain * pa.phase_knee**pa.phase_order
            settings = saturation, pa.smoothness, knee, pa.phase_order, final_phase
            return TermKernel("torch_afdm.kernels.terms.rapp", rate, settings, changeable=True)
        if type(pa) is MemoryPolynomialPA and not pa.coefficients.requires_grad:
            warn_if_too_wide(pa, rate)
            coefficients = pa.coefficients.double().numpy(force=True)
            settings = coefficients.tobytes(), len(coefficients), float(pa.peak), pa.latency
            module = "torch_afdm.kernels.terms.memory_polynomial"
            return TermKernel(module, rate, settings, changeable=True, warning=OVERDRIVEN)
        return None
