"""Drawing training problems from a range."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torch_afdm.amplifiers.measures import evm_db
from torch_afdm.amplifiers.memory_polynomial import MemoryPolynomialPA
from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.design.problem import Problem
from torch_afdm.parts.roles import Amplifier
from torch_afdm.predictors.coverage import Coverage
from torch_afdm.waveform.afdm import AFDM

Choice = TypeVar("Choice")
AtBackoff = Callable[[float], Amplifier]

# Draws reach this far past each end of a range and are clipped, since users favour the ends.
_OVERSHOOT = 0.15
# The largest shift of a train's zone, in its Doppler resolutions.
_ZONE_CELLS = (1, 12)


class Sampler:
    """Random choices. If ``usual``, it takes the paper's value wherever the range includes it."""

    def __init__(self, generator: torch.Generator, usual: bool) -> None:
        self.generator, self.usual = generator, usual

    def choice(self, options: Sequence[Choice], paper: Choice | None = None) -> Choice:
        """Return one of the options."""
        if self.usual and paper is not None and paper in options:
            return paper
        return options[int(torch.randint(len(options), (), generator=self.generator))]

    def linear(self, ends: Sequence[float], *shape: int) -> Tensor:
        """Return values between two ends."""
        unit = torch.rand(shape, dtype=torch.float64, generator=self.generator)
        share = (unit * (1 + 2 * _OVERSHOOT) - _OVERSHOOT).clamp(0, 1)
        return ends[0] + (ends[1] - ends[0]) * share

    def logarithmic(self, ends: Sequence[float], *shape: int, paper: float | None = None) -> Tensor:
        """Return values between two positive ends, spread evenly over their ratio."""
        if self.usual and paper is not None and ends[0] <= paper <= ends[1]:
            ends = paper, paper
        return ends[0] * self.linear([0, math.log(ends[1] / ends[0])], *shape).exp()

    def steps(self, ends: Sequence[int], favoured: Sequence[int]) -> int:
        """Return a depth between two ends; half the time it is one of those favoured."""
        usual = self.choice(favoured)
        unit = float(torch.rand((), generator=self.generator))
        spread = int(ends[0] * ((ends[1] + 1) / ends[0]) ** unit)
        return self.choice([usual, spread])

    def subcarriers(self, ends: Sequence[int]) -> int:
        """Return one of the ends, or a power of two between them."""
        powers = (2**k for k in range(1, 17) if ends[0] < 2**k < ends[1])
        return self.choice(sorted({*ends, *powers}), paper=64)


def draw_batch_shape(coverage: Coverage, blocks: int, sampler: Sampler) -> tuple[int, ...]:
    """Return that of about so many blocks. Trains are no longer, unless the range has none such."""
    if coverage.train_blocks is None:
        return (blocks,)
    low, high = coverage.span("train_blocks")
    length = round(float(sampler.logarithmic([low, max(low, min(high, blocks))])))
    return max(1, blocks // length), length


def draw_problem(
    coverage: Coverage, afdm: AFDM, batch: tuple[int, ...], amplifier: AtBackoff, sampler: Sampler
) -> Problem:
    """Return a problem from the range. Bounds and weights that vary are per block, or per train."""
    span = coverage.span

    def count(name: str) -> tuple[int, ...]:
        return (batch[0], 1)[: len(batch)] if span(name)[0] < span(name)[1] else ()

    bounds = _bounds(span(coverage.bound), count(coverage.bound), sampler)
    unequal = coverage.lag_weights and sampler.choice([False, True], paper=False)
    if coverage.pa == "any":
        amplifier = functools.partial(_any_amplifier, sampler)
    problem = Problem(
        afdm,
        **coverage.kind.arguments(bounds),  # type: ignore[arg-type]
        papr_weight=sampler.linear(span("papr_weight"), *count("papr_weight")),
        mu=float(sampler.logarithmic(span("mu"), paper=20.0)),
        acf=sampler.choice(span("acf"), paper="periodic"),
        lag_weights=_lag_weights(afdm.n, sampler) if unequal else None,
        oversampling=sampler.choice(span("oversampling"), paper=1),
        pa=amplifier(float(sampler.linear(span("ibo_db")))) if coverage.amplified else None,
        distortion_weight=float(sampler.linear(span("distortion_weight"))),
    )
    if span("leakage_weight")[1] and (problem.oversampling >= 3 or span("leakage_weight")[0]):
        problem = problem.replace(**_amplified_weights(coverage, problem, sampler))
    if coverage.train_blocks:
        return _for_train(coverage, problem, batch[-1], sampler)
    if span("doppler")[1]:
        problem = problem.replace(dopplers=_dopplers(span("doppler"), sampler))
        # Only a zone can gain much.
        if coverage.lag_weights and sampler.choice([False, True, True]):
            problem = problem.replace(lag_weights=_lag_weights(afdm.n, sampler))
    return problem


def draw_reserved(shares: Sequence[float], places: Tensor, sampler: Sampler) -> list[int]:
    """Return a share of the places, at least one: scattered, or at times adjacent."""
    share = float(sampler.logarithmic(shares, paper=1 / 8))
    count = min(max(1, round(share * len(places))), len(places) - 1)
    order = torch.randperm(len(places), generator=sampler.generator)
    if sampler.choice([False, False, False, True], paper=False):
        order = torch.arange(len(places)).roll(int(order[0]))
    return places[order[:count]].tolist()


def make_irregular(
    problem: Problem, symbols: Tensor, lags: bool, sampler: Sampler
) -> tuple[Problem, Tensor]:
    """Give a batch pilots, empty subcarriers, a zone if ``lags`` may be weighed, or several."""
    n, m = problem.n, torch.arange(problem.n)
    kinds = sampler.choice(["p", "e", "pe", *(["z", "z", "pez"] if lags else [])])
    if "p" in kinds and n > 4:
        spacing = sampler.choice([4, 6, 8, 12, 16])
        free = (m - sampler.choice(range(spacing))) % spacing > 0
        problem = problem.replace(theta_safe=free * torch.as_tensor(problem.theta_safe))
    if "e" in kinds:
        count = int(n * sampler.linear([0.05, 0.4]))
        used = (m - sampler.choice([-count // 2, (n - count) // 2])) % n >= count
        symbols = symbols * used
    if "z" in kinds:
        reach = int(sampler.logarithmic([min(4, n), max(n / 2, min(4, n))]))
        first = sampler.choice([1, 1, 1 + sampler.choice(range(max(1, n // 4)))])
        problem = problem.replace(lag_weights=((m >= first) & (m < first + reach))[1:].double())
    return problem, symbols


def _bounds(ends: Sequence[float], shape: tuple[int, ...], sampler: Sampler) -> Tensor:
    """Return the sizes of regions. In a range from zero, half of them leave the data as it is."""
    if ends[0]:
        return sampler.logarithmic(ends, *shape)
    sizes = ends[1] * sampler.logarithmic([0.05, 1], *shape)
    return sizes * (sampler.linear([0, 1], *shape) > 0.5)


def _for_train(coverage: Coverage, problem: Problem, blocks: int, sampler: Sampler) -> Problem:
    """Return the problem for a train. Most have a small zone that outweighs the peaks."""
    n, (slowest, fastest) = problem.n, coverage.span("doppler")
    cells = float(sampler.logarithmic(_ZONE_CELLS)) * sampler.choice([0, 1, 1, 1, 1, 1])
    reach = min(max(cells / blocks, slowest), fastest)
    lag_weights = problem.lag_weights
    if coverage.lag_weights and sampler.choice([False, True, True, True]):
        last = sampler.logarithmic([max(1, n / 64), max(1, n / 4)])
        lag_weights = (torch.arange(1, n) <= last).double()
    least = coverage.span("papr_weight")[0]
    return problem.replace(
        train_blocks=blocks,
        prefix=n // 8,
        dopplers=[-reach, reach],
        lag_weights=lag_weights,
        papr_weight=least + (problem.papr_weight - least) * sampler.choice([0, 0, 0.1, 1]),
    )


def _lag_weights(n: int, sampler: Sampler) -> Tensor:
    """Return a window over the first lags, a decay, or weights without any pattern."""
    lags = torch.arange(1, n)
    reach = sampler.logarithmic([max(1, n / 16), n])
    kinds = (lags <= reach).double(), (-lags / reach).exp(), sampler.linear([0, 1], n - 1)
    return sampler.choice(kinds)


def _dopplers(ends: Sequence[float], sampler: Sampler) -> Tensor:
    """Return shifts about zero, or to one side of it."""
    reach = float(sampler.logarithmic([max(ends[0], ends[1] / 32), ends[1]]))
    return torch.linspace(reach, -reach * sampler.choice([1, 1, 0]), sampler.choice([2, 3, 5, 5]))


def _any_amplifier(sampler: Sampler, backoff_db: float) -> Amplifier:
    """Return the paper's amplifier, another of Rapp's, or a random one with memory."""
    kind = sampler.choice(["paper", "rapp", "memory"], paper="paper")
    if kind == "memory":
        sizes = torch.tensor([[0, 0.05], [0.1, 0], [0.1, 0.02]])
        scatter = sizes * torch.randn(3, 2, dtype=torch.complex64, generator=sampler.generator)
        usual = torch.tensor([[1, 0], [0, 0], [-0.3, 0]])
        return MemoryPolynomialPA(usual + scatter, 1.0).at_backoff(backoff_db + 3)
    if kind == "paper":
        return RappPA().at_backoff(backoff_db)
    smoothness, phase_gain = (float(sampler.linear(ends)) for ends in ([1, 4], [-0.4, 0.4]))
    return RappPA(smoothness=smoothness, phase_gain=phase_gain).at_backoff(backoff_db)


def _amplified_weights(coverage: Coverage, problem: Problem, sampler: Sampler) -> dict[str, float]:
    """Return the weights of distortion and leakage.

    Limits on the EVM are met where the first, over the second, is 1 to 50 times the amplifier's
    own error power. Most draws lie there, which even ones would hardly reach.
    """
    distortion = problem.distortion_weight
    leakage = float(sampler.linear(coverage.span("leakage_weight")))
    if sampler.choice([False, True, True], paper=True):
        noise = torch.randn(1024, dtype=torch.complex64, generator=sampler.generator)
        error = 10 ** (float(evm_db(problem.pa, noise)) / 10)  # type: ignore[arg-type]
        ratio = error * float(sampler.logarithmic([1, 50]))
        rest = sampler.choice([0.0, float(sampler.logarithmic([0.03, 5]))])
        distortion, leakage = ratio / (1 + ratio + rest), 1 / (1 + ratio + rest)
    low, high = coverage.span("leakage_weight")
    leakage = min(max(leakage, low), high)
    low, high = coverage.span("distortion_weight")
    distortion = min(max(distortion, low), high, 1 - leakage)
    return {"distortion_weight": distortion, "leakage_weight": leakage}
