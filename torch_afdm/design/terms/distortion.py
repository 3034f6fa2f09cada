"""The amplifier's distortion."""

from torch import Tensor

from torch_afdm.design.terms.amplified import amplified_kernel
from torch_afdm.design.terms.base import Origin, Term, TermKernel
from torch_afdm.link.amplifier import Amplifier, amplify_in_band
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
        return amplified_kernel("torch_afdm.kernels.terms.distortion", self.pa, self.oversampling)
