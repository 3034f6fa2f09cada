"""Measurements that need a fresh process. Each prints its numbers."""

import contextlib
import io
import re
import resource
import sys
import tempfile
import time

import torch

import torch_afdm as ta
from benchmarks.timing import race, ratio
from torch_afdm.link.code import Codec

PROBLEM = ta.Problem(ta.AFDM())
DESIGNERS = ta.NMLSSPG(PROBLEM), ta.load_predictor(PROBLEM, backend="numba")
X = ta.Constellation("qpsk").sample(1000, 64, generator=torch.Generator().manual_seed(0))


def start() -> list[float]:
    """Return the seconds until all three kernels have answered."""
    begun = time.perf_counter()
    for designer in DESIGNERS:
        designer(X[:16])
    PROBLEM(X[:64], torch.zeros(64, requires_grad=True))
    return [time.perf_counter() - begun]


def first_compilation() -> list[float]:
    """Return that time, and the share of floating-point instructions that work on vectors."""
    [seconds] = start()
    from torch_afdm.kernels import fft, gradient, predictor, solver
    from torch_afdm.kernels.terms import papr, sidelobes

    code = "".join(
        "".join(k.kernel.inspect_asm().values())
        for k in (solver.solve, predictor.predict, gradient.differentiate)
    )
    code += "".join(
        k.kernel._library.get_asm_str() for k in (fft.transform, papr.evaluate, sidelobes.evaluate)
    )
    x86 = re.findall(r"\bv?(?:add|sub|mul|div|max|min|sqrt|fn?m(?:add|sub)\d+)([ps])[sd]\b", code)
    arm = re.findall(r"\bf(?:add|sub|mul|div|sqrt|ml[as]|n?m(?:add|sub))(\.4s|\s+v|\s+[sd])", code)
    vector = [kind == "p" for kind in x86] or [kind.strip() in (".4s", "v") for kind in arm]
    return [seconds, sum(vector) / len(vector)]


def link() -> list[float]:
    """Return the seconds until the link's three kernels have answered."""
    points = ta.Constellation(learnable=True)
    whole = ta.Link(ta.AFDM(), points, channel=ta.JakesChannel(), receiver=ta.MMSEReceiver())
    begun = time.perf_counter()
    whole(points.decide(X[:16]), 20.0).sum().backward()
    return [time.perf_counter() - begun]


def decoder() -> list[float]:
    """Return the seconds until the decoder has answered, with Numba's import."""
    codec = Codec(ta.LDPC(0.75), 64, 2, torch.device("cpu"))
    begun = time.perf_counter()
    codec.decode(torch.ones(1, 128))
    return [time.perf_counter() - begun]


def mmse() -> list[float]:
    """Return the MMSE link's time per block in F."""
    from benchmarks.speed import paper_link

    torch.set_num_threads(1)
    work = paper_link(ta.MMSEReceiver(), 64, 1024)
    return [ratio(race({"link": work}), "link", "F") / 1024]


def million() -> list[float]:
    """Return the peak MB that designing a million blocks takes, beyond the symbols and theta."""

    def peak() -> int:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

    start()
    x = X.repeat(1000, 1)
    before = peak()
    output = max(designer(x).nbytes for designer in DESIGNERS)
    return [max(peak() - before - output, 0) / 1e6]


def training() -> list[float]:
    """Return the steps per second, from two runs that differ only in their length."""
    from torch_afdm.cli.commands.train import run

    def seconds(steps: int) -> float:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            begun = time.perf_counter()
            run([f"--trainer.max_steps={steps}", f"--output={folder}"])
            return time.perf_counter() - begun

    seconds(5)
    return [400 / (seconds(420) - seconds(20))]


if __name__ == "__main__":
    print(*globals()[sys.argv[1]]())
