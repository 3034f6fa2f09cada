"""The range of problems that a predictor is trained for."""

import math
from dataclasses import dataclass, field
from typing import Any, Self, TypeGuard

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.backoff import backoff_of
from torch_afdm.amplifiers.memory_polynomial import MemoryPolynomialPA
from torch_afdm.amplifiers.predistortion import PredistortedPA
from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.arguments.angles import parse_angle
from torch_afdm.arguments.errors import Message, SettingError
from torch_afdm.arguments.lists import listed
from torch_afdm.design.problem import MAX_OVERSAMPLING, MAX_TRAIN_BLOCKS, Problem
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.roles import Amplifier
from torch_afdm.regions.base import Region
from torch_afdm.regions.offsets import Offsets
from torch_afdm.regions.reserved import Reserved
from torch_afdm.regions.rotations import Rotations
from torch_afdm.waveform.afdm import MAX_SUBCARRIERS
from torch_afdm.waveform.metrics import ACF_PADDING

_LIMITS = {
    "theta_safe": (0, math.pi),
    "papr_weight": (0, 1),
    "mu": (1e-3, 1e6),
    "distortion_weight": (0, 1),
    "ibo_db": (-100, 200),
    "leakage_weight": (0, 1),
    "doppler": (0, math.inf),
    "max_offset": (0, 1),
    "reserved": (0, 1),
}
_NULLABLE = ("ibo_db", "max_offset", "reserved")
_AMPLIFIED = ("distortion_weight", "leakage_weight")


@dataclass
class Coverage:
    """A range of problems. Each number may be one value or a pair, ``[lowest, highest]``.

    Args:
        n: Subcarriers per block.
        theta_safe: Largest rotation, in radians or as text such as pi/8.
        papr_weight: Weight of the peaks against the sidelobes, 0 to 1.
        mu: Sharpness of the smoothed PAPR.
        distortion_weight: Weight of the amplifier's distortion, 0 to 1.
        ibo_db: The amplifier's input back-off in dB. None, or null, makes it linear.
        acf: periodic, aperiodic, or a list of both.
        oversampling: One factor, or a list of factors.
        lag_weights: Whether unequal lag weights are included.
        pa: The kind of amplifier: rapp (the paper's), predistorted (that one behind its
            predistorter), measured, other, or any.
        leakage_weight: Weight of the amplifier's leakage, 0 to 1.
        doppler: The largest shift over which sidelobes are averaged, in subcarrier spacings.
        max_offset: The EVM of complex offsets, in place of rotations. None, or null, rotates.
        train_blocks: The blocks in a train, with any prefix. None, or null, takes single blocks.
        reserved: The share of subcarriers that are reserved; None, or null, is none. With any,
            max_offset may be 0, which is also its default.
    """

    n: int | list[int] = 64
    theta_safe: float | str | list[float | str] = "pi/8"
    papr_weight: float | list[float] = field(default_factory=lambda: [0.0, 1.0])
    mu: float | list[float] = 20.0
    distortion_weight: float | list[float] = 0.0
    ibo_db: float | list[float] | None = 0.0
    acf: str | list[str] = "periodic"
    oversampling: int | list[int] = 1
    lag_weights: bool = False
    pa: str = "rapp"
    leakage_weight: float | list[float] = 0.0
    doppler: float | list[float] = 0.0
    max_offset: float | list[float] | None = None
    train_blocks: int | list[int] | None = None
    reserved: float | list[float] | None = None

    def __post_init__(self) -> None:
        if self.reserved is not None and self.max_offset is None:
            self.max_offset = 0.0
        self.n = [check.integer("n", n, 2, MAX_SUBCARRIERS) for n in _pair("n", self.n)]
        ranges = {k: v for k, v in _LIMITS.items() if not (k in _NULLABLE and self.span(k) is None)}
        for name, limits in ranges.items():
            ends = _pair(name, self.span(name))
            setattr(self, name, [check.number(name, parse_angle(name, v), *limits) for v in ends])
        counts = ["n"]
        if self.train_blocks is not None:
            ends = _pair("train_blocks", self.train_blocks)
            self.train_blocks = [
                check.integer("train_blocks", v, 1, MAX_TRAIN_BLOCKS) for v in ends
            ]
            counts.append("train_blocks")
        for name in (*counts, *ranges):
            if self.span(name)[0] > self.span(name)[1]:
                raise SettingError(f"`{name}` must be [lowest, highest], but is {self.span(name)}")
        positive = "reserved" if self.reserved else self.bound
        check.positive(positive, self.span(positive)[0])
        self.acf = [check.choice("acf", acf, ACF_PADDING) for acf in listed(self.acf)]
        if self.train_blocks and self.acf != ["periodic"]:
            raise SettingError("with `train_blocks`, `acf` must be periodic")
        factors = listed(self.oversampling)
        self.oversampling = [check.integer("oversampling", k, 1, MAX_OVERSAMPLING) for k in factors]
        check.choice("pa", self.pa, ("rapp", "predistorted", "measured", "other", "any"))
        if self.ibo_db is None and (self.amplified or self.pa != "rapp"):
            raise SettingError("the amplifier needs a back-off: give `ibo_db`")

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the smallest range that holds a problem."""
        region = problem.engine.region
        widest = region.sizes()
        kind, ibo_db = _amplifier(problem)
        own = settings_of(
            problem, "n", "mu", "distortion_weight", "acf", "oversampling", "leakage_weight"
        )
        own[region.setting] = _extent(widest[widest > 0], math.pi / 8)
        if problem.reserved is not None:
            own[region.setting] = _extent(widest, 0.0)
            own["reserved"] = int(problem.reserved.sum()) / problem.n
        own["papr_weight"] = _extent(torch.as_tensor(problem.papr_weight, dtype=torch.float64), 0.5)
        own["train_blocks"] = problem.engine.train_blocks
        unequal = problem.lag_weights is not None and len(problem.lag_weights.unique()) > 1
        doppler = max(map(abs, problem.dopplers or [0.0]))
        return cls(**own, ibo_db=ibo_db, pa=kind, lag_weights=unequal, doppler=doppler)

    @property
    def amplified(self) -> bool:
        """Whether the range has a term behind an amplifier."""
        return any(self.span(name)[1] > 0 for name in _AMPLIFIED)

    @property
    def kind(self) -> type[Region]:
        """The kind of region that the problems have."""
        if self.reserved is not None:
            return Reserved
        return Rotations if self.max_offset is None else Offsets

    @property
    def bound(self) -> str:
        """The name of the setting that bounds the perturbation."""
        return self.kind.setting

    @property
    def widest(self) -> float:
        """The highest value of that setting."""
        return self.span(self.bound)[1]

    def span(self, name: str) -> list[Any]:
        """Return a setting as a list: its two ends, or its choices."""
        return vars(self)[name]

    def gaps(self, wanted: "Coverage") -> list[Message]:
        """Return, in words, each way in which ``wanted`` reaches beyond this range."""
        amplified = wanted.amplified and self.amplified
        gaps, ignored = [], {Rotations.setting, Offsets.setting}
        if self.kind is wanted.kind:
            ignored.remove(self.bound)
        else:
            gaps.append(f"the perturbation is {wanted.kind.name}, not {self.kind.name}")
        if not (self.reserved and wanted.reserved):
            ignored.add("reserved")
        if not (amplified and wanted.pa == self.pa):
            ignored.add("ibo_db")
        if not (self.train_blocks and wanted.train_blocks):
            ignored.add("train_blocks")
        if bool(self.train_blocks) != bool(wanted.train_blocks):
            gaps.append(f"the unit is {_unit(wanted)}, not {_unit(self)}")
        for name in (name for name in ("n", "train_blocks", *_LIMITS) if name not in ignored):
            (low, high), (first, last) = self.span(name), wanted.span(name)
            if first < low - 1e-6 or last > high + 1e-6:
                gaps.append(f"`{name}` is {_words(first, last)}, not {_words(low, high)}")
        for name in ("acf", "oversampling"):
            for value in set(wanted.span(name)) - set(self.span(name)):
                gaps.append(f"`{name}` is {value}, not {' or '.join(map(str, self.span(name)))}")
        if wanted.lag_weights and not self.lag_weights:
            gaps.append("lag_weights are unequal")
        if amplified and self.pa not in (wanted.pa, "any"):
            gaps.append(f"the amplifier is of kind {wanted.pa}, not {self.pa}")
        return [Message(gap) for gap in gaps]


def _unit(coverage: Coverage) -> str:
    return "a train" if coverage.train_blocks else "one block"


def _amplifier(problem: Problem) -> tuple[str, float]:
    pa = problem.pa
    if pa is None or not (problem.distortion_weight or problem.leakage_weight):
        return "rapp", 0.0
    if _is_papers(pa):
        return "rapp", backoff_of(pa)
    if type(pa) is PredistortedPA and _is_papers(pa.pa) and pa.limiter():
        return "predistorted", backoff_of(pa.pa)
    if isinstance(pa, MemoryPolynomialPA):
        return "measured", backoff_of(pa)
    return "other", 0.0


def _is_papers(pa: Amplifier) -> TypeGuard[RappPA]:
    return type(pa) is RappPA and repr(pa) == repr(RappPA(pa.ibo_db))


def _pair(name: str, value: object) -> list:
    values = listed(value)
    if len(values) not in (1, 2):
        raise SettingError(f"`{name}` must be one value or [lowest, highest], but is {value}")
    return [values[0], values[-1]]


def _extent(values: Tensor, default: float) -> list[float]:
    return [float(values.min()), float(values.max())] if values.numel() else [default, default]


def _words(low: float, high: float) -> str:
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
