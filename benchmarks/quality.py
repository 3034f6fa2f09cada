"""The figures of the model cards, and of more problems: ``python -m benchmarks.quality``."""

import math

import torch_afdm as ta
from torch_afdm.evaluation import compare, measure_ber
from torch_afdm.evaluation.results.tables import table

PA = ta.RappPA(0.0)
CASES = {
    f"pi/{k}, lambda {weight:g}": {"theta_safe": math.pi / k, "papr_weight": weight}
    for k in (16, 12, 8)
    for weight in (0, 0.5, 1)
} | {
    "aperiodic": {"acf": "aperiodic"},
    "n = 1024": {"afdm": ta.AFDM(1024)},
    "n = 4096": {"afdm": ta.AFDM(4096)},
    "n = 16, pi/4, lambda 0": {"afdm": ta.AFDM(16), "theta_safe": math.pi / 4, "papr_weight": 0},
    "pi/4, lambda 0": {"theta_safe": math.pi / 4, "papr_weight": 0},
    "4x, lambda 1": {"oversampling": 4, "papr_weight": 1},
    "4x, lambda 0.5": {"oversampling": 4},
    "rho 1": {"pa": PA, "distortion_weight": 1},
    "rho 0.5, lambda 0": {"pa": PA, "distortion_weight": 0.5, "papr_weight": 0},
    "rho 0.1": {"pa": PA, "distortion_weight": 0.1},
}
OFFSETS = {
    f"offsets of {bound}, lambda {weight:g}": {"max_offset": bound, "papr_weight": weight}
    for bound in (0.1, 0.22, 0.4)
    for weight in (0, 0.5, 1)
} | {
    f"offsets of 0.22, {name}": CASES[name] | {"max_offset": 0.22}
    for name in ("aperiodic", "n = 1024", "4x, lambda 1", "4x, lambda 0.5", "rho 1", "rho 0.1")
}

if __name__ == "__main__":
    rows, amplified = [], {"conventional": None}
    for name, settings in (CASES | OFFSETS).items():
        problem = ta.Problem(ta.AFDM()).replace(**settings)
        designers = {"solver": ta.NMLSSPG(problem), "predictor": ta.load_predictor(problem)}
        solver, ours = compare(problem, designers, blocks=640_000 // problem.n).values()
        figures = (ours.papr_db, ours.papr_4x_db, ours.sidelobes_db)
        rows.append(
            [
                name,
                f"{solver.objective:.3f}",
                f"{ours.objective:.3f}",
                *(f"{value:.2f}" for value in figures),
            ]
        )
        if problem.pa:
            amplified[name] = designers["predictor"]
    print(table(["problem", "solver", "predictor", "PAPR dB", "4x dB", "sidelobes dB"], rows))
    sweep = measure_ber(ta.AFDM(), amplified, [25], pa=PA, target_errors=10**9)
    print(f"\n{sweep}")
