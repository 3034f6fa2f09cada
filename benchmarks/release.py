"""This code beside a release, in turns: ``python -m benchmarks.release [COMMIT [WORK ...]]``.

Each side is a process that imports its own package. The works use only the released API.
"""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch

import torch_afdm as ta

LAST = "f0cd0a2"
ROOT = Path(__file__).resolve().parents[1]
TDL = (
    "ber --n 256 --channel tdl-c --delay-spread-ns 300 --estimate --c1 0.00390625 "
    "--receivers mmse ep --snr-db 20 --max-blocks 1024"
)
DISTORTION = {"pa": ta.RappPA(3.0), "distortion_weight": 0.5, "oversampling": 4}
CODED_BLOCKS = 4096
Work = Callable[[], object]


def seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def qpsk(blocks: int, n: int = 64) -> torch.Tensor:
    return ta.Constellation().sample(blocks, n, generator=seeded())


def design(make: Callable, blocks: int, **settings: object) -> Work:
    designer, x = make(ta.Problem(ta.AFDM(), **settings)), qpsk(blocks)
    # A lone block is repeated, since it takes less time than asking for it.
    return torch.no_grad()(lambda: [designer(x) for _ in range(1 + 200 // blocks)])


def layer(problem: ta.Problem, **settings: object) -> ta.PerturbedAFDM:
    return ta.PerturbedAFDM(ta.load_predictor(problem, **settings))


def at_length(make: Callable, n: int, blocks: int) -> Work:
    designer, x = make(ta.Problem(ta.AFDM(n, 2 / n))), qpsk(blocks, n)
    return torch.no_grad()(partial(designer, x))


def detached() -> Work:
    return backward(
        ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM())), detach=True), qpsk(4096)
    )


def estimated() -> Work:
    afdm = ta.AFDM(256)
    frame = ta.Frame.embedded_pilot(afdm, 2, 0.13)
    parts = {"frame": frame, "estimator": ta.PilotEstimator(2, 0.13), "channel": ta.JakesChannel()}
    whole = ta.Link(layer(ta.Problem(afdm, frame.bounds(0.25))), pa=ta.RappPA(), **parts)
    bits = torch.randint(2, (64, 2 * frame.count), generator=seeded())
    return torch.no_grad()(lambda: whole(bits, 20.0, seeded()))


def backward(function: Callable[..., torch.Tensor], leaf: torch.Tensor) -> Work:
    return lambda: function(leaf.clone().requires_grad_()).abs().sum().backward()


def equalize(n: int, blocks: int, dtype: torch.dtype = torch.complex64, taps: int = 3) -> Work:
    paths = ta.JakesChannel(delays=range(taps))((blocks,), seeded())
    return partial(ta.mmse_equalize, ta.AFDM(n), qpsk(blocks, n).to(dtype), paths, 0.01)


def channel_gradient() -> Work:
    afdm, received, taps = ta.AFDM(), qpsk(256), ta.JakesChannel()((256,), seeded()).taps(64)
    return backward(lambda h: ta.mmse_equalize(afdm, received, h, 0.01)[0], taps.cfloat())


def link(receiver: Callable, blocks: int, n: int = 64, points: str = "qpsk", learn: bool = False):
    constellation = ta.Constellation(points, learnable=learn)
    layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM(n), 0.25)))
    parts = {"pa": ta.RappPA(), "channel": ta.JakesChannel(), "receiver": receiver()}
    whole = ta.Link(layer, constellation, **parts)
    bits = torch.randint(2, (blocks, n * constellation.bits_per_symbol), generator=seeded())

    def work() -> None:
        with torch.set_grad_enabled(learn):
            llr = whole(bits, 20.0, seeded())
        if learn:
            llr.sum().backward()

    return work


def command(line: str) -> Work:
    from torch_afdm.cli.main import main

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            assert main([*line.split(), "-o", f"{folder}/result"]) == 0

    return work


def coded() -> Work:
    from torch_afdm.evaluation import measure_ber

    afdm, link = ta.AFDM(), {"pa": ta.RappPA(), "receivers": {"mmse": ta.MMSEReceiver()}}
    designers = {"learned": ta.load_predictor(ta.Problem(afdm))}
    run = {"max_blocks": CODED_BLOCKS, "target_errors": 10**9, "progress": False}
    return partial(measure_ber, afdm, designers, [15], code=ta.LDPC(0.75), **link, **run)


def started(line: str, shortened: str = " --max-blocks 1") -> Work:
    """Return a command as a user runs it: in a new process, with all threads.

    Its first call, which is not timed, is shortened, and fills the kernels' cache.
    """
    limits = iter([shortened])

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            words = f"-m torch_afdm {line}{next(limits, '')} -o result".split()
            subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)

    return work


# Each work's maker, and its rounds.
WORKS: dict[str, tuple[Callable[[], Work], int]] = {
    "solver": (partial(design, ta.NMLSSPG, 4096), 21),
    "solver, one block": (partial(design, ta.NMLSSPG, 1), 51),
    "predictor": (partial(design, ta.load_predictor, 4096), 21),
    "predictor, one block": (partial(design, ta.load_predictor, 1), 51),
    "predictor, 4x": (partial(design, ta.load_predictor, 4096, oversampling=4), 21),
    "solver, 4x": (partial(design, ta.NMLSSPG, 4096, oversampling=4), 11),
    "solver, aperiodic": (partial(design, ta.NMLSSPG, 4096, acf="aperiodic"), 11),
    "solver, offsets": (partial(design, ta.NMLSSPG, 4096, max_offset=0.22), 11),
    "solver, distortion": (partial(design, ta.NMLSSPG, 512, **DISTORTION), 11),
    "solver, n = 1200": (partial(at_length, ta.NMLSSPG, 1200, 96), 21),
    "solver, in torch": (partial(design, partial(ta.NMLSSPG, backend="torch"), 1024), 11),
    "predictor, aperiodic": (partial(design, ta.load_predictor, 4096, acf="aperiodic"), 21),
    "predictor, zone": (partial(design, ta.load_predictor, 2048, dopplers=[-1, 0, 1]), 11),
    "predictor, distortion": (partial(design, ta.load_predictor, 512, **DISTORTION), 21),
    "predictor, n = 1024": (partial(at_length, ta.load_predictor, 1024, 256), 21),
    "predictor, in torch": (partial(design, partial(ta.load_predictor, backend="torch"), 1024), 11),
    "layer": (partial(design, layer, 4096), 21),
    "layer, one block": (partial(design, layer, 1), 51),
    "layer, offsets": (partial(design, partial(layer, steps=4), 4096, max_offset=0.22), 21),
    "layer, detached": (detached, 21),
    "layer, forward and backward": (
        lambda: backward(ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM()))), qpsk(1024)),
        11,
    ),
    "objective, forward and backward": (
        lambda: backward(partial(ta.Problem(ta.AFDM()), qpsk(1024)), torch.zeros(1024, 64)),
        51,
    ),
    "equalizer": (partial(equalize, 64, 1024), 11),
    "equalizer, one block": (partial(equalize, 64, 1), 51),
    "equalizer, n = 2560": (partial(equalize, 2560, 40), 7),
    "equalizer, one block of 16,384": (partial(equalize, 16_384, 1), 7),
    "equalizer, one block of 1,024 with 64 taps": (partial(equalize, 1024, 1, taps=64), 7),
    "equalizer, complex128": (partial(equalize, 64, 512, torch.complex128), 11),
    "equalizer, gradient of the channel": (channel_gradient, 11),
    "link, informed": (partial(link, lambda: None, 1024), 11),
    "link, MMSE": (partial(link, ta.MMSEReceiver, 1024), 11),
    "link, MMSE, one block": (partial(link, ta.MMSEReceiver, 1), 21),
    "link, MMSE, 16-QAM": (partial(link, ta.MMSEReceiver, 1024, points="16qam"), 7),
    "link, estimated": (estimated, 7),
    "link, EP": (partial(link, ta.EPReceiver, 1024), 3),
    "link, replay": (partial(link, ta.ReplayReceiver, 1024), 3),
    "link, replay, n = 2560": (partial(link, ta.ReplayReceiver, 24, 2560), 1),
    "training through MMSE": (partial(link, ta.MMSEReceiver, 256, learn=True), 7),
    "training through EP": (partial(link, ta.EPReceiver, 256, learn=True), 3),
    "train": (partial(command, "train --trainer.max_steps 100 --data.validation_batches 1"), 3),
    "cfar": (partial(command, "cfar --snr-db 0 --max-blocks 8192"), 3),
    "ber, 64 blocks, from its start": (partial(started, "ber --snr-db 20 --max-blocks 64"), 3),
    "a coded point": (coded, 5),
    "power": (partial(started, "power", ""), 5),
    "ber, TDL-C": (partial(started, TDL), 1),
}


def serve() -> None:
    """Do the work that each line of input names, and answer with an empty one."""
    torch.set_num_threads(1)
    works: dict[str, Work] = {}
    for name in map(str.strip, sys.stdin):
        works[name] = works.get(name) or WORKS[name][0]()
        works[name]()
        print(flush=True)


def speed_ups(commit: str, names: list[str]) -> Iterator[tuple[str, float]]:
    """Yield each work, and the time that the commit takes for it over ours."""
    from benchmarks.timing import race, ratio

    def ask(server: subprocess.Popen, name: str) -> None:
        print(name, file=server.stdin, flush=True)
        if not server.stdout.readline():
            raise RuntimeError(f"{name} failed")

    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        line, servers = [sys.executable, "-P", __file__, "--serve"], {}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        for side, place in (("then", folder), ("now", str(ROOT))):
            env = os.environ | {"PYTHONPATH": place}
            servers[side] = stack.enter_context(subprocess.Popen(line, env=env, **pipes))
        for name in names:
            works = {side: partial(ask, server, name) for side, server in servers.items()}
            yield name, ratio(race(works, WORKS[name][1]), "then", "now")


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        serve()
    else:
        [commit, *names] = sys.argv[1:] or [LAST]
        for name, speed_up in speed_ups(commit, names or [*WORKS]):
            print(f"{name}: {speed_up:.2f} times as fast as {commit}", flush=True)
