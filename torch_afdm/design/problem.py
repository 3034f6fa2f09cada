"""The design problem: what is minimised, and within which bounds."""

import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torch_afdm.checks import (
    check_blocks,
    check_choice,
    check_constants,
    check_finite,
    check_fits,
    check_integer,
    check_number,
    check_phases,
    check_positive,
    holds_values,
    is_transformed,
)
from torch_afdm.design.backend import kernels, uses_kernel
from torch_afdm.design.objective import Objective, Precomputed
from torch_afdm.design.terms import Distortion, Sidelobes, SmoothPAPR, Term
from torch_afdm.exact import ExactModule
from torch_afdm.link.amplifier import Amplifier
from torch_afdm.waveform.afdm import AFDM, warn_unless_cyclic
from torch_afdm.waveform.metrics import ACF_PADDING

MAX_OVERSAMPLING = 64
# Samples that a designer takes at once: on a CPU they stay in the cache, elsewhere in memory.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**17, 2**24
# Symbols in a batch from which its backward pass is worth loading the kernel.
_KERNEL_SYMBOLS = 2**12
UNSEEN_SIDELOBES = "the periodic ACF's sidelobes are not those that the radar sees"


class Problem(ExactModule):
    """Minimise peaks and sidelobes over rotations with ``|theta| <= theta_safe``, ``theta[0] = 0``.

    The objective is ``(1 - rho) (lambda PAPR + (1 - lambda) WISL) + rho D``, where each term is
    divided by its value at theta = 0. The settings are read-only; see :meth:`replace`.

    Args:
        afdm: The modulator.
        theta_safe: Largest rotation in radians, from 0 to pi: a number, or a tensor that
            broadcasts to ``[..., n]``. A zero freezes its subcarrier, as a pilot needs.
        papr_weight: lambda, from 0 (sidelobes only) to 1 (peaks only): a number, or one per
            block, ``[...]``.
        mu: Sharpness of the log-sum-exp that stands in for the peak power.
        acf: ``"periodic"`` for prefixed blocks, ``"aperiodic"`` for zero-padded ones.
        lag_weights: Non-negative weights ``[n - 1]`` of lags 1 to n - 1. None weighs all alike.
        oversampling: The rate, over the sample rate, at which peaks are measured and ``pa`` runs.
        pa: Any differentiable amplifier, for the distortion D.
        distortion_weight: rho, from 0 to 1.

    Example:
        >>> problem = Problem(AFDM(n=4), papr_weight=1.0)
        >>> problem(torch.tensor([1, 1j, -1, 1]), torch.zeros(4))
        tensor(1.)
    """

    _settings = (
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

    def __init__(
        self,
        afdm: AFDM,
        theta_safe: float | Tensor = math.pi / 8,
        papr_weight: float | Tensor = 0.5,
        mu: float = 20.0,
        acf: str = "periodic",
        lag_weights: Tensor | None = None,
        oversampling: int = 1,
        pa: Amplifier | None = None,
        distortion_weight: float = 0.0,
    ) -> None:
        super().__init__()
        if not isinstance(afdm, AFDM):
            raise TypeError(f"afdm must be an AFDM, but is of type {type(afdm).__name__}")
        if pa is not None and not callable(pa):
            raise TypeError(f"pa must be an amplifier such as RappPA(), but is {pa!r}")
        self.afdm, self.n = afdm, afdm.n
        self.theta_safe = _number_or_tensor("theta_safe", theta_safe, math.pi)
        self.papr_weight = _number_or_tensor("papr_weight", papr_weight, 1)
        self.mu = check_number("mu", check_positive("mu", mu), 1e-3, 1e6)
        self.acf = check_choice("acf", acf, ACF_PADDING)
        self.lag_weights = None if lag_weights is None else _lag_weights(lag_weights, afdm.n)
        self.oversampling = check_integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        self.pa = pa
        self.distortion_weight = check_number("distortion_weight", distortion_weight, 0, 1)
        if self.distortion_weight and pa is None:
            raise ValueError(f"distortion_weight is {distortion_weight}, but no pa is given")
        self._bounds64 = _bounds(self.theta_safe, afdm.n)
        # Rounded down, so that a float32 theta at its bound never exceeds theta_safe.
        nearest = self._bounds64.float()
        lower = nearest.nextafter(torch.zeros_like(nearest))
        self._bounds32 = torch.where(nearest > self._bounds64, lower, nearest)
        _ = self._obstacle  # It reads values, which a traced call could not.
        if acf == "periodic" and any(isinstance(term, Sidelobes) for _, term in self._terms()):
            warn_unless_cyclic(afdm, UNSEEN_SIDELOBES)

    def forward(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return the objective ``[...]``, which is 1 at theta = 0. The bounds are not applied.

        Args:
            x: Symbols, complex ``[..., n]``.
            theta: Rotations in radians, real ``[..., n]``; it broadcasts with ``x``.
        """
        check_blocks("symbols", x, self.n)
        check_finite("symbols", x)
        x, theta = self.afdm._paired(x, theta)
        self._check_batch(x)
        wanted = torch.is_grad_enabled() and (x.requires_grad or theta.requires_grad)
        # Under torch.func the plain formulas serve better: they allow forward mode as well.
        if not wanted or is_transformed():
            return self._objective(x).value(theta)
        worthwhile = holds_values(x) and not x.requires_grad and x.numel() >= _KERNEL_SYMBOLS
        if worthwhile and uses_kernel("auto", x, self._obstacle):
            found = self._kernels.differentiate(x, theta.detach())
            return Precomputed.apply(theta, x, *found, self._objective)
        return self._objective(x).differentiable_value(theta)

    def project(self, theta: Tensor) -> Tensor:
        """Return the nearest rotations ``[..., n]`` within the bounds."""
        check_phases("theta", theta, self.n)
        check_fits("theta_safe", self._bounds64.shape, "theta", theta.shape)
        theta = theta.to(torch.promote_types(theta.dtype, torch.float32))
        bounds = self._bounds(theta)
        return theta.clamp(-bounds, bounds)

    def replace(self, **settings: Any) -> Self:
        """Return a problem like this one, but for the given arguments of the constructor."""
        return type(self)(**{name: getattr(self, name) for name in self._settings} | settings)

    def extra_repr(self) -> str:
        shown = (name for name in self._settings if name not in self._modules)
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)

    def _terms(self) -> list[tuple[Tensor, Term]]:
        """Return the terms that have a weight, each with its weight: a scalar or ``[...]``."""
        rest = 1 - self.distortion_weight
        terms: list[tuple[float | Tensor, Term]] = [
            (rest * self.papr_weight, SmoothPAPR(self.mu, self.oversampling)),
            (rest * (1 - self.papr_weight), Sidelobes(self.acf, self._unit_lag_weights())),
        ]
        if self.pa is not None:
            terms.append((self.distortion_weight, Distortion(self.pa, self.oversampling)))
        return [
            (torch.as_tensor(weight, dtype=torch.float64, device=self._bounds64.device), term)
            for weight, term in terms
            if isinstance(weight, Tensor) or weight
        ]

    def _unit_lag_weights(self) -> Tensor | None:
        lags = self.lag_weights
        return None if lags is None else lags / lags.max().clamp(min=torch.finfo(lags.dtype).tiny)

    def _chunks(self, x: Tensor, theta: Tensor) -> Iterator[tuple[Objective, Tensor, Tensor]]:
        """Yield the objective, the bounds and ``theta`` in chunks of ``[blocks, n]``."""
        n, batch = x.shape[-1], x.shape[:-1]
        bounds = self._bounds(x).expand(x.shape).reshape(-1, n)
        terms = [(weight.expand(batch).reshape(-1), term) for weight, term in self._terms()]
        x, theta = x.reshape(-1, n), theta.reshape(-1, n)
        size = max(1, (_CPU_CHUNK if x.is_cpu else _ACCELERATOR_CHUNK) // (n * self.oversampling))
        for start in range(0, max(len(x), 1), size):
            rows = slice(start, start + size)
            weighted = [(weight[rows], term) for weight, term in terms]
            yield Objective.of(self.afdm, x[rows], weighted), bounds[rows], theta[rows]

    @functools.cached_property
    def _obstacle(self) -> str | None:
        """Why the kernels, which read the problem's own settings, cannot compute its terms."""
        if type(self)._terms is Problem._terms:
            return "the kernels lack the distortion term" if self.distortion_weight else None
        compiled = [
            SmoothPAPR(self.mu, self.oversampling),
            Sidelobes(self.acf, self._unit_lag_weights()),
        ]
        for _, term in self._terms():
            twin = next((own for own in compiled if _is_twin(own, term)), None)
            if twin is None:
                return f"the kernels lack the {term.name} term as this problem has it"
            compiled.remove(twin)
        return None

    @functools.cached_property
    def _kernels(self) -> Any:
        return kernels().Kernels(
            self.afdm,
            self._bounds32,
            {term.name: weight for weight, term in self._terms()},
            self._unit_lag_weights(),
            oversampling=self.oversampling,
            padding=ACF_PADDING[self.acf],
            mu=self.mu,
        )

    def _objective(self, x: Tensor) -> Objective:
        return Objective.of(self.afdm, x, self._terms())

    def _bounds(self, like: Tensor) -> Tensor:
        """Return the bound of each subcarrier, in the precision and on the device of ``like``."""
        double = like.dtype in (torch.float64, torch.complex128)
        return (self._bounds64 if double else self._bounds32).to(like.device)

    def _check_inputs(self, x: Tensor, theta0: Tensor | None) -> Tensor | None:
        """Check a designer's arguments, but for the values of x. Return ``theta0`` shaped as x."""
        check_blocks("symbols", x, self.n)
        self._check_batch(x)
        if theta0 is None:
            return None
        check_phases("theta0", theta0, self.n)
        check_fits("theta0", theta0.shape, "the symbols", x.shape)
        return theta0.to(x.real.dtype).expand(x.shape)

    def _check_batch(self, x: Tensor) -> None:
        """Require that the settings made per block fit the blocks of ``x``."""
        if not isinstance(self.theta_safe, float):
            check_fits("theta_safe", self.theta_safe.shape, "the symbols", x.shape)
        if not isinstance(self.papr_weight, float):
            check_fits("papr_weight", self.papr_weight.shape, "the batch", x.shape[:-1])


def check_problem(problem: Problem) -> Problem:
    """Return ``problem`` if it is one."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, but is of type {type(problem).__name__}")
    return problem


def spare_pilots(problem: Problem, theta: Tensor) -> Tensor:
    """Return rotations ``[..., n]`` with zeros wherever the problem's bound is zero."""
    bounds = torch.as_tensor(problem.theta_safe, dtype=torch.float64, device=theta.device)
    return theta.masked_fill(bounds == 0, 0)


def _is_twin(term: Term, other: Term) -> bool:
    def settings(term: Term) -> dict[str, Any]:
        return {k: v.tolist() if isinstance(v, Tensor) else v for k, v in vars(term).items()}

    return type(term) is type(other) and settings(term) == settings(other)


def _number_or_tensor(name: str, value: float | Tensor, high: float) -> float | Tensor:
    if isinstance(value, int | float):
        return check_number(name, value, 0, high)
    values = check_constants(name, value, 0, high)
    return float(values) if values.ndim == 0 and holds_values(values) else values


def _lag_weights(weights: Tensor, n: int) -> Tensor:
    weights = check_constants("lag_weights", weights, 0)
    if weights.shape != (n - 1,):
        raise ValueError(
            f"lag_weights has shape {list(weights.shape)}, but needs {n - 1} entries, "
            f"for lags 1 to {n - 1}"
        )
    return weights


def _bounds(theta_safe: float | Tensor, n: int) -> Tensor:
    bounds = torch.as_tensor(theta_safe, dtype=torch.float64)
    if bounds.ndim and bounds.shape[-1] not in (1, n):
        raise ValueError(
            f"theta_safe has {bounds.shape[-1]} entries on its last axis, but needs 1 or n={n}"
        )
    return bounds * (torch.arange(n, device=bounds.device) > 0)
