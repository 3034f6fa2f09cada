"""What the kernels of the distortion share, whichever the amplifier.

An amplifier is a sum of branches: a memoryless function of the samples, and then a filter. In the
band, the filter is a table. The scratch rows begin with the unperturbed spectrum and the output's.
"""

import numpy as np
from numpy.typing import NDArray

from torch_afdm.kernels.elementary import power
from torch_afdm.kernels.jit import inner
from torch_afdm.kernels.lanes import Rows, after, conj, pair, splat, where
from torch_afdm.kernels.plan import Shape, clockwise
from torch_afdm.kernels.work import REFERENCE, Slot, Work, at, block_sum, deposit, fft, ifft

SPECTRA = 2


def band_tables(shape: Shape, oversampling: int, responses: NDArray) -> NDArray:
    """Return what each set of samples adds to the band, ``[oversampling, branches, n]``."""
    shifts = np.outer(np.arange(oversampling) / oversampling, shape.frequencies)
    return clockwise(shifts)[:, None] * responses / oversampling


@inner
def gather(work: Work, slot: Slot, samples: Rows, part: int) -> None:
    """Add a set of samples, through that part of the table, to the output. It spoils them."""
    output = after(slot.scratch, work.rows)
    fft(work, samples)
    for m in range(work.rows):
        deposit(output, m, samples[m] * at(work, slot.table, part * work.rows + m), part)


@inner
def scatter(work: Work, slot: Slot, samples: Rows, part: int) -> None:
    """Run :func:`gather` backwards, from the gradient that :func:`judge` left."""
    output = after(slot.scratch, work.rows)
    for m in range(work.rows):
        samples[m] = output[m] * conj(at(work, slot.table, part * work.rows + m))
    ifft(work, samples)


@inner
def judge(work: Work, slot: Slot, mode: int) -> None:
    """Take the error after the Bussgang gain. The output's gradient replaces the output."""
    rows, spectrum, mean = work.rows, work.spectrum, 1 / (work.n * work.n)
    origin, output = slot.scratch, after(slot.scratch, rows)
    gain = pair(0, 0)
    for m in range(rows):
        gain += conj(spectrum[m]) * output[m]
        if mode == REFERENCE:
            origin[m] = spectrum[m]
    gain = block_sum(work, gain) * mean
    inverse = conj(gain) * where(power(gain) > 0, 1 / power(gain), 0)
    total, overlap = splat(0), pair(0, 0)
    for m in range(rows):
        output[m] = output[m] * inverse
        error = output[m] - origin[m]
        total += power(error)
        overlap += conj(error) * output[m]
    slot.value[0] = block_sum(work, total) * mean
    if mode == REFERENCE:
        return
    # The gain moves with both spectra, which accounts for the terms with the overlap.
    overlap, scale = block_sum(work, overlap) * mean, slot.scale[0] * (2 * mean)
    back, aside = conj(inverse) * scale, overlap * (0 - scale)
    for m in range(rows):
        received = output[m]
        output[m] = (received - origin[m] - spectrum[m] * conj(overlap)) * back
        deposit(work.spectrum_slope, m, received * aside, slot.adds_in_frequency)
