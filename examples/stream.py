"""Stream blocks through a frozen layer one at a time, as a radio would.

Run it with ``python examples/stream.py [BLOCKS]``. After its set-up, the loop uses NumPy alone.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import torch_afdm as ta

N, PREFIX, SPACING_HZ = 64, 4, 15e3
QPSK = (np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)).astype(np.complex64)


def source(blocks: int) -> Iterator[NDArray]:
    """Yield each block's symbols, complex64 ``[N]``. Put your own data here."""
    generator = np.random.default_rng(0)
    for _ in range(blocks):
        yield QPSK[generator.integers(4, size=N)]


def stream(blocks: int) -> tuple[NDArray, NDArray]:
    """Return the samples ``[blocks, PREFIX + N]``, and the seconds that each design took."""
    problem = ta.Problem(ta.AFDM(N), max_offset=0.22)
    send = ta.PerturbedAFDM(ta.load_predictor(problem, steps=2)).frozen()

    samples, seconds = np.empty((blocks, PREFIX + N), np.complex64), np.empty(blocks)
    for index, symbols in enumerate(source(blocks)):
        start = time.perf_counter()
        block = send(symbols)
        seconds[index] = time.perf_counter() - start
        # With the default c1 and an even N, the prefix is a copy of the block's end.
        samples[index] = np.concatenate([block[-PREFIX:], block])  # Hand these to your radio.
    return samples, seconds


if __name__ == "__main__":
    samples, seconds = stream(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
    power = np.abs(samples[:, PREFIX:]) ** 2
    papr_db = 10 * np.log10(np.quantile(power.max(1) / power.mean(1), 0.99))
    median, slow = 1e6 * np.quantile(seconds, [0.5, 0.99])
    print(
        f"{len(samples):,} blocks of {1e6 / SPACING_HZ:.1f} us; PAPR at CCDF 1e-2: {papr_db:.1f} dB"
    )
    print(f"Each design took {median:.1f} us in the median, and {slow:.1f} at the 99th percentile")
    print(f"{np.sum(seconds > 1 / SPACING_HZ)} took longer than their block lasts")
