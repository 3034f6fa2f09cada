"""Fit a measured amplifier, and predistort it.

``python -m benchmarks.measured_amplifier FOLDER`` reads a data set laid out as OpenDPD's are:
train_input.csv, train_output.csv, test_input.csv and test_output.csv, captured at four times
the signal's bandwidth.
"""

import sys
from pathlib import Path

import numpy as np
import torch

import torch_afdm as ta
from tests import reference, transmitter
from torch_afdm.io.captures import read_samples


def predistortion_gain_db(pa: ta.MemoryPolynomialPA) -> float:
    """Return what conventional AFDM gains at an ACLR of 45 dB, with the model run in NumPy."""
    symbols = np.random.default_rng(0).choice([1, 1j, -1, -1j], (4000, 64))
    blocks = symbols @ reference.modulation_matrix(64).T
    coefficients, peak = pa.coefficients.double().numpy() @ [1, 1j], float(pa.peak)
    both = ta.predistort(pa)

    def model(u: np.ndarray) -> np.ndarray:
        return transmitter.memory_polynomial(u / np.maximum(abs(u), 1), coefficients)

    def predistorted(u: np.ndarray) -> np.ndarray:
        two_periods = torch.from_numpy(np.tile(peak * u, 2))
        return model(both.predistort(two_periods).numpy()[:, u.shape[-1] :] / peak)

    (bare, _), (behind, evm) = (
        transmitter.power_at_aclr(blocks, blocks, one) for one in (model, predistorted)
    )
    assert evm <= 0.175
    return behind - bare


if __name__ == "__main__":
    train_in, train_out, test_in, test_out = (
        read_samples(Path(sys.argv[1], f"{split}_{side}.csv"))
        for split in ("train", "test")
        for side in ("input", "output")
    )
    pa = ta.MemoryPolynomialPA.fit(train_in, train_out)
    nmse = (pa(test_in) - test_out).norm() / test_out.norm()
    print(f"NMSE on the test files: {20 * nmse.log10():.2f} dB")
    print(f"Predistortion gains {predistortion_gain_db(pa):.2f} dB")
