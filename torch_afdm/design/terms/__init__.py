"""The terms of the objective. Each is a value and a gradient on blocks of unit mean power.

Gradients follow PyTorch's convention for complex inputs: ``dT/dRe(s) + j dT/dIm(s)``.
"""

from torch_afdm.design.terms.base import Origin, Term, TermKernel
from torch_afdm.design.terms.distortion import Distortion
from torch_afdm.design.terms.leakage import Leakage
from torch_afdm.design.terms.papr import SmoothPAPR
from torch_afdm.design.terms.sidelobes import Sidelobes
from torch_afdm.design.terms.zone import ZoneSidelobes

__all__ = [
    "Distortion",
    "Leakage",
    "Origin",
    "Sidelobes",
    "SmoothPAPR",
    "Term",
    "TermKernel",
    "ZoneSidelobes",
]
