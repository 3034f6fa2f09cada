"""The terms of the objective. Each is a value and a gradient on blocks of unit mean power.

Gradients follow PyTorch's convention for complex inputs: ``dT/dRe(s) + j dT/dIm(s)``.
"""

from .amplified import Distortion, Leakage
from .base import Origin, Term, TermKernel
from .papr import SmoothPAPR
from .sidelobes import Sidelobes, ZoneSidelobes
from .train import TrainSidelobes, TrainZone

__all__ = [
    "Distortion",
    "Leakage",
    "Origin",
    "Sidelobes",
    "SmoothPAPR",
    "Term",
    "TermKernel",
    "TrainSidelobes",
    "TrainZone",
    "ZoneSidelobes",
]
