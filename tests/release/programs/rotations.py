"""A user's program with rotations, a link and the radar.

Run on release 0.4, it printed the JSON file beside it.
"""

import contextlib
import io
import json
import math
import tempfile
from pathlib import Path

import numpy as np
import torch

import torch_afdm as ta
from torch_afdm.cli.main import main
from torch_afdm.evaluation import Scene, compare, measure_ber, measure_cfar


def seeded():
    return torch.Generator().manual_seed(7)


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(line.split()) == 0
    return out.getvalue()


@torch.no_grad()
def results(folder):
    afdm, qpsk, pa = ta.AFDM(32, c1=3 / 64), ta.Constellation("qpsk"), ta.RappPA(2.0)
    x = qpsk.double().sample(4, 32, generator=seeded())
    problem = ta.Problem(afdm, math.pi / 10, 0.7, 15.0, "aperiodic", None, 2)
    solver = ta.NMLSSPG(problem, 4)
    solution = solver.solve(x)
    s = ta.PerturbedAFDM(solver)(x)
    found = {
        "solution": [solution.theta[0], solution.value],
        "measures": [ta.papr_db(s, 4), ta.sidelobes(s)[0], ta.evm_db(pa, s), ta.aclr_db(pa, s)],
        "baselines": [ta.GPS(afdm, 4)(x)[0], ta.PerSlot(afdm, 8, 2)(x)[0]],
        "untrained": [ta.UnrolledPredictor(problem, 3)(x)[0]],
    }

    link = ta.Link(ta.PerturbedAFDM(solver), qpsk, pa=pa, channel=ta.JakesChannel())
    found["link"] = [link.transmit(x, 15.0, seeded()).symbols[0]]
    bits = torch.randint(2, (2, 64), generator=seeded())
    found["llr"] = [ta.Link(afdm, qpsk, channel=ta.JakesChannel())(bits, 10.0, seeded())[0]]

    targets = ta.draw_targets((4,), [3, 17], [1.0, 0.5], [0.0, 0.1], seeded())
    cells = ta.matched_filter(ta.awgn(ta.echo(afdm, s, targets), 0.1, seeded()), s).abs().square()
    found["radar"] = [cells[0], ta.ca_cfar(cells, 1e-3).sum(-1), ta.ambiguity(s, [0.5])[0, 0]]

    designers = {"plain": None, "solver": ta.NMLSSPG(problem, 2)}
    sweeps = (
        measure_ber(afdm, designers, [5, 12], pa=pa, max_blocks=3000, seed=3),
        measure_cfar(afdm, designers, [2], scene=Scene(acf="aperiodic", pfa=1e-3), max_blocks=500),
    )
    found["counts"] = [[p.events, p.blocks] for sweep in sweeps for p in sweep.points]
    scores = compare(problem, designers, blocks=500, seed=2).values()
    found["scores"] = [[s.objective, s.papr_db, s.papr_4x_db, s.sidelobes_db] for s in scores]

    np.save(folder / "x.npy", x.numpy())
    command(f"design {folder}/x.npy -o {folder}/y.npz --n 32 --max-iter 3 --precision double")
    with np.load(folder / "y.npz") as design:
        found["design"] = [design[name][0] for name in ("theta", "signal", "delta_c2")]
    line = f"ber --designers conventional gps:4 --ibo-db 3 --snr-db 8 --json -o {folder}/ber"
    found["ber"] = [[p["events"], p["blocks"]] for p in json.loads(command(line))["points"]]
    return {name: [flat(part) for part in parts] for name, parts in found.items()}


def flat(values):
    values = np.asarray(values).ravel()
    values = np.r_[values.real, values.imag] if np.iscomplexobj(values) else values
    return [float(f"{value:.7g}") for value in values]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = (f' "{k}": {json.dumps(v)}' for k, v in results(Path(scratch)).items())
        print("{\n" + ",\n".join(lines) + "\n}")
