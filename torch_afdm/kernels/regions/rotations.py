"""Rotations within a box. They need nothing of the symbols, and have no unit to convert."""

from ..elementary import clip, phasor
from ..jit import linked
from ..lanes import conj, imag
from ..structs import real_rows_at
from ..work import APPLY, PROJECT, PULL_BACK, work_at

COMPONENTS = 1


@linked
def act(address: int, rows: int, action: int) -> None:
    work, theta = work_at(address), real_rows_at(rows)
    if action == APPLY:
        for m in range(work.rows):
            work.perturbed[m] = work.signal[m] = work.symbols[m] * phasor(theta[m])
    elif action == PULL_BACK:
        for m in range(work.rows):
            work.slopes[m] = imag(conj(work.perturbed[m]) * work.signal[m])
    elif action == PROJECT:
        for m in range(work.rows):
            theta[m] = clip(theta[m], work.bounds[m])
