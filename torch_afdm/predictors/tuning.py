"""Finding the problem whose design gets the most power from an amplifier, within limits."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import approx_fprime, least_squares, minimize
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.backoff import at_backoff
from torch_afdm.amplifiers.memory_polynomial import OVERDRIVEN
from torch_afdm.arguments.errors import SettingError
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem, refuse_train
from torch_afdm.numerics.jackknife import left_out, standard_error
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.roles import Amplifier, Modulator
from torch_afdm.sending.adapter import Adapter
from torch_afdm.sending.chain import Chain, Transmission
from torch_afdm.sending.limits import BACKOFFS, Drive, Limits, drive, least_backoff
from torch_afdm.waveform.alphabets import least_distance
from torch_afdm.waveform.constellation import Constellation, exact_points
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.metrics import decibels
from torch_afdm.waveform.subband import with_guard_band
from .checkpoint import load_predictor

# Symbols on which the search runs, and on which its answer is checked.
_SEARCHED, _CHECKED = 2**15, 2**19
_ROUNDS, _HALVINGS = 4, 8
_NEGLIGIBLE_DB, _NEAR_MISS_DB = 0.02, 0.3
# The most back-off that a later round may add.
_CORRECTION_DB = 1.0
# Of the differences that stand in for derivatives.
_STEP = 0.04
# Where ACLR, EVM and sidelobes cannot all be met, the last gives way first.
_STRICTNESS = np.array([5.0, 5.0, 1.0])
# Of the way to a decision boundary, the share that the bound may take.
_WIDEST = 0.8
# What the shipped predictors cover: the least of each bound, and the largest offsets.
_NARROWEST = {"theta_safe": math.radians(2), "max_offset": 0.02}
_LARGEST_OFFSET = 0.4
# Of the EVM's limit, the multiple that one block's offsets may take, since it holds in the mean.
_OFFSET_OVER_EVM = 1.5
# The settings are the back-off in dB, and logarithms for the two weights and the bound's share.
_RANGES = [BACKOFFS, (-2.0, 7.0), (0.0, 5.0), (-1.5, 0.0)]


def tune_for_limits(
    afdm: Modulator,
    pa: Amplifier,
    aclr_db: float = 45.0,
    evm: float | None = None,
    sidelobe_gain_db: float | None = 0.0,
    *,
    constellation: Constellation | None = None,
    frame: Frame | None = None,
    designer: Callable[[Problem], nn.Module] = load_predictor,
    seed: int = 0,
    offsets: bool = False,
    occupancy: float | None = None,
    **settings: Any,
) -> Problem:
    """Return the problem whose design gives the most useful power within the limits.

    It searches the back-off, the weights and the bound on random blocks. The answer keeps two
    standard errors from each limit, on half a million symbols.

    Args:
        afdm: The modulator, with its pulse. For a frame with empty subcarriers, a single carrier or
            OTFS gives way to its form that leaves those at the band's edges.
        pa: The amplifier. The problem's ``pa`` is this one at the back-off that was found.
        aclr_db: The least ACLR, with powers summed over the blocks, on the worse side.
        evm: The largest RMS EVM, linear: of the data, against the unperturbed symbols, behind an
            equalizer for the amplifier. None takes 3GPP's for the constellation, 0.175 for QPSK.
            The problem is ``equalized``, so its design minimises that error too.
        sidelobe_gain_db: By how much the mean sidelobe power must fall; None lets it rise.
        constellation: QPSK by default. The bound stays below its safe angle.
        frame: Where the blocks have data and pilots. The design fills any reserved subcarriers, and
            then leaves the data as it is, unless it has ``offsets``.
        designer: Makes the designer that the limits must hold for, from a problem.
        seed: Of the blocks.
        offsets: Perturb by complex offsets. The bound that is searched is then ``max_offset``.
        occupancy: The sample rate over the spacing of the channels. None takes
            ``1 / (1 + roll_off)``, at which their pulses touch.
        settings: Further arguments of :class:`Problem`, such as ``acf``. With ``lag_weights`` or
            ``dopplers``, pass ``designer=NMLSSPG`` or a predictor that you have trained.
            ``oversampling`` is 4 unless given, and a ``theta_safe`` or a ``max_offset`` is not
            searched. The latter implies ``offsets``.

    Raises:
        ValueError: If the limits cannot be met. It names the nearest that can.
    """
    if (gain_db := sidelobe_gain_db) is not None:
        gain_db = check.number("sidelobe_gain_db", gain_db, -100, 100)
    constellation = constellation or Constellation()
    layout = check_frame(frame, afdm.n)
    if isinstance(modulator := with_guard_band(afdm, layout), str):
        raise SettingError(f"{afdm!r} has no form that suits this `frame`: {modulator}")
    limits = Limits.of(aclr_db, evm, constellation, occupancy)
    if occupancy is not None:
        settings["occupancy"] = occupancy
    generator = stream("tuning", check.integer("seed", seed, 0))
    x = constellation.sample(max(64, _CHECKED // afdm.n), layout.count, generator=generator)
    if layout.reserved.any():
        settings.setdefault("reserved", layout.reserved)
    if settings.get("reserved") is not None and not offsets and not settings.get("max_offset"):
        settings["max_offset"] = 0.0
    fixed = settings.get("max_offset") is not None or ("theta_safe" in settings and not offsets)
    if offsets and not fixed:
        margin = least_distance(exact_points(constellation)) / 2
        settings["max_offset"] = min(
            _OFFSET_OVER_EVM * limits.evm, _LARGEST_OFFSET, _WIDEST * margin
        )
    widest = settings.pop("theta_safe", _WIDEST * min(constellation.safe_angle, math.pi / 4))
    bounds = widest if frame is None else frame.bounds(widest)
    settings.setdefault("oversampling", 4)
    settings.setdefault("equalized", True)
    base = Problem(modulator, bounds, 0.0, **settings)
    refuse_train(base, "the search within limits")
    search = _Search(base, pa, limits, gain_db, designer, layout, layout.fill(x), fixed)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", OVERDRIVEN)  # The search tries such levels on its way.
        found = search.run()
        if isinstance(found, Problem):
            return found
        # The limits that the error names are searched too, so that asking for them succeeds.
        for _ in range(_ROUNDS):
            if isinstance(answer := found.run(), Problem):
                raise SettingError(
                    f"no design meets these limits; the nearest that one meets are {found}"
                )
            found = answer
    raise SettingError(f"no design meets these limits, and the nearest may be {found}")


@dataclass
class _Search:
    base: Problem
    pa: Amplifier
    limits: Limits
    gain_db: float | None
    designer: Callable[[Problem], nn.Module]
    frame: Frame
    symbols: Tensor
    fixed: bool  # whether the bound is

    def __post_init__(self) -> None:
        self.few = self.symbols[: max(16, _SEARCHED // self.base.n)]
        self.tried: dict[tuple, NDArray] = {}
        self.error = functools.cache(self._error)

    def run(self) -> "Problem | _Search":
        """Return the best problem; or if there is none, the search for the nearest limits."""
        usual = least_backoff(self.pa, self._sent(self.few), self.base.oversampling, self.limits)
        start = usual[0] - 1.5 if usual else 12.0, 1.5, 0.05 + 0.4 * max(self.gain_db or 0, 0), -0.3
        point = np.clip(start, *np.transpose(_RANGES))
        offset = np.zeros(4)
        checked = []
        for attempt in range(2 * _ROUNDS):
            point = self._best(point, offset, is_correction=attempt > 0)
            estimates = self.measure(point, self.symbols)
            sure = (estimates[:, 0] - 2 * standard_error(estimates)).numpy()
            checked.append((point, sure))
            if sure[1:].min() >= 0 and attempt:
                break
            # Where rare blocks decide the leakage, the rounds creep up on the limit, and need more.
            if attempt + 1 >= _ROUNDS and sure[1:].min() < -_NEAR_MISS_DB:
                break
            # What the many blocks say beyond the few shifts the next search. It adds a margin.
            offset = sure - self._quickly(point) - 0.005 * 2**attempt
        if met := [entry for entry in checked if entry[1][1:].min() >= 0]:
            return self.problem(max(met, key=lambda entry: entry[1][0])[0])
        return self._relaxed(min(checked, key=lambda entry: _shortfall(entry[1]))[1])

    def problem(self, point: NDArray) -> Problem:
        backoff_db, distortion, sidelobes, share = map(float, point)
        # The distortion counts over its value at theta = 0, which falls fast with the back-off.
        distortion = min(math.exp(distortion) * self.error(backoff_db), 800)
        sidelobes = 0.0 if self.gain_db is None else max(math.expm1(sidelobes), 0)
        total = 1 + distortion + sidelobes
        region = self.base.engine.region
        share = 1 if self.fixed else self._share(share)
        weights = {"distortion_weight": distortion / total, "leakage_weight": 1 / total}
        bound = {region.setting: share * getattr(self.base, region.setting)}
        return self.base.replace(pa=at_backoff(self.pa, backoff_db), **bound, **weights)

    def measure(self, point: NDArray, x: Tensor) -> Tensor:
        """Return the useful power and the three margins, all in dB: ``[4, 1 + groups]``."""
        sent = self._sent(x, self.designer(self.problem(point)))
        found = self._drive(float(point[0]), sent)
        margin = torch.ones_like(found.power_db)
        if self.gain_db is not None:
            sidelobes = self.base.engine.objective(x)
            before = sidelobes.references[:, 0].double()
            after = before * sidelobes.value(sent.perturbation_or_zeros)
            margin = decibels(left_out(before) / left_out(after)) - self.gain_db
        return torch.stack([found.power_db, *self.limits.margins(found), margin])

    def _share(self, logarithm: float) -> float:
        """Return the share of the widest bound, which the shipped predictors must cover."""
        region = self.base.engine.region
        least = min(_NARROWEST[region.setting] / region.size, 1.0)
        return max(math.exp(min(logarithm, 0)), least)

    def _best(self, start: NDArray, offset: NDArray, is_correction: bool) -> NDArray:
        """Return the search's answer; if that misses the limits, the nearest to them."""
        iterations = 5 if is_correction else 12
        ends = np.transpose(_RANGES)
        if is_correction:  # Behind a predistorter the EVM hardly falls, so a step could go far.
            ends[1, 0] = min(start[0] + _CORRECTION_DB, ends[1, 0])
        found = minimize(
            lambda point: -self._quickly(point)[0],
            start,
            method="SLSQP",
            bounds=ends.T,
            constraints={"type": "ineq", "fun": lambda point: (self._quickly(point) + offset)[1:]},
            options={"eps": _STEP, "maxiter": iterations, "ftol": 3e-3},
        ).x
        if _shortfall(self._quickly(found) + offset) < 0.02:
            return found

        def misses(point: NDArray) -> NDArray:
            return ((self._quickly(point) + offset)[1:] - 0.01).clip(max=0) * _STRICTNESS

        def slopes(point: NDArray) -> NDArray:
            margins = approx_fprime(point, lambda p: self._quickly(p)[1:], _STEP)
            return margins * (_STRICTNESS * (misses(point) < 0))[:, None]

        def mended(point: NDArray) -> NDArray:
            return least_squares(misses, point.clip(*ends), slopes, ends, max_nfev=15).x

        # Mend a near miss where it lies. A point that met the limits on the way has less power.
        if _shortfall(self._quickly(within := mended(found)) + offset) < 0.02:
            return self._drawn_back(within, found, offset)
        return mended(min(map(np.array, list(self.tried)), key=lambda p: np.linalg.norm(misses(p))))

    def _drawn_back(self, within: NDArray, beyond: NDArray, offset: NDArray) -> NDArray:
        """Return a point within the limits, as near to one beyond them as is worth any power.

        Behind a predistorter the EVM hardly falls with the back-off, so mending can overshoot.
        """
        for _ in range(_HALVINGS):
            if self._quickly(beyond)[0] - self._quickly(within)[0] < _NEGLIGIBLE_DB:
                break
            middle = (within + beyond) / 2
            if _shortfall(self._quickly(middle) + offset):
                beyond = middle
            else:
                within = middle
        return within

    def _quickly(self, point: NDArray) -> NDArray:
        if (key := tuple(point)) not in self.tried:
            self.tried[key] = self.measure(point, self.few)[:, 0].numpy()
        return self.tried[key]

    def _error(self, backoff_db: float) -> float:
        plain = self._sent(self.few[: 1 + len(self.few) // 8])
        return float(self._drive(backoff_db, plain).evm[0]) ** 2

    def _drive(self, backoff_db: float, sent: Transmission) -> Drive:
        return drive(self.pa, backoff_db, sent, self.base.oversampling, self.limits.occupancy)

    def _sent(self, x: Tensor, designer: nn.Module | None = None) -> Transmission:
        return Chain(Adapter.of(PerturbedAFDM(designer, self.base.afdm)), self.frame).send(x)

    def _relaxed(self, sure: NDArray) -> "_Search":
        aclr, evm, gain = np.where(sure[1:] < 0, sure[1:] - 0.15, 0).tolist()
        aclr = round(self.limits.aclr_db + aclr, 1)
        evm = self.limits.evm * 10 ** (-evm / 20)
        gain_db = None if self.gain_db is None else round(self.gain_db + gain, 2)
        return replace(
            self, limits=self.limits._replace(aclr_db=aclr, evm=round(evm, 4)), gain_db=gain_db
        )

    def __str__(self) -> str:
        limits = self.limits
        return f"`aclr_db`={limits.aclr_db}, `evm`={limits.evm}, `sidelobe_gain_db`={self.gain_db}"


def _shortfall(figures: NDArray) -> float:
    return float(np.linalg.norm(figures[1:].clip(max=0) * _STRICTNESS))
