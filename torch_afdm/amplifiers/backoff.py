"""Driving any amplifier softer."""

import math

from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.parts.base import Part, settings_of
from torch_afdm.parts.roles import Amplifier, declared, is_wrapper
from .memory_polynomial import MemoryPolynomialPA
from .rapp import RappPA


class Softer(Part):
    """An amplifier driven softer, as ``pa(g s) / g``."""

    def __init__(self, pa: Amplifier, backoff_db: float) -> None:
        super().__init__()
        self.pa, self.gain = pa, 10 ** (-backoff_db / 20)
        self.memory, self.latency = (sum(declared(pa, name)) for name in ("memory", "latency"))
        self.least_oversampling = max([0, *declared(pa, "least_oversampling")])

    def forward(self, s: Tensor) -> Tensor:
        return self.pa(self.gain * s) / self.gain

    def settings(self) -> dict[str, object]:
        return settings_of(self, "gain", "memory", "latency", "least_oversampling")


def at_backoff(pa: Amplifier, backoff_db: float) -> Amplifier:
    """Return an amplifier driven softer, by its own method if it has one."""
    check.amplifier(pa)
    own = [] if is_wrapper(pa) else declared(pa, "at_backoff")  # It would leave the wrapper out.
    return own[0](backoff_db) if own else Softer(pa, backoff_db)


def backoff_of(pa: RappPA | MemoryPolynomialPA) -> float:
    """Return in dB how far one of our amplifiers saturates above unit power."""
    return pa.ibo_db if isinstance(pa, RappPA) else 20 * math.log10(pa.peak)
