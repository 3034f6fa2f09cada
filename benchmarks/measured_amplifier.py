"""Fit a measured amplifier, and design for it.

``python -m benchmarks.measured_amplifier FOLDER`` reads a data set laid out as OpenDPD's are:
train_input.csv, train_output.csv, test_input.csv and test_output.csv, captured at four times
the signal's bandwidth.
"""

import sys
import warnings
from pathlib import Path

import torch_afdm as ta
from torch_afdm.evaluation import compare
from torch_afdm.evaluation.results.tables import table
from torch_afdm.io.captures import read_samples

if __name__ == "__main__":
    train_in, train_out, test_in, test_out = (
        read_samples(Path(sys.argv[1], f"{split}_{side}.csv"))
        for split in ("train", "test")
        for side in ("input", "output")
    )
    pa = ta.MemoryPolynomialPA.fit(train_in, train_out)
    nmse = (pa(test_in) - test_out).norm() / test_out.norm()
    print(f"NMSE on the test files: {20 * nmse.log10():.2f} dB\n")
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
