"""All speed figures, each beside its target: ``make bench``."""

import copy
import importlib.util
import itertools
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.fft
import torch
from torch import Tensor

import torch_afdm as ta
from benchmarks import peers, release
from benchmarks.release import qpsk
from benchmarks.timing import calls, hardware, race, ratio
from tests import reference, remote
from torch_afdm.design.objective import Objective
from torch_afdm.evaluation.results.tables import table
from torch_afdm.link.code import Codec

PROBLEM = ta.Problem(ta.AFDM())
BACKENDS = ("numba", "torch")
MAKERS = {"solver": ta.NMLSSPG, "predictor": ta.load_predictor}


class Row(NamedTuple):
    work: str
    value: float
    unit: str
    most: float | None = None
    least: float | None = None
    objective: float | None = None

    def cells(self) -> list[str]:
        limit = f"<= {self.most:g}" if self.most else f">= {self.least:g}" if self.least else ""
        met = (self.least or -np.inf) <= self.value <= (self.most or np.inf)
        reached = "" if self.objective is None else f"{self.objective:.3f}"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return [
            self.work,
            f"{value} {self.unit}",
            limit,
            limit and ("met" if met else "MISSED"),
            reached,
        ]


@torch.no_grad()
def batches() -> Iterator[Row]:
    x, designers = qpsk(4096), {name: make(PROBLEM) for name, make in MAKERS.items()}
    designers["layer"] = ta.PerturbedAFDM(designers["predictor"])
    designers["deep"] = ta.load_predictor(PROBLEM, steps=16)
    designers["unfused"] = designers["layer"].send
    times = race({name: partial(designer, x) for name, designer in designers.items()})
    yield Row("F: scipy.fft per block", np.median(times["F"]) * 1e9, "ns")
    for name, most in (("solver", 84), ("predictor", 35)):
        reached = PROBLEM(x, designers[name](x)).mean()
        yield Row(
            f"{name}, batch of 4,096", ratio(times, name, "F") / len(x), "F", most, None, reached
        )
    yield Row("predictor over solver", ratio(times, "predictor", "solver"), "x", 0.5)
    reached = PROBLEM(x, designers["deep"](x)).mean()
    yield Row("  the same at 16 steps", ratio(times, "deep", "solver"), "x", 1, None, reached)
    yield Row("layer over its predictor alone", ratio(times, "layer", "predictor"), "x", 1.2)
    yield Row("  speed-up by modulating in the kernel", ratio(times, "unfused", "layer"), "x")
    times = race({name: partial(designer, x[0]) for name, designer in designers.items()}, count=300)
    for name, most in (("solver", 500), ("layer", 200), ("predictor", 120)):
        yield Row(f"{name}, one block per call", ratio(times, name, "F"), "F", most)
    yield Row(
        "layer, one block, speed-up by modulating in the kernel",
        ratio(times, "unfused", "layer"),
        "x",
    )


@torch.no_grad()
def offsets() -> Iterator[Row]:
    x, problem = qpsk(4096), PROBLEM.replace(max_offset=0.22)
    cases = {
        "1 step": (ta.load_predictor(problem, steps=1), 4.5),
        "2 steps": (ta.load_predictor(problem, steps=2), 6.5),
        "4 steps": (ta.load_predictor(problem, steps=4), 9),
        "8 steps without moves": (ta.load_predictor(problem, "offsets"), None),
        "solver": (ta.NMLSSPG(problem), None),
    }
    times = race({name: partial(ta.PerturbedAFDM(one), x) for name, (one, _) in cases.items()})
    for name, (designer, most) in cases.items():
        work, reached = f"layer with offsets of 0.22, {name}", problem(x, designer(x)).mean()
        yield Row(work, ratio(times, name, "F") / len(x), "F", most, None, reached)


def frozen() -> Iterator[Row]:
    x = qpsk(20_000).numpy()
    for name, designer, most in (
        ("offsets at 2 steps", ta.load_predictor(PROBLEM.replace(max_offset=0.22), steps=2), 30),
        ("the default rotations", ta.load_predictor(PROBLEM), 70),
    ):
        send, blocks = ta.PerturbedAFDM(designer).frozen(), itertools.cycle(x)
        times = race({name: partial(send, x[0])}, count=300)
        yield Row(f"one block by frozen(), {name}", ratio(times, name, "F"), "F", most)
        seconds = calls(lambda send=send, blocks=blocks: send(next(blocks)), len(x))
        slow = np.quantile(seconds, 0.99) * 1e6
        yield Row("  its 99th percentile; a block lasts 66.7 us", slow, "us", 66.7 / 2)


@torch.no_grad()
def scaling() -> Iterator[Row]:
    def threaded(designer: Callable[[Tensor], Tensor], x: Tensor) -> None:
        torch.set_num_threads(2)
        designer(x)
        torch.set_num_threads(1)

    def ffts(threads: int) -> None:
        """Do independent work, to show what the machine's second core gives at the moment."""
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: [scipy.fft.fft(rows).size for _ in range(40)], range(16)))

    rows = qpsk(1024).numpy()
    cases = {
        "aperiodic": (PROBLEM.replace(acf="aperiodic"), qpsk(4096), 2),
        "4x oversampling": (PROBLEM.replace(oversampling=4), qpsk(4096), 4),
        "n = 1024": (PROBLEM.replace(afdm=ta.AFDM(1024)), qpsk(256, 1024), 50),
    }
    for name, make in MAKERS.items():
        plain, large = make(PROBLEM), qpsk(65_536)
        works = {"one": partial(plain, large), "two": partial(threaded, plain, large)}
        times = race(works | {"alone": partial(ffts, 1), "paired": partial(ffts, 2)}, rounds=41)
        yield Row(f"{name}, two threads, speed-up", ratio(times, "one", "two"), "x", least=1.7)
        yield Row("  SciPy's FFTs on two threads, same turns", ratio(times, "alone", "paired"), "x")
        for case, (problem, x, most) in cases.items():
            designer = make(problem)
            times = race({"plain": partial(plain, large[:4096]), case: partial(designer, x)})
            slower, reached = (
                ratio(times, case, "plain") * 4096 / len(x),
                problem(x, designer(x)).mean(),
            )
            yield Row(f"{name}, {case}, time per block", slower, "x", most, None, reached)


@torch.no_grad()
def sizes() -> Iterator[Row]:
    for lengths, most in (((48, 243, 375, 600, 1200), 1.6), ((143, 1584, 3276), 2.5)):
        for name, make in MAKERS.items():
            slower = {}
            for n in lengths:
                near, works = 2 ** round(np.log2(n)), {}
                for size in (n, near):
                    x = qpsk(16 * max(2, 2**12 // n), size)
                    works[size] = partial(make(ta.Problem(ta.AFDM(size, 2 / size))), x)
                slower[n] = ratio(race(works, rounds=11), n, near) * near / n
            figures = ", ".join(f"{n}: {value:.2f}" for n, value in slower.items())
            yield Row(
                f"{name}, per symbol over a power of two; {figures}",
                max(slower.values()),
                "x",
                most,
            )


@torch.no_grad()
def zone() -> Iterator[Row]:
    still = PROBLEM.replace(papr_weight=0.0, lag_weights=(torch.arange(1, 64) <= 8).double())
    problems = {"still": still, "moving": still.replace(dopplers=[-1, -0.5, 0, 0.5, 1])}
    times = race(
        {k: partial(ta.load_predictor(p, steps=16), qpsk(2048)) for k, p in problems.items()}
    )
    yield Row("predictor, five Doppler shifts over none", ratio(times, "moving", "still"), "x", 5)


@torch.no_grad()
def train() -> Iterator[Row]:
    """The longer train has the same zone, and so ten times the shifts and ten times the cells."""
    afdm, lags = ta.AFDM(256), (torch.arange(1, 256) <= 18).double()
    zone = {"lag_weights": lags, "dopplers": [-0.06, 0.06], "max_offset": 0.08, "prefix": 18}
    works, bytes_held = {}, {}
    for blocks, rows in ((64, 41), (640, 410)):
        problem = ta.Problem(afdm, papr_weight=0.0, train_blocks=blocks, **zone)
        x, shifts = qpsk(blocks, 256), torch.linspace(-0.06, 0.06, rows, dtype=torch.float64)
        s, layer = afdm(x), ta.PerturbedAFDM(ta.load_predictor(problem))
        works["design", blocks] = partial(layer, x)
        works["map", blocks] = partial(ta.range_doppler, s, s, shifts, prefix=18)
        works["fft", blocks] = partial(scipy.fft.fft, s.numpy())
        works["torch's fft", blocks] = partial(torch.fft.fft, s)
        copy.deepcopy(layer)(x)  # Compilation is no part of the memory.
        for name in ("design", "map"):
            tracemalloc.start()  # It sees NumPy's memory, and the profiler sees torch's.
            works[name, blocks]()
            in_numpy = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            bytes_held[name, blocks] = in_numpy + peak_bytes(works[name, blocks])
        cells = works["map", blocks]()[::10, :19].numpy()
        exact = reference.train_map(s.numpy(), s.numpy(), shifts[::10].numpy(), range(19), 18)
        error = np.abs(cells - exact).max() / s.abs().square().sum().item()
        yield Row(f"map of {blocks} blocks, largest error over its peak", error, "", 1e-5)
    times = race(works, count=3)
    for blocks in (64, 640):
        cost = ratio(times, ("design", blocks), "F") / (4 * blocks)
        yield Row(f"train of {blocks} blocks of 256, 16 steps, per 64 symbols", cost, "F", 200)
        cost = ratio(times, ("map", blocks), ("fft", blocks))
        yield Row("  its map, in SciPy's FFTs of the train", cost, "x", 50)
        yield Row("  in torch's", ratio(times, ("map", blocks), ("torch's fft", blocks)), "x")
    for name in ("design", "map"):
        longer, shorter = (name, 640), (name, 64)
        yield Row(f"{name}, ten times the blocks: time", ratio(times, longer, shorter), "x", 10)
        yield Row("  peak memory", bytes_held[longer] / bytes_held[shorter], "x", 10)


@torch.no_grad()
def amplifiers() -> Iterator[Row]:
    x, rapp = qpsk(512), ta.RappPA(3.0)
    drive = ta.oversample(ta.AFDM()(x[:64]).flatten(), 4)
    fitted = ta.MemoryPolynomialPA.fit(drive, rapp(drive)).at_backoff(13.0)
    for kind, pa in (("Rapp", rapp), ("memory polynomial", fitted)):
        problem = PROBLEM.replace(pa=pa, distortion_weight=0.5, oversampling=4)
        with warnings.catch_warnings(action="ignore"):  # It was trained for Rapp's amplifier.
            predictors = [ta.load_predictor(problem, "proximal_distortion", b) for b in BACKENDS]
        pairs = {
            "predictor": predictors,
            "solver": [ta.NMLSSPG(problem, backend=b) for b in BACKENDS],
        }
        for name, (fast, slow) in pairs.items():
            times = race({"fast": partial(fast, x), "slow": partial(slow, x)}, rounds=3)
            most = 110 if (name, kind) == ("predictor", "Rapp") else None
            reached = problem(x, fast(x)).mean()
            yield Row(
                f"{name}, distortion, {kind}, 4x",
                ratio(race({"fast": partial(fast, x)}), "fast", "F") / len(x),
                "F",
                most,
                None,
                reached,
            )
            yield Row("  speed-up over torch", ratio(times, "slow", "fast"), "x", least=5)


@torch.no_grad()
def transmitter() -> Iterator[Row]:
    """A design within limits, as the tuner finds it, over the same for a bare brick wall."""
    x, rapp = qpsk(512), ta.RappPA().at_backoff(4.0)
    weights = {"distortion_weight": 0.03, "leakage_weight": 0.9, "max_offset": 0.25}
    bare = PROBLEM.replace(pa=rapp, oversampling=4, **weights)
    problems = {
        "a pulse": (bare.replace(afdm=ta.AFDM(roll_off=0.11), occupancy=0.9), 1.3),
        "Rapp's predistorter": (bare.replace(pa=ta.predistort(rapp)), 1.3),
        "a single carrier": (bare.replace(afdm=ta.SingleCarrier()), None),
        "OTFS": (bare.replace(afdm=ta.OTFS()), None),
    }
    # The solver's time is that of 20 iterations, however soon a problem would let it stop.
    for name, make in (MAKERS | {"solver": partial(ta.NMLSSPG, tolerance=0)}).items():
        works = {case: partial(make(problem), x) for case, (problem, _) in problems.items()}
        times = race(works | {"bare": partial(make(bare), x)})
        for case, (_, most) in problems.items():
            yield Row(
                f"{name} within limits, time with {case}", ratio(times, case, "bare"), "x", most
            )


@torch.no_grad()
def rivals() -> Iterator[Row]:
    x, eager = qpsk(4096), ta.NMLSSPG(PROBLEM, backend="torch")
    traced = torch.compile(Objective.value_and_gradient, dynamic=True)

    def compiled(x: Tensor) -> Tensor:
        # The solver's loops depend on the data; the evaluations within them can be compiled.
        with patch.object(Objective, "value_and_gradient", traced):
            return eager(x)

    predictor = ta.load_predictor(PROBLEM, backend="torch")
    entries = {
        "Algorithm 1 per block in NumPy": (peers.numpy_solver, x[:256]),
        "SciPy L-BFGS-B, 20 iterations": (peers.lbfgsb, x[:256]),
        "solver, torch back end": (eager, x),
        "solver, torch back end, torch.compile": (compiled, x),
        "predictor, torch back end": (predictor, x),
        "predictor, torch back end, torch.compile": (torch.compile(predictor), x),
    }
    works = {name: partial(*entry) for name, entry in entries.items()}
    times = race(works | {"ours": partial(ta.NMLSSPG(PROBLEM), x)}, rounds=5)
    for name, (work, blocks) in entries.items():
        reached = PROBLEM(blocks, work(blocks)).mean()
        yield Row(name, ratio(times, name, "F") / len(blocks), "F", objective=reached)
    yield Row(
        "solver's speed-up over NumPy", ratio(times, next(iter(works)), "ours") * 16, "x", least=100
    )


def backward() -> Iterator[Row]:
    x = qpsk(1024)
    theta = ta.NMLSSPG(PROBLEM, 2)(x).requires_grad_()
    forwards = {
        "ours": partial(PROBLEM, x, theta),
        "torch": lambda: PROBLEM.engine.objective(x).differentiable_value(theta),
        "plain": lambda: PROBLEM.engine.objective(x).value(theta),
    }

    def saved_bytes(forward: Callable[[], Tensor]) -> int:
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
            forward()
        return sum(
            {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in kept}.values()
        )

    def step(forward: Callable[[], Tensor]) -> None:
        torch.autograd.grad(forward().sum(), theta)

    times = race({name: partial(step, forward) for name, forward in forwards.items()}, count=9)
    yield Row(
        "Problem, forward and backward, speed-up over autograd",
        ratio(times, "plain", "ours"),
        "x",
        least=1.5,
    )
    yield Row("  of that, by the kernel's gradient", ratio(times, "torch", "ours"), "x")
    yield Row("  the same in torch alone, as on a GPU", ratio(times, "plain", "torch"), "x")
    yield Row(
        "  memory saved for backward",
        saved_bytes(forwards["ours"]) / saved_bytes(forwards["plain"]),
        "x",
        0.5,
    )


def learning() -> Iterator[Row]:
    x, incoming = qpsk(4096).requires_grad_(), qpsk(4096).roll(1, 0)

    def step(layer: ta.PerturbedAFDM) -> None:
        layer(x).backward(incoming)

    two_steps = partial(ta.load_predictor, PROBLEM.replace(max_offset=0.22), steps=2)
    for name, designer, detach, most in (
        ("with detach=True", ta.load_predictor(PROBLEM), True, 35),
        ("through the 8 steps of rotations", ta.load_predictor(PROBLEM), False, None),
        ("through 2 steps of offsets", two_steps(), False, 100),
        ("through those in torch, as on a GPU", two_steps(backend="torch"), False, None),
    ):
        layer = ta.PerturbedAFDM(designer, detach=detach)
        times = race({name: partial(step, layer)})
        yield Row(
            f"layer, forward and backward, {name}", ratio(times, name, "F") / len(x), "F", most
        )


def peak_bytes(work: Callable[[], object]) -> int:
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()


def paper_link(receiver: ta.Receiver, n: int, blocks: int, learn: bool = False) -> Callable:
    """Return a pass at 20 dB. If the points learn, it is a training step."""
    layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM(n))), detach=learn)
    points = ta.Constellation(learnable=learn)
    link = ta.Link(layer, points, pa=ta.RappPA(), channel=ta.JakesChannel(), receiver=receiver)
    bits = points.decide(qpsk(blocks, n)).float()
    optimizer = torch.optim.Adam(points.parameters(), 1e-4) if learn else None

    @torch.set_grad_enabled(learn)
    def work() -> None:
        llr = link(bits, 20.0, torch.Generator().manual_seed(0))
        if optimizer:
            optimizer.zero_grad()
            torch.nn.functional.binary_cross_entropy_with_logits(llr, bits).backward()
            optimizer.step()

    return work


def links() -> Iterator[Row]:
    for name, receiver, learn, most in (
        ("link with MMSE", ta.MMSEReceiver(), False, 180),
        ("link with EP", ta.EPReceiver(), False, 1100),
        ("training step through the MMSE link, layer detached", ta.MMSEReceiver(), True, 500),
    ):
        times = race({name: paper_link(receiver, 64, 1024, learn)})
        yield Row(name, ratio(times, name, "F") / 1024, "F", most)


@torch.no_grad()
def device() -> Iterator[Row]:
    """What one batch of ``ber`` asks of a GPU. The simulated one gives counts, but no times."""
    tdl = ta.JakesChannel.profile("tdl-a", 256, 100e-9)
    frame = ta.Frame.embedded_pilot(ta.AFDM(256), 2, 0.13)
    estimated = {"frame": frame, "estimator": ta.PilotEstimator(2, 0.13)}
    cases = {"": (64, {}), ", TDL-A at n = 256": (256, {"channel": tdl})}
    cases[", estimated at n = 256"] = 256, estimated
    receivers = {"MMSE": ta.MMSEReceiver(), "EP": ta.EPReceiver()}
    for (case, (n, stages)), name in itertools.product(cases.items(), receivers):
        bounds = stages.get("frame", ta.Frame.of(n)).bounds(np.pi / 8)
        layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM(n), bounds)))
        stages = {"pa": ta.RappPA(), "channel": ta.JakesChannel()} | stages
        link = ta.Link(layer, receiver=receivers[name], **stages)
        with remote.RemoteDevice():
            bits = torch.randint(2, (2**16 // n, 2 * link.sender.frame.count)).to(remote.DEVICE)
            link.to(remote.DEVICE)
        with remote.RemoteDevice() as counted:
            link(bits, 20.0, torch.Generator().manual_seed(0))
        yield Row(f"simulated GPU, a batch with {name}{case}", counted.waits, "waits", 10)
        yield Row("  its operations", counted.operations, "")


def replay() -> Iterator[Row]:
    case = partial(paper_link, ta.ReplayReceiver())
    times = race({64: case(64, 1024), 256: case(256, 120), 2560: case(2560, 24)}, rounds=5)
    yield Row("link with replay", ratio(times, 64, "F") / 1024, "F", 5000)
    yield Row("  time per block, n = 2560 over n = 256", ratio(times, 2560, 256) * 5, "x", 20)
    grown = peak_bytes(case(2560, 8)) / peak_bytes(case(256, 8))
    yield Row("  peak memory per block, n = 2560 over n = 256", grown, "x", 20)


@torch.no_grad()
def equalizer() -> Iterator[Row]:
    from sionna.phy.mimo import lmmse_equalizer

    def case(n: int, blocks: int) -> tuple:
        return (
            ta.AFDM(n),
            qpsk(blocks, n),
            ta.JakesChannel()((blocks,), torch.Generator().manual_seed(0)),
            0.01,
        )

    afdm, r, paths, noise = case(64, 1024)
    identity = torch.eye(64, dtype=torch.complex64)
    dense = ta.channel_matrix(afdm, paths).to(identity) @ afdm(identity).T
    works = {"sionna": partial(lmmse_equalizer, r, dense, noise * identity)}
    works |= {
        n: partial(ta.mmse_equalize, *case(n, count))
        for n, count in ((64, 1024), (256, 40), (2560, 40))
    }
    times = race(works, rounds=7)
    yield Row("equalizer", ratio(times, 64, "F") / len(r), "F", 50)
    yield Row("  speed-up over Sionna", ratio(times, "sionna", 64), "x", least=15)
    yield Row("  time per block, n = 2560 over n = 256", ratio(times, 2560, 256), "x", 20)

    small, large = (peak_bytes(partial(ta.mmse_equalize, *case(n, 1))) for n in (256, 2560))
    yield Row(
        "  peak memory per block, n = 2560 over n = 256",
        large / small,
        "x",
        20,
    )


def estimation() -> Iterator[Row]:
    [(_, speed_up)] = release.speed_ups("0832477", ["ber, TDL-C"])
    yield Row("ber with TDL-C, estimated, speed-up over release 0.2", speed_up, "x", least=5)


@torch.no_grad()
def coding() -> Iterator[Row]:
    cost = ratio(race({"point": release.coded()}, rounds=11), "point", "F") / release.CODED_BLOCKS
    yield Row("a coded point of measure_ber", cost, "F", 550)
    [(_, speed_up)] = release.speed_ups("634e90f", ["a coded point"])
    yield Row("  speed-up over release 0.3", speed_up, "x")
    hopeless, held = {}, {}
    # At these SNRs, about 10% of the QPSK codewords fail in noise alone.
    for bits, count, snr_db in ((128, 2048, 5.1), (1024, 512, 4.5), (8192, 64, 4.17)):
        codec, snr = Codec(ta.LDPC(0.75), bits // 2, 2, torch.device("cpu")), 10 ** (snr_db / 10)
        generator = release.seeded()
        messages = torch.randint(2, (count, codec.message_bits), generator=generator)
        noise = torch.randn(count, bits, generator=generator)
        llr = 2 * snr * (2 * codec.encode(messages) - 1) + 2 * snr**0.5 * noise
        works = {
            "ours": partial(codec.decode, llr),
            "sionna": partial(peers.sionna_decoder(codec), llr),
        }
        if importlib.util.find_spec("ldpc"):
            works["ldpc"] = partial(peers.pypi_decoder(codec), llr)
        times, bler = race(works, rounds=3), (codec.decode(llr) != messages).any(-1).float().mean()
        name = f"decoder, {bits:,} bits, BLER {bler:.2f}: speed-up over Sionna"
        yield Row(name, ratio(times, "sionna", "ours"), "x", least=8)
        if "ldpc" in times:
            yield Row("  that of the package ldpc", ratio(times, "sionna", "ldpc"), "x")
        yield Row("  ours per 128 bits", ratio(times, "ours", "F") * 128 / llr.numel(), "F")
        held[bits] = peak_bytes(partial(codec.decode, llr[:16]))
        hopeless[bits] = partial(
            codec.decode, torch.randn(2**19 // bits, bits, generator=generator)
        )
    # Those two have the same base graph. A longer codeword takes more rounds to reach 10%.
    yield Row(
        "  time per bit in 20 rounds, 8,192 bits over 1,024", ratio(race(hopeless), 8192, 1024), "x"
    )
    yield Row("  peak memory per bit, likewise", held[8192] / held[1024] / 8, "x")


def power() -> Iterator[Row]:
    [(_, speed_up)] = release.speed_ups("634e90f", ["power"])
    yield Row("the command power, time over release 0.3", 1 / speed_up, "x", 0.5)


def probe(name: str, cache: str) -> list[float]:
    """Run a probe in a new process, without any setting of the allocator."""
    command = [sys.executable, "-m", "benchmarks.probes", name]
    env = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    env["NUMBA_CACHE_DIR"] = cache
    return [float(word) for word in subprocess.check_output(command, env=env, text=True).split()]


def processes() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        seconds, share = probe("first_compilation", cache)
        yield Row("first compilation, without an amplifier", seconds, "s", 25)
        yield Row("  share of their arithmetic in vector instructions", 100 * share, "%")
        yield Row("first compilation of the link's kernels", *probe("link", cache), "s", 12)
        yield Row("first compilation of the decoder", *probe("decoder", cache), "s", 5)
        slowest = max(cost for _ in range(5) for cost in probe("mmse", cache))
        yield Row("link with MMSE, the slowest of five new processes", slowest, "F", 170)
        yield Row("later start, Numba's import included", *probe("start", cache), "s", 2)
        yield Row(
            "a million blocks, memory beyond input and output", *probe("million", cache), "MB", 200
        )
    yield Row("training, the default recipe", *probe("training", ""), "steps/s")


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {
        part.__name__: part
        for part in (
            batches,
            offsets,
            frozen,
            scaling,
            sizes,
            zone,
            train,
            amplifiers,
            transmitter,
            backward,
            learning,
            rivals,
            equalizer,
            links,
            device,
            replay,
            estimation,
            coding,
            power,
            processes,
        )
    }
    rows = [row for name in sys.argv[1:] or parts for row in parts[name]()]
    print(f"{hardware()}; one thread unless stated\n")
    print(table(["work", "measured", "target", "", "objective"], [row.cells() for row in rows]))
