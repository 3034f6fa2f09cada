"""What a comparison measures of one transmitter."""

import math
import statistics
from collections import defaultdict
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_afdm.arguments.warning import warn
from torch_afdm.design.backend import backend_of
from torch_afdm.design.calling import call_designer
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem, channel_plan
from torch_afdm.regions.kinds import kind_of
from torch_afdm.sending.band_powers import BandPowers, band_powers
from torch_afdm.sending.chain import Chain, Transmission
from torch_afdm.sending.limits import evm_and_aclr
from torch_afdm.sending.trains import as_trains
from torch_afdm.sensing.maps import ambiguity
from torch_afdm.waveform.afdm import fixed_subcarriers
from torch_afdm.waveform.metrics import decibels, papr_db, sidelobes, stream_papr_db
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import power
from ..results.scores import Score
from ..running.transmitters import as_given, on_device_of
from .peaks import PeakHistogram
from .timing import timed
from .zone import train_lobes, zone_db, zone_lobes

# Blocks whose peaks are kept one by one.
_KEPT = 10**6
# Samples and shifts behind the picture of the ambiguity function.
_DRAWN_SAMPLES, _DRAWN_SHIFTS = 2**14, 49


def drawn_reach(problem: Problem) -> float | None:
    """Return the largest shift of a score's surface. A block at rest has none."""
    fastest = max(map(abs, problem.dopplers or (0.0,)))
    if blocks := problem.engine.train_blocks:
        return max(2 * fastest, 4 / blocks)
    return fastest + 1 if fastest else None


def _surface(s: Tensor, problem: Problem) -> Tensor | None:
    """Return the mean power of the ambiguity function, for the first of the blocks."""
    if (reach := drawn_reach(problem)) is None:
        return None
    shifts = np.linspace(-reach, reach, _DRAWN_SHIFTS).tolist()
    drawn, prefix = s, None
    if length := problem.engine.train_blocks:
        drawn, prefix = s.reshape(-1, length, problem.n), problem.prefix
    drawn = drawn[: 1 + _DRAWN_SAMPLES // problem.n]
    return power(ambiguity(drawn, shifts, problem.acf, prefix=prefix)).mean(0).cpu()


class Record:
    """What has been measured of one transmitter so far. Its size has a bound."""

    def __init__(self, name: str, chain: Chain, problem: Problem, blocks: int) -> None:
        self.name, self.chain, self.problem, self.blocks = name, chain, problem, blocks
        self.done = 0
        self.bands: BandPowers | None = None
        self.surface: Tensor | None = None
        self.backend: str | None = None
        self.seconds: list[float] = []
        self.sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), dtype=torch.float64))
        self.histograms = [PeakHistogram() for _ in range(3)]
        self.peaks = torch.empty(2, blocks if blocks <= _KEPT else 0, dtype=torch.float64)

    def send(self, x: Tensor) -> Transmission:
        """Send a batch, and time its design."""
        chain, designer = self.chain, self.chain.transmitter.designer
        part = as_given(chain.transmitter)
        # A plain layer gives its designer the symbols as they are, so that is timed alone.
        plain = type(part) is PerturbedAFDM and not part._forward_pre_hooks
        idle = part is chain.modulator or (plain and designer is None)
        if not (idle or self.seconds):
            # This checks the output, and leaves compilation out of the time.
            chain.send(x if chain.block_settings else x[: chain.train_blocks or 16])
            clocked = designer if plain else part
            assert isinstance(clocked, nn.Module)
            self.backend = backend_of(clocked, on_device_of(clocked, x))
        chosen: Tensor | None
        if plain and designer is not None:
            given = as_trains(on_device_of(designer, x), chain.train_blocks)
            chosen, seconds = timed(partial(call_designer, designer), given)
            chosen = chosen.to(x.device)
            if chain.train_blocks:
                chosen = chosen.expand(given.shape).reshape(x.shape)
            sent = chain.send(x, chosen)
        else:
            sent, seconds = timed(chain.send, x)
            chosen = sent.perturbation
        self.seconds.append(0.0 if idle else seconds)
        self._warn_if_out_of_bounds(x, chosen)
        return sent

    def _warn_if_out_of_bounds(self, x: Tensor, theta: Tensor | None) -> None:
        region = self.problem.engine.region
        if theta is None or self.chain.transmitter.side_information_bits:
            return
        if isinstance(region, kind_of(theta)):
            # A rival may rotate what the problem's own modulator cannot.
            fixed = fixed_subcarriers(self.problem.afdm)
            first = 0 if fixed_subcarriers(self.chain.modulator) else fixed
            excess = (theta - region.project(theta, x))[..., first:].abs().max()
            if excess > 1e-5 * region.unit(x.abs().max()):
                warn(f"{self.name} leaves the problem's bounds")

    def measure(self, sent: Transmission, reference: Tensor | None) -> None:
        """Add a batch that :meth:`send` gave, and any theta to correlate its own with."""
        problem, x, s = self.problem, sent.symbols, sent.clean
        modulator, guard = self.chain.modulator, problem.n // 4
        theta = sent.perturbation_or_zeros
        own_kind = isinstance(problem.engine.region, kind_of(theta))
        frames = modulator.add_prefix(s, guard) if problem.acf == "periodic" else pad(s, (0, guard))
        pulse = 4, roll_off_of(modulator)
        peaks = torch.stack([papr_db(s), papr_db(s, *pulse), stream_papr_db(frames, s, *pulse)])
        peaks = peaks.cpu()
        for histogram, values in zip(self.histograms, peaks, strict=True):
            histogram.add(values)
        if self.peaks.numel():
            self.peaks[:, self.done : self.done + len(x)] = peaks[:2]
        self.done += len(x)
        length = problem.engine.train_blocks
        symbols, signal = as_trains(x, length), as_trains(s, length)
        if own_kind and modulator is problem.afdm and sent.only_perturbs():
            objective = problem(symbols, as_trains(theta, length))
        else:
            objective = problem.engine.objective(symbols).value_of(signal, modulator(symbols))
        # Each block counts with the figures of its train.
        objective = objective.double().reshape(-1).repeat_interleave(length or 1)
        lobes = sidelobes(s, problem.acf).double()
        # Rotations and offsets have no correlation with each other.
        if reference is None or reference.dtype != theta.dtype:
            reference = torch.zeros_like(theta)
        both = torch.stack([theta, reference]).flatten(1).to(torch.complex128)
        rows = {
            "objective": torch.stack([objective, objective.square()], -1),
            "lobes": torch.stack([lobes, lobes.sqrt()], -2),
            "products": (both @ both.mH).real.unsqueeze(0),
        }
        if length:
            rows["zone"] = length * train_lobes(signal.reshape(-1, length, problem.n), problem)
        elif problem.dopplers:
            rows["zone"] = zone_lobes(s, problem.acf, problem.dopplers)
        if self.surface is None:
            self.surface = _surface(s, problem)
        if problem.pa is not None:
            plan = channel_plan(problem)
            bands = band_powers(problem.pa, sent, plan.rate, plan.occupancy)
            self.bands = bands.added_to(self.bands)
        for name, values in rows.items():
            self.sums[name] = self.sums[name] + values.double().sum(0).cpu()

    def score(self) -> Score:
        """Return the means over all blocks."""
        means = {name: total / self.blocks for name, total in self.sums.items()}
        objective, square = means["objective"].tolist()
        products = means["products"]
        length = self.problem.engine.train_blocks
        units = self.blocks // (length or 1)
        variance = max(square - objective**2, 0) / (units - 1 or math.nan)
        peaks, weights = self.peaks, self.problem.lag_weights
        if not peaks.numel():
            even = torch.linspace(0, 1, min(_KEPT, 100_001), dtype=torch.float64)
            peaks = torch.stack([histogram.quantiles(even) for histogram in self.histograms[:2]])
        papr, papr_4x = np.quantile(peaks.numpy(), 0.99, axis=1).tolist()
        scale = float(products.diagonal().prod().sqrt())
        lobes = means["lobes"]
        zoned = length or self.problem.dopplers or weights is not None
        return Score(
            objective=objective,
            objective_error=math.sqrt(variance),
            papr_db=papr,
            papr_4x_db=papr_4x,
            sidelobes_db=float(decibels(lobes[0].mean())),
            microseconds=1e6 * statistics.median(self.seconds),
            side_information_bits=self.chain.transmitter.side_information_bits,
            agreement=float(products[0, 1]) / scale if scale else None,
            **evm_and_aclr(self.bands),
            peaks_db=peaks,
            lobes=lobes,
            papr_stream_db=self.histograms[2].headline(),
            backend=self.backend,
            surface=self.surface,
            zone_db=zone_db(means.get("zone", lobes[0]), weights) if zoned else None,
        )
