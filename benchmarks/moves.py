"""What the moves and their training gain: ``python -m benchmarks.moves [PART...]``."""

import sys
import warnings

import torch
from torch import Tensor, nn

import torch_afdm as ta
from benchmarks.quality import CASES, OFFSETS
from torch_afdm.amplifiers.memory_polynomial import OVERDRIVEN
from torch_afdm.evaluation.results.tables import table
from torch_afdm.numerics.seeds import stream
from torch_afdm.predictors.checkpoint import read_coverage
from torch_afdm.storage.shipped import ROOT
from torch_afdm.training.data import Batch, DesignData

AFDM, QPSK = ta.AFDM(), ta.Constellation("qpsk")
TERMS = ["papr", "sidelobes", "distortion", "leakage"]
DEPTHS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# About what ``tune_for_limits`` finds for offsets, at an ACLR of 45 dB and an EVM of 17.5%.
LEAKING = {
    "pa": ta.RappPA().at_backoff(9.0),
    "oversampling": 4,
    "distortion_weight": 0.003,
    "leakage_weight": 0.997,
}
ZONE = {"lag_weights": (torch.arange(1, 64) <= 8).double(), "dopplers": [-1, -0.5, 0, 0.5, 1]}
MORE = {"leakage": LEAKING, "Doppler zone": ZONE}


@torch.no_grad()
def objective(designer: nn.Module, symbols: int = 640_000) -> float:
    """Return J on unseen QPSK. Every designer of a problem gets the same blocks."""
    problem = designer.problem
    x = QPSK.sample(symbols // problem.n, problem.n, generator=stream("moves"))
    return float(problem(x, designer(x)).mean())


def trained(predictor: ta.UnrolledPredictor, steps: int = 500) -> ta.UnrolledPredictor:
    """Train on its own problem alone, with Adam on batches of 64 blocks."""
    optimizer = torch.optim.Adam(predictor.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    generator = stream("ablation")
    for _ in range(steps):
        x = QPSK.sample(64, AFDM.n, generator=generator)
        optimizer.zero_grad()
        predictor.problem(x, predictor(x)).mean().backward()
        optimizer.step()
        schedule.step()
    return predictor


def with_fixed_controls(predictor: ta.UnrolledPredictor) -> ta.UnrolledPredictor:
    """Silence the network, so that each control is one learned number for all blocks."""
    predictor.hidden.requires_grad_(False).zero_()
    return predictor


def ablation() -> str:
    cases = {
        "offsets, 1 step": ({"max_offset": 0.22}, 1),
        "offsets, 2 steps": ({"max_offset": 0.22}, 2),
        "rotations, 4 steps": ({}, 4),
        "offsets, rho 1, 2 steps": (OFFSETS["offsets of 0.22, rho 1"], 2),
        "offsets, leakage, 2 steps": (LEAKING | {"max_offset": 0.22}, 2),
    }
    ways = {
        "untrained": lambda predictor: predictor,
        "trained with fixed controls": lambda predictor: trained(with_fixed_controls(predictor)),
        "trained": trained,
    }
    problems = [(ta.Problem(AFDM, **settings), steps) for settings, steps in cases.values()]
    rows = []
    for kind, moves in (("gradients", []), ("moves", TERMS)):
        for way, prepare in ways.items():
            fresh = (ta.UnrolledPredictor(*case, terms=TERMS, moves=moves) for case in problems)
            rows.append([f"{kind}, {way}", *(f"{objective(prepare(p)):.4f}" for p in fresh)])
    shipped = (ta.load_predictor(problem, steps=steps) for problem, steps in problems)
    rows.append(["shipped", *(f"{objective(predictor):.4f}" for predictor in shipped)])
    solvers = (ta.NMLSSPG(problem, 500, tolerance=0) for problem, _ in problems)
    rows.append(["solver, 500 iterations", *(f"{objective(solver):.4f}" for solver in solvers)])
    return table(["J", *cases], rows)


def without_moves(problem: ta.Problem) -> str:
    """Return the first shipped checkpoint of gradient steps that covers a problem."""
    stem = "any_depth" if problem.max_offset is None else "offsets"
    names = (stem + end for end in ("", "_oversampled", "_distortion", "_doppler", "_leakage"))
    return next(name for name in names if not read_coverage(name).gaps(ta.Coverage.of(problem)))


def few_steps() -> str:
    steps, rows = (1, 2, 4, 8, 16), []
    for kind, max_offset in (("offsets of 0.22", 0.22), ("rotations of pi/8", None)):
        problem = ta.Problem(AFDM, max_offset=max_offset)
        for checkpoint, least in ((None, 1), (without_moves(problem), 2)):
            found = (ta.load_predictor(problem, checkpoint, steps=k) for k in steps if k >= least)
            cells = [f"{objective(predictor, 6_400_000):.4f}" for predictor in found]
            rows.append([f"{kind}, {checkpoint or 'default'}", *[""] * (least - 1), *cells])
    return table(["J", *map(str, steps)], rows)


def depths() -> str:
    """J with moves less that without, on each row of the model cards and at each depth."""
    offsets = {f"offsets of 0.22, {name}": s | {"max_offset": 0.22} for name, s in MORE.items()}
    rows = []
    for name, settings in (CASES | MORE | OFFSETS | offsets).items():
        problem = ta.Problem(AFDM).replace(**settings)

        def curve(checkpoint: str | None, problem: ta.Problem = problem) -> Tensor:
            predictors = (ta.load_predictor(problem, checkpoint, steps=k) for k in DEPTHS)
            return torch.tensor([objective(predictor, 128_000) for predictor in predictors])

        new, old = curve(None), curve(without_moves(problem))
        halved = [new[DEPTHS.index(k)] - old[DEPTHS.index(2 * k)] for k in (2, 4)]
        rows.append([name, *(f"{gap:+.4f}" for gap in (*(new - old), *halved))])
    return table(["J less that without moves", *map(str, DEPTHS), "2 less 4", "4 less 8"], rows)


@torch.no_grad()
def ranges() -> str:
    """The default over its counterpart, on random problems from each checkpoint's range."""
    rows = []
    for path in sorted((ROOT / "checkpoints").glob("proximal*.safetensors")):
        points = ["bpsk", "qpsk", "16qam", "64qam"]
        data = DesignData(
            read_coverage(path), points, batch_symbols=16_384, irregular_share=0.4, seed=99
        )
        batches = [data.batch("validation", index) for index in range(40)]
        for steps in (2, 3, 4, 8, 16):
            excess = torch.tensor([100 * (ratio(batch, steps) - 1) for batch in batches])
            figures = f"{excess.mean():+.2f}", f"{excess.max():+.2f}", f"{(excess > 0.1).sum()}"
            rows.append([path.stem, str(steps), *figures])
    return table(["range", "steps", "mean, %", "worst, %", "above 0.1%, of 40"], rows)


def ratio(batch: Batch, steps: int) -> float:
    problem, x = batch.problem, batch.symbols
    names = None, without_moves(problem)
    predictors = (ta.load_predictor(problem, name, steps=steps) for name in names)
    new, old = (problem(x, predictor(x)).mean() for predictor in predictors)
    return float(new / old)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", OVERDRIVEN)  # A random range holds such amplifiers.
    parts = {part.__name__: part for part in (ablation, few_steps, depths, ranges)}
    for name in sys.argv[1:] or parts:
        print(parts[name](), end="\n\n", flush=True)
