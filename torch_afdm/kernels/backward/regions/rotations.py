"""Rotations within a box, backwards."""

from ...elementary import phasor
from ...jit import linked
from ...lanes import absolute, conj, imag, pair, where
from ...predictor import MOVES, THETA, UNPROJECTED, recorded
from ...structs import complex_rows_at, real_rows_at
from ...work import work_at
from ..tape import APPLICATION, PROJECTION, PULL_BACK, gradients_of


@linked
def undo(address: int, record: int, action: int) -> None:
    work = work_at(address)
    d = gradients_of(work)
    theta = real_rows_at(recorded(work, record, THETA))
    if action == PROJECTION:
        unprojected = real_rows_at(recorded(work, record, UNPROJECTED))
        for m in range(work.rows):
            d.theta[m] = where(absolute(unprojected[m]) <= work.bounds[m], d.theta[m], 0)
    elif action == PULL_BACK:
        moves = complex_rows_at(recorded(work, record, MOVES))
        for m in range(work.rows):
            turn = pair(0, d.slopes[m])
            d.moves[m] = work.symbols[m] * phasor(theta[m]) * turn
            d.perturbed[m] = moves[m] * conj(turn)
    elif action == APPLICATION:
        for m in range(work.rows):
            d_symbol = d.perturbed[m] * conj(phasor(theta[m]))
            d.symbols[m] += d_symbol
            d.theta[m] += imag(conj(work.symbols[m]) * d_symbol)
