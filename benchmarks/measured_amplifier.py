"""Fit a measured amplifier, and design for it.

``python -m benchmarks.measured_amplifier FOLDER`` reads a data set laid out as OpenDPD's are:
train_input.csv, train_output.csv, test_input.csv and test_output.csv, captured at four times
the signal's bandwidth.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch

import torch_afdm as ta
from tests import reference, transmitter
from torch_afdm.evaluation import compare
from torch_afdm.evaluation.results.tables import table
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
    print(f"Predistortion gains {predistortion_gain_db(pa):.2f} dB\n")
    warnings.filterwarnings("ignore", "the amplifier is driven")  # The table says how often.
    rows = []
    for ibo_db in (9.2, 6.0, 3.0):
        problem = ta.Problem(
            ta.AFDM(),
            oversampling=4,
            pa=pa.at_backoff(ibo_db),
            distortion_weight=1.0,
            equalized=True,
        )
        designers = {
            "conventional": None,
            "peaks only": ta.load_predictor(
                problem.replace(papr_weight=1.0, distortion_weight=0.0), "no_moves"
            ),
            "for this amplifier": ta.NMLSSPG(problem),
        }
        for name, score in compare(problem, designers, blocks=2000).items():
            beyond = (score.peaks_db[1] > ibo_db).double().mean()
            rows.append(
                [
                    name,
                    f"{ibo_db:g}",
                    f"{score.equalized_evm_db:.1f}",
                    f"{score.evm_db:.1f}",
                    f"{score.aclr_db:.1f}",
                    f"{beyond:.0%}",
                ]
            )
    print(
        table(
            ["design", "IBO dB", "EVM dB", "unequalized", "ACLR dB", "blocks beyond the fit"], rows
        )
    )
