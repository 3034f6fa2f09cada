"""The figures of docs/learning.md: ``python -m benchmarks.learning [gradients network shaping]``.

Everything trains by its shipped recipe on one core, and is judged on draws that it never saw.
"""

import contextlib
import io
import math
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import torch
from torch import Tensor, nn

import torch_afdm as ta
from torch_afdm.cli.main import main
from torch_afdm.evaluation import compare
from torch_afdm.evaluation.measures.delivery import needed_snr
from torch_afdm.evaluation.results.tables import table
from torch_afdm.io.constellations import read_constellation
from torch_afdm.numerics.jackknife import standard_error
from torch_afdm.numerics.seeds import stream
from torch_afdm.predictors.definition import build_designer

AFDM, QAM = ta.AFDM(), ta.Constellation("16qam")
BITS = torch.randint(2, (8192, 256), generator=stream("shaping table"))
THROUGH = "--model.through_designer true"
DEMAPPER, ALL = (
    f"--model.learn [constellation,{more}]" for more in ("demapper", "designer,demapper")
)


@contextlib.contextmanager
def trained(line: str) -> Iterator[tuple[Path, str]]:
    """Yield the folder of a run, and its seconds."""
    with tempfile.TemporaryDirectory() as folder:
        begun = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            if main(["train", *line.split(), "-o", folder]):
                raise SystemExit(1)
        yield Path(folder), f"{time.perf_counter() - begun:.0f}"


def gradients() -> str:
    """How much the layer amplifies a random gradient on its way to the symbols."""
    x = ta.Constellation().sample(256, 64, generator=stream("symbols")).requires_grad_()
    incoming = torch.randn(x.shape, dtype=x.dtype, generator=stream("gradient"))

    def cell(steps: int, max_offset: float | None = None) -> str:
        problem = ta.Problem(AFDM, max_offset=max_offset)
        layer = ta.PerturbedAFDM(ta.load_predictor(problem, steps=steps))
        gains = torch.autograd.grad(layer(x), x, incoming)[0].norm(dim=-1) / incoming.norm(dim=-1)
        return f"{gains.median():.2g}; {gains.max():.2g}"

    depths = (4, 8, 16, 32, 64)
    with patch.object(ta.UnrolledPredictor, "_exact_steps", max(depths)):
        exact = ["exact derivative", *map(cell, depths)]
    ours = ["ours", *map(cell, depths)], ["offsets", *(cell(steps, 0.22) for steps in depths)]
    return table(["median; largest", *map(str, depths)], [exact, *ours])


def network() -> str:
    """The manual's network of one's own, from three seeds."""
    problem, rows = ta.Problem(AFDM), []

    def judged(designer: nn.Module) -> list[str]:
        score = compare(problem, {"it": designer})["it"]
        return [f"{score.objective:.4f}", f"{score.microseconds:.1f}"]

    for seed in range(3):
        with trained(f"gradient_steps --seed_everything {seed}") as (folder, seconds):
            model = build_designer("gradient_steps", problem)
            own = ta.load_predictor(problem, folder / "predictor.safetensors", model=model)
        rows.append([f"gradient_steps, seed {seed}", *judged(own), seconds])
    for name, make in (("solver", ta.NMLSSPG), ("shipped predictor", ta.load_predictor)):
        rows.append([name, *judged(make(problem)), ""])
    return table(["designer", "J", "us/block", "training, s"], rows)


@torch.no_grad()
def snr_db(designer: nn.Module | None, points: ta.Constellation, receiver: ta.Receiver) -> Tensor:
    """Return the SNR for a bitwise mutual information of 0.75, and its jackknife's values."""
    layer = ta.PerturbedAFDM(designer, AFDM)
    link = ta.Link(layer, points, channel=ta.JakesChannel(), receiver=receiver)
    return needed_snr(link, BITS, 0.75, seed=0)


@torch.no_grad()
def paper_receiver(designer: nn.Module) -> ta.Receiver:
    """Return the unchanged receiver at its best: it counts the rotations as Gaussian noise."""
    error = designer(QAM.map(BITS)).square().mean()
    return ta.InformedReceiver(demapper=lambda y, noise_var: QAM.llr(y, noise_var + error))


def shaping() -> str:
    """The SNR that is lost against unperturbed 16-QAM, on the same bits, channels and noise."""
    mmse, rows = ta.MMSEReceiver(), []
    plain = snr_db(None, QAM, mmse)

    @torch.no_grad()
    def judged(designer: nn.Module, points: ta.Constellation, receiver: ta.Receiver) -> list[str]:
        lost, x = snr_db(designer, points, receiver) - plain, points.map(BITS)
        error, objective = 2 * standard_error(lost), designer.problem(x, designer(x)).mean()
        return [
            f"{lost[0]:.2f} +- {error:.2f}",
            f"{objective:.3f}",
            f"{math.degrees(points.safe_angle):.1f}",
        ]

    for share in (12, 8):
        problem, case = ta.Problem(AFDM, math.pi / share), f"pi/{share}"
        shipped = ta.load_predictor(problem)
        unaware = paper_receiver(shipped)
        rows.append([f"{case}: 16-QAM, the paper's receiver", *judged(shipped, QAM, unaware), ""])
        rows.append([f"{case}: 16-QAM, MMSE", *judged(shipped, QAM, mmse), ""])
        line = f"shaping --data.coverage.theta_safe pi/{share}"
        for way in ("", THROUGH, DEMAPPER, ALL):
            with trained(f"{line} {way}") as (folder, seconds):
                points, designer, receiver = (
                    read_constellation(f"{folder}/constellation.csv"),
                    shipped,
                    mmse,
                )
                if "designer," in way:
                    designer = ta.load_predictor(problem, folder / "predictor.safetensors")
                if "demapper" in way:
                    receiver = ta.load_receiver(folder / "receiver.safetensors")
            rows.append([f"{case}: learned {way}", *judged(designer, points, receiver), seconds])
    header = [
        f"unperturbed 16-QAM needs {plain[0]:.2f} dB",
        "dB lost",
        "J",
        "safe angle",
        "training, s",
    ]
    return table(header, rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "theta_safe is")  # At pi/8, no 16 points are safe.
    parts = {part.__name__: part for part in (gradients, network, shaping)}
    for name in sys.argv[1:] or parts:
        print(parts[name](), end="\n\n", flush=True)
