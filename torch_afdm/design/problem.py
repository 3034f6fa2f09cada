"""The design problem: what is minimised, and within which bounds."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.response import equalizer_of
from torch_afdm.arguments.errors import SettingError, SettingTypeError
from torch_afdm.numerics.series import Band
from torch_afdm.parts.base import ExactModule, settings_of
from torch_afdm.parts.roles import Amplifier, Modulator, declared
from torch_afdm.regions.base import Region
from torch_afdm.regions.offsets import Offsets
from torch_afdm.regions.reserved import RESERVED, Reserved
from torch_afdm.regions.rotations import Rotations
from torch_afdm.waveform.afdm import fixed_subcarriers, paired
from torch_afdm.waveform.channel_plan import ChannelPlan
from torch_afdm.waveform.frame import reserved_marks
from torch_afdm.waveform.metrics import ACF_PADDING
from torch_afdm.waveform.modulators import is_modulator
from torch_afdm.waveform.prefixes import warn_unless_cyclic
from torch_afdm.waveform.pulses import roll_off_of, warn_if_unseen
from .controls import offers
from .engine import Engine
from .objective import Objective
from .terms import (
    Distortion,
    Leakage,
    Sidelobes,
    SmoothPAPR,
    Term,
    TrainSidelobes,
    TrainZone,
    ZoneSidelobes,
)

MAX_OVERSAMPLING = 64
UNSEEN_SIDELOBES = "the periodic ACF's sidelobes are not those that the radar sees"
_ARGUMENTS = (
    "afdm",
    "theta_safe",
    "papr_weight",
    "mu",
    "acf",
    "lag_weights",
    "oversampling",
    "pa",
    "distortion_weight",
)
# A subclass's constructor need not take these, so they are passed on only if they are set.
_OPTIONAL = "dopplers", "leakage_weight", "extra_terms", "equalized", "occupancy"
_TRAIN = "train_blocks", "prefix"
MAX_TRAIN_BLOCKS = 4096
# A train's blocks times the Doppler cells of its zone. Its tables have a few times as many entries.
_MAX_TRAIN_TABLE = 2**22


class Problem(ExactModule, read_only=(*_ARGUMENTS, *_OPTIONAL, *_TRAIN, "max_offset", "reserved")):
    """Minimise peaks and sidelobes over rotations with ``|theta| <= theta_safe``.

    The objective is ``(1 - rho - kappa) (lambda PAPR + (1 - lambda) WISL) + rho D + kappa L``,
    where each term is divided by its value at theta = 0. The settings are read-only; see
    :meth:`replace`.

    With ``max_offset``, the perturbation is no rotation, but complex offsets d that are added to
    the symbols, with ``|x + d| = |x|`` and ``|d| <= max_offset |x|``. They take the place of theta
    in every method and every designer.

    With ``reserved``, d also fills those subcarriers, with any values of a mean power up to 1.
    That adds energy to the block. The data keeps its own cap, which is zero without ``max_offset``.

    With ``train_blocks``, the unit is a train ``[..., blocks, n]``, and J is one number for each.
    The sidelobes are those of the whole train, in which blocks can cancel each other's. Each other
    term is its mean over the blocks, and each block keeps its own bounds.

    Args:
        afdm: A :class:`Modulator`. The peaks and the amplifier follow its pulse. With an AFDM,
            ``theta[0]`` is 0, since no change of c2 moves that subcarrier.
        theta_safe: Largest rotation in radians, from 0 to pi: a number, or a tensor that
            broadcasts to ``[..., n]``. A zero freezes its subcarrier, as a pilot needs.
        papr_weight: lambda, from 0 (sidelobes only) to 1 (peaks only): a number, or one per
            block, ``[...]``.
        mu: Sharpness of the log-sum-exp that stands in for the peak power.
        acf: ``"periodic"`` for prefixed blocks, ``"aperiodic"`` for zero-padded ones.
        lag_weights: Non-negative weights ``[n - 1]`` of lags 1 to n - 1. None weighs all alike.
        oversampling: The rate, over the sample rate, at which peaks are measured and ``pa`` runs.
        pa: The :class:`Amplifier`, for the distortion D and the leakage L.
        distortion_weight: rho, from 0 to 1.
        dopplers: Shifts in subcarrier spacings, signed as in :class:`Paths`, over which the
            sidelobes are averaged, each from -n to n. None takes targets at rest. A train's zone
            has every shift from the least of them to the largest.
        leakage_weight: kappa, from 0 to 1 - rho, for the amplifier's power in the adjacent
            channels. It needs an oversampling of 3 or more.
        extra_terms: Your own, each as ``(weight, term)`` with a :class:`Term`. The terms above
            share what these weights leave of 1.
        equalized: Take D behind an equalizer, as a limit on the EVM is. The frequency response of
            ``pa``, which is measured when the problem is made, then counts as no distortion.
        max_offset: The RMS EVM that offsets may spend, linear, from 0 to 1: a number, or one per
            block, ``[...]``. None takes rotations. A symbol that is zero, or whose ``theta_safe``
            is, stays as it is and is left out of the norms; ``theta_safe`` has no other effect.
        train_blocks: The blocks in a train, up to 4,096. None designs each block on its own.
        prefix: Samples before each block of a train. None takes the last lag that has a weight.
        occupancy: The sample rate over the spacing of the channels, for the leakage. None takes
            ``1 / (1 + roll_off)``, at which their pulses touch.
        reserved: Subcarriers without data: bool ``[n]``, as ``Frame.reserved``, or their places
            from 0. The symbols must be zero there, and elsewhere have a nominal power of 1.

    Example:
        >>> from torch_afdm import AFDM
        >>> problem = Problem(AFDM(n=4), papr_weight=1.0)
        >>> problem(torch.tensor([1, 1j, -1, 1]), torch.zeros(4))
        tensor(1.)
    """

    max_offset: float | Tensor | None = None
    reserved: Tensor | None = None
    train_blocks: int | None = None
    prefix: int | None = None
    occupancy: float | None = None
    _train: TrainZone | None = None
    _equalized = False
    _equalizer: Tensor | None = None

    def __init__(
        self,
        afdm: Modulator,
        theta_safe: float | Tensor = math.pi / 8,
        papr_weight: float | Tensor = 0.5,
        mu: float = 20.0,
        acf: str = "periodic",
        lag_weights: Tensor | None = None,
        oversampling: int = 1,
        pa: Amplifier | None = None,
        distortion_weight: float = 0.0,
        dopplers: Sequence[float] | Tensor | None = None,
        leakage_weight: float = 0.0,
        *,
        extra_terms: Sequence[tuple[float, Term]] = (),
        equalized: bool = False,
        max_offset: float | Tensor | None = None,
        train_blocks: int | None = None,
        prefix: int | None = None,
        occupancy: float | None = None,
        reserved: Tensor | Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        if not is_modulator(afdm):
            raise SettingTypeError(
                "`afdm` must be an AFDM, or another module with n, demodulate and add_prefix, but "
                f"is of type {type(afdm).__name__}"
            )
        if pa is not None:
            check.amplifier(pa)
        self.afdm, self.n = afdm, afdm.n
        self.theta_safe = _number_or_tensor("theta_safe", theta_safe, math.pi)
        self.papr_weight = _number_or_tensor("papr_weight", papr_weight, 1)
        self.mu = check.number("mu", check.positive("mu", mu), 1e-3, 1e6)
        self.acf = check.choice("acf", acf, ACF_PADDING)
        self.lag_weights = None if lag_weights is None else _lag_weights(lag_weights, afdm.n)
        self.oversampling = check.integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        self.pa = pa
        self.distortion_weight = check.number("distortion_weight", distortion_weight, 0, 1)
        self.dopplers = None if dopplers is None else _dopplers(dopplers, afdm.n)
        self.leakage_weight = check.number("leakage_weight", leakage_weight, 0, 1)
        if occupancy is not None:
            self.occupancy = ChannelPlan.of(self.n, 1, roll_off_of(afdm), occupancy).occupancy
        self._check_amplified_terms()
        if reserved is not None and (marks := reserved_marks(reserved, afdm.n)).any():
            self.reserved, max_offset = marks, 0.0 if max_offset is None else max_offset
        if max_offset is not None:
            self.max_offset = _number_or_tensor("max_offset", max_offset, 1)
        self._bounds64 = _bounds(self.theta_safe, self.max_offset, afdm)
        if self.reserved is not None:
            self._bounds64 = self._bounds64.masked_fill(marks.to(self._bounds64.device), RESERVED)
        self.extra_terms = _extra_terms(extra_terms)
        self._equalized = bool(equalized)
        if equalized and pa is not None and self.distortion_weight:
            self._equalizer = equalizer_of(pa, afdm.n, self.oversampling, roll_off_of(afdm))
        if train_blocks is not None:
            self._train = self._train_zone(train_blocks, prefix)
            self.train_blocks, self.prefix = self._train.blocks, self._train.prefix
        elif prefix is not None:
            raise SettingError("`prefix` lies between the blocks of a train: give `train_blocks`")
        self._start_engine()
        kinds = Sidelobes | TrainSidelobes
        if acf == "periodic" and any(isinstance(term, kinds) for _, term in self._terms()):
            warn_unless_cyclic(afdm, UNSEEN_SIDELOBES)
        if any(isinstance(term, SmoothPAPR | Distortion) for _, term in self._terms()):
            warn_if_unseen(roll_off_of(afdm), self.oversampling)

    @property
    def equalized(self) -> bool:
        """Whether the distortion is taken behind an equalizer."""
        return self._equalized

    def forward(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return the objective ``[...]``, which is 1 at theta = 0. The bounds are not applied.

        Trains ``[..., blocks, n]`` have one value each.

        Args:
            x: Symbols, complex ``[..., n]``.
            theta: Rotations in radians, real ``[..., n]``; it broadcasts with ``x``. Or complex
                offsets d; ``x + d`` is then scaled to the energy of x, as the bounds have it,
                unless subcarriers are reserved.
        """
        return self.engine.value(*self._checked(x, theta))

    def gradients(self, x: Tensor, theta: Tensor, mu: float | Tensor | None = None) -> Tensor:
        """Return each term's share of the objective's gradient for theta, ``[..., n, terms]``.

        The shares add up to that gradient, per radian. They are computed in any grad mode, and are
        differentiable in all three arguments. A term has a share if it has a weight: the order is
        peaks, sidelobes, distortion, leakage, and ``extra_terms``. The bounds are not applied.
        For offsets the shares are complex, ``dJ/dRe(d) + j dJ/dIm(d)``, as autograd gives them.

        Args:
            x: Symbols, complex ``[..., n]``.
            theta: Rotations in radians, or offsets, ``[..., n]``; it broadcasts with ``x``.
            mu: A sharpness in place of the problem's: a number, or a tensor that broadcasts to the
                batch ``[...]``, and may be learned.

        Example:
            >>> from torch_afdm import AFDM
            >>> Problem(AFDM(n=4)).gradients(torch.tensor([1, 1j, -1, 1]), torch.zeros(4)).shape
            torch.Size([4, 2])
        """
        objective, theta = self._bound(x, theta, mu)
        return objective.shares(theta, [None] * len(objective.terms))

    def moves(
        self, x: Tensor, theta: Tensor, mu: float | Tensor | None = None, **controls: float | Tensor
    ) -> Tensor:
        """Return each term's move, ``[..., n, terms]``: what a long step takes for its gradient.

        The peaks give a soft clip, and the sidelobes a correction that saturates. The distortion
        adds its error vector to its gradient, and the leakage gives the gradient at a higher drive.
        A term without a move gives its gradient. The order, the sign and the scale are those of
        :meth:`gradients`, so subtract a move. With all controls at zero the two are equal.

        Args:
            x: Symbols, complex ``[..., n]``.
            theta: Rotations in radians, or offsets, ``[..., n]``; it broadcasts with ``x``.
            mu: As for :meth:`gradients`. It sets how sharp the clip's knee is.
            controls: Each is at least 0: a number, or a tensor that broadcasts to the batch
                ``[...]``, and may be learned. For a peak power P, the clip begins at the power
                ``P / (1 + margin + drive P)``, and ``floor`` weakens it in a block with little
                to clip. ``saturation`` limits the correction of a strong frequency,
                ``feedback`` weighs the error vector, and the amplitude rises by ``1 + overdrive``.
                Those that are not given are 0.15, 0.15, 0.3, 0.5, 1 and 0.2, in this order.

        Example:
            >>> from torch_afdm import AFDM
            >>> problem = Problem(AFDM(n=4), max_offset=0.2)
            >>> x = torch.tensor([1, 1j, -1, 1])
            >>> problem.moves(x, torch.zeros_like(x), mu=3.0, drive=0.4).shape
            torch.Size([4, 2])
        """
        objective, theta = self._bound(x, theta, mu)
        offered = offers(term for _, term in self.extra_terms).values()
        known = [name for move in offered for name in move.controls]
        for name in controls:
            check.choice("a move's control", name, known)

        def chosen(term: Term) -> dict[str, Tensor]:
            values = {name: controls.get(name, usual) for name, usual in term.controls.items()}
            return {name: _control(name, value, theta.real) for name, value in values.items()}

        terms = objective.terms
        return objective.shares(theta, [chosen(t) if t.offers_move else None for t in terms])

    def project(self, theta: Tensor, x: Tensor | None = None) -> Tensor:
        """Return the nearest rotations or offsets ``[..., n]`` within the bounds.

        Args:
            theta: Rotations in radians, or complex offsets. The result is differentiable.
            x: The symbols, complex ``[..., n]``. Only offsets need them.
        """
        return self.engine.region.project(theta, x)

    def replace(self, **settings: Any) -> Self:
        """Return a problem like this one, but for the given arguments of the constructor."""
        return type(self)(**self._arguments() | settings)

    def settings(self) -> dict[str, object]:
        return settings_of(
            self,
            "n",
            "theta_safe",
            "papr_weight",
            "mu",
            "acf",
            "lag_weights",
            "oversampling",
            "distortion_weight",
            "leakage_weight",
            "max_offset",
            *(_TRAIN if self._train else ()),
            *(["occupancy"] if self.occupancy else ()),
            *(() if self.reserved is None else ["reserved"]),
        )

    def extra_repr(self) -> str:
        shown = {k: v for k, v in self._arguments().items() if k not in self._modules}
        if self.reserved is not None and check.holds_values(self.reserved):
            shown["reserved"] = self.reserved.nonzero().flatten().tolist()
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in super().__getstate__().items() if name != "engine"}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._start_engine()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._start_engine()
        return self

    def _checked(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        check.blocks("symbols", x, self.n)
        check.finite("symbols", x)
        self.engine.region.check("theta", theta, self.n)
        x, theta = paired(x, theta)
        self.engine.check(x)
        return x, theta

    def _bound(
        self, x: Tensor, theta: Tensor, mu: float | Tensor | None
    ) -> tuple[Objective, Tensor]:
        """Return the objective of checked symbols at any other sharpness, and the checked theta."""
        x, theta = self._checked(x, theta)
        terms = self.engine.terms()
        if mu is not None:
            sharpness = _sharpness(mu, theta.real)
            terms = [
                (weight, t.at_sharpness(sharpness) if type(t) is SmoothPAPR else t)
                for weight, t in terms
            ]
        return self.engine.objective(x, terms), theta

    def _start_engine(self) -> None:
        """Put the three parts together: the modulator, the terms and the region."""
        kind: type[Region] = Rotations if self.max_offset is None else Offsets
        self.engine = Engine(
            self.afdm,
            self._terms,
            (kind if self.reserved is None else Reserved)(self._bounds64),
            oversampling=self.oversampling,
            weights_batch=tuple(torch.as_tensor(self.papr_weight).shape),
            overridden=type(self)._terms is not Problem._terms,
            train_blocks=self._train.blocks if self._train else None,
        )

    def _arguments(self) -> dict[str, Any]:
        optional = {name: v for name, v in settings_of(self, *_OPTIONAL).items() if v}
        if self.max_offset is not None:
            optional["max_offset"] = self.max_offset
        if self.reserved is not None:
            optional["reserved"] = self.reserved
        if self._train:
            optional |= settings_of(self, *_TRAIN)
        return settings_of(self, *_ARGUMENTS) | optional

    def _train_zone(self, blocks: int, prefix: int | None) -> TrainZone:
        if self.acf != "periodic":
            raise SettingError("a train's blocks have prefixes, so `acf` must be periodic")
        blocks = check.integer("train_blocks", blocks, 1, MAX_TRAIN_BLOCKS)
        weights, shifts = self.lag_weights, self.dopplers or (0.0,)
        last_lag = self.n - 1
        if weights is not None and check.holds_values(weights) and weights.any():
            last_lag = int(weights.nonzero().max()) + 1
        prefix = last_lag if prefix is None else check.integer("prefix", prefix, 0, self.n)
        zone = TrainZone(self.n, blocks, prefix, last_lag, Band(min(shifts), max(shifts)))
        if zone.cells * blocks * (1 + zone.band.width) > _MAX_TRAIN_TABLE:
            raise SettingError(
                f"`dopplers` span {zone.cells:,.0f} Doppler cells of this train, which is too much "
                "work: narrow them, or lower `train_blocks`"
            )
        return zone

    def _check_amplified_terms(self) -> None:
        for name, weight in settings_of(self, "distortion_weight", "leakage_weight").items():
            if weight and self.pa is None:
                raise SettingError(f"`{name}` is {weight}, but no pa is given")
        if (total := self.distortion_weight + self.leakage_weight) > 1 + 1e-9:
            raise SettingError(
                f"`distortion_weight` and `leakage_weight` add up to {total:g}, above 1"
            )
        if self.leakage_weight and self.oversampling < 3:
            raise SettingError(
                "`leakage_weight` needs an oversampling of 3 or more to see the adjacent "
                f"channels, but it is {self.oversampling}"
            )
        if self.leakage_weight:
            channel_plan(self).checked()

    def _terms(self) -> list[tuple[Tensor, Term]]:
        """Return the terms that have a weight, each with its weight: a scalar or ``[...]``."""
        own = max(0.0, 1 - sum(weight for weight, _ in self.extra_terms))
        rest = 1 - self.distortion_weight - self.leakage_weight
        if (weights := self.lag_weights) is not None:
            weights = weights / weights.max().clamp(min=torch.finfo(weights.dtype).tiny)
        rest = own * rest if rest > 1e-12 else 0.0
        plan = channel_plan(self)
        sidelobes: Term = Sidelobes(self.acf, weights)
        if self._train:
            sidelobes = TrainSidelobes(self._train, weights)
        elif self.dopplers:
            sidelobes = ZoneSidelobes(self.acf, weights, self.dopplers)
        terms: list[tuple[float | Tensor, Term]] = [
            (rest * self.papr_weight, SmoothPAPR(self.mu, plan.rate, plan.roll_off)),
            (rest * (1 - self.papr_weight), sidelobes),
        ]
        if self.pa is not None:
            reserved = None if self.reserved is None else (self.afdm, self.reserved)
            distortion = Distortion(self.pa, plan, self._equalizer, reserved)
            terms.append((own * self.distortion_weight, distortion))
            terms.append((own * self.leakage_weight, Leakage(self.pa, plan)))
        # Adding a number to a tensor on a GPU needs no copy, which would wait for the device.
        zero = self._bounds64.new_zeros(())
        return [
            (zero + weight, term)
            for weight, term in (*terms, *self.extra_terms)
            if isinstance(weight, Tensor) or weight
        ]


def check_problem(problem: Problem) -> Problem:
    """Return ``problem`` if it is one."""
    if not isinstance(problem, Problem):
        raise SettingTypeError(
            f"`problem` must be a Problem, but is of type {type(problem).__name__}"
        )
    return problem


def problem_of(designer: object) -> Problem | None:
    """Return the problem that a designer declares, inside any wrappers."""
    return next((p for p in declared(designer, "problem") if isinstance(p, Problem)), None)


def channel_plan(problem: Problem) -> ChannelPlan:
    """Return the problem's channels, at its oversampling."""
    plan = ChannelPlan.of(problem.n, problem.oversampling, roll_off_of(problem.afdm))
    return plan._replace(occupancy=problem.occupancy or plan.occupancy)


def with_rotations(problem: Problem) -> Problem:
    """Return the problem with the same objective whose perturbation is rotations."""
    problem = without_reserved(problem)
    return problem if problem.max_offset is None else problem.replace(max_offset=None)


def without_reserved(problem: Problem) -> Problem:
    """Return the problem that leaves any reserved subcarriers empty."""
    return problem if problem.reserved is None else problem.replace(reserved=None)


def block_by_block(problem: Problem) -> Problem:
    """Return the problem with the same settings whose unit is one block."""
    return (
        problem.replace(train_blocks=None, prefix=None) if problem.engine.train_blocks else problem
    )


def refuse_train(problem: Problem, what: str) -> None:
    """Raise if the problem's unit is a train. ``what`` names the work that needs single blocks."""
    if problem.engine.train_blocks:
        raise SettingError(
            f"{what} works block by block, and cannot take a problem with `train_blocks`"
        )


def spare_pilots(problem: Problem, theta: Tensor) -> Tensor:
    """Return rotations ``[..., n]`` with zeros wherever the problem's bound is zero."""
    bounds = torch.as_tensor(problem.theta_safe, dtype=torch.float64, device=theta.device)
    return theta.masked_fill(bounds == 0, 0)


def _extra_terms(given: Sequence[tuple[float, Term]]) -> tuple[tuple[float, Term], ...]:
    terms = []
    for entry in given if isinstance(given, Sequence) else [given]:
        if not (isinstance(entry, Sequence) and len(entry) == 2 and isinstance(entry[1], Term)):
            raise SettingTypeError(
                f"`extra_terms` must list pairs of a weight and a Term, not {entry!r}"
            )
        terms.append((check.number("an extra term's weight", entry[0], 0, 1), entry[1]))
    if (total := sum(weight for weight, _ in terms)) > 1 + 1e-9:
        raise SettingError(
            f"the weights of `extra_terms` add up to {total:g}, but at most 1 is shared"
        )
    return tuple(terms)


def _sharpness(mu: float | Tensor, theta: Tensor) -> float | Tensor:
    """Return mu as the soft maximum takes it: a number, or ``[..., 1]``."""
    if not isinstance(mu, Tensor):
        return check.positive("mu", mu)
    return _for_each_block("mu", mu, theta, torch.gt, "above")


def _control(name: str, value: float | Tensor, theta: Tensor) -> Tensor:
    """Return a move's control as ``[..., 1]``."""
    if not isinstance(value, Tensor):
        return theta.new_full((1,), check.number(name, value, 0))
    return _for_each_block(name, value, theta, torch.ge, "at least")


def _for_each_block(
    name: str, value: Tensor, theta: Tensor, compare: Callable[[Tensor, int], Tensor], words: str
) -> Tensor:
    """Return a learnable setting as ``[..., 1]``. ``words`` say how it must compare with 0."""
    check.fits(name, value.shape, "the batch", theta.shape[:-1])
    valid = not value.is_complex()
    if valid and check.holds_values(value):
        valid = bool((value.isfinite() & compare(value, 0)).all())
    if not valid:
        raise SettingError(f"`{name}` must be real, finite and {words} 0, but is {value.detach()}")
    return value.to(theta).unsqueeze(-1)


def _number_or_tensor(name: str, value: float | Tensor, high: float) -> float | Tensor:
    if isinstance(value, int | float):
        return check.number(name, value, 0, high)
    values = check.constants(name, value, 0, high)
    return float(values) if values.ndim == 0 and check.holds_values(values) else values


def _dopplers(given: Sequence[float] | Tensor, n: int) -> tuple[float, ...] | None:
    """Return a zone's shifts, or None at rest. Beyond the bandwidth, n spacings, they repeat."""
    shifts = check.constants("dopplers", given, -n, n)
    if shifts.ndim > 1 or not shifts.numel():
        raise SettingError(
            f"`dopplers` must list a shift or more, but has shape {list(shifts.shape)}"
        )
    return tuple(shifts.reshape(-1).tolist()) if shifts.any() else None


def _lag_weights(weights: Tensor, n: int) -> Tensor:
    weights = check.constants("lag_weights", weights, 0)
    if weights.shape != (n - 1,):
        raise SettingError(
            f"`lag_weights` has shape {list(weights.shape)}, but needs {n - 1} entries, "
            f"for lags 1 to {n - 1}"
        )
    return weights


def _bounds(
    theta_safe: float | Tensor, max_offset: float | Tensor | None, modulator: Modulator
) -> Tensor:
    n = modulator.n
    bounds = torch.as_tensor(theta_safe, dtype=torch.float64)
    if bounds.ndim and bounds.shape[-1] not in (1, n):
        raise SettingError(
            f"`theta_safe` has {bounds.shape[-1]} entries on its last axis, but needs 1 or n={n}"
        )
    if max_offset is None:
        return bounds * (torch.arange(n, device=bounds.device) >= fixed_subcarriers(modulator))
    budget = torch.as_tensor(max_offset, dtype=torch.float64, device=bounds.device)
    check.common_shape("max_offset", budget.shape, "theta_safe's batch", bounds.shape[:-1])
    return (bounds > 0) * budget.unsqueeze(-1) * bounds.new_ones(n)
