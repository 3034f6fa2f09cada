"""The paper's solver, as a designer."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

import torch_afdm.arguments.check as check
from torch_afdm.parts.base import as_arguments
from .backend import CompiledDesigner
from .problem import Problem
from .spg import Rules, Solution, minimise

if TYPE_CHECKING:
    from .compiled import HeldJob, Kernels


class NMLSSPG(CompiledDesigner):
    """Spectral projected gradient with a non-monotone line search: the paper's Algorithm 1.

    It minimises ``problem(x, theta)`` within the problem's bounds. Each block, or each train, has
    its own step, history, line search and stop. The result is a constant to autograd.

    Args:
        problem: What to minimise.
        max_iter: Most iterations, T_max.
        keep_best: Return the best iterate. False returns the last, as the paper does.
        backend: ``"torch"``, ``"numba"``, or ``"auto"`` for Numba wherever it can run: on
            complex64 CPU tensors, if n has no prime factor above 13 and each term has a kernel.
        memory: How many recent values the line search compares with, M.
        shrink: Factor on the step after a failed trial, delta.
        armijo: Share of the promised decrease that a step must deliver, c.
        step_min: Lower limit of the spectral step, beta_min.
        step_max: Upper limit of the spectral step, beta_max.
        tolerance: A block stops once its last M values span no more than this, epsilon.
        max_backtracks: A block stops once one line search has shrunk this often, and fails.
        gradient_floor: Least gradient norm that the first step is divided by, epsilon_0.

    Example:
        >>> import torch_afdm as ta
        >>> x = ta.Constellation("qpsk").sample(8, 64, generator=torch.Generator().manual_seed(0))
        >>> solution = NMLSSPG(ta.Problem(ta.AFDM())).solve(x)
        >>> bool((solution.value < 0.7).all())
        True
    """

    def __init__(
        self,
        problem: Problem,
        max_iter: int = 20,
        keep_best: bool = True,
        backend: str = "auto",
        *,
        memory: int = 10,
        shrink: float = 0.5,
        armijo: float = 1e-4,
        step_min: float = 1e-5,
        step_max: float = 1e5,
        tolerance: float = 1e-5,
        max_backtracks: int = 30,
        gradient_floor: float = 1e-12,
    ) -> None:
        super().__init__(problem, backend)
        self._rules = Rules(
            check.integer("max_iter", max_iter, 0, 10**7),
            bool(keep_best),
            check.integer("memory", memory, 1, 10**4),
            check.fraction("shrink", shrink),
            check.fraction("armijo", armijo),
            check.positive("step_min", step_min),
            check.number("step_max", step_max, step_min),
            check.number("tolerance", tolerance, 0),
            check.integer("max_backtracks", max_backtracks, 0, 10**4),
            check.positive("gradient_floor", gradient_floor),
        )

    def forward(self, x: Tensor, theta0: Tensor | None = None) -> Tensor:
        """Return the rotations in radians, or offsets, ``[..., n]``, that :meth:`solve` finds."""
        if type(self) is not NMLSSPG or torch.compiler.is_compiling() or check.is_transformed():
            return self.solve(x, theta0).theta
        return self._solve(x, self.engine.check(x, theta0), with_status=False)[0]

    @property
    def is_all_compiled(self) -> bool:
        return type(self) is NMLSSPG

    def job(self, kernels: "Kernels") -> "HeldJob":
        return kernels.solver_job(self._rules)

    def solve(self, x: Tensor, theta0: Tensor | None = None) -> Solution:
        """Return each block's or train's ``theta``, ``value``, ``iterations`` and ``converged``.

        Args:
            x: Symbols, complex ``[..., n]``.
            theta0: Where to start, ``[..., n]``, in radians or as offsets; it is projected onto
                the bounds. The objective stays relative to theta = 0.
        """
        theta0 = self.engine.check(x, theta0)
        if torch.compiler.is_compiling():  # Loops that depend on the data cannot be traced.
            return Solution(*torch.compiler.disable(self._solve)(x, theta0))
        if check.is_transformed():
            start = None if theta0 is None else theta0.detach()
            return Solution(*_Untransformed.apply(self._solve, x.detach(), start))
        return Solution(*self._solve(x, theta0))

    def extra_repr(self) -> str:
        return as_arguments(self._rules._asdict())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rules, name) if name in Rules._fields else super().__getattr__(name)

    def __setattr__(self, name: str, value: Tensor | torch.nn.Module) -> None:
        if name in Rules._fields:
            raise AttributeError(f"{name} is read-only: make a new NMLSSPG")
        super().__setattr__(name, value)

    def _solve(
        self, x: Tensor, theta0: Tensor | None, with_status: bool = True
    ) -> Sequence[Tensor]:
        """Return the fields of a solution. For a lone block, theta alone takes far less time."""
        if kernels := self.kernels_for(x, theta0):
            if with_status:
                return kernels.solve(x, theta0, self._rules)
            return [kernels.run(self.job(kernels), x, theta0)]
        check.finite("symbols", x)
        steps = functools.partial(minimise, rules=self._rules)
        with torch.no_grad():
            return self.engine.design(x, theta0, steps)


class _Untransformed(torch.autograd.Function):
    """Runs the solver on plain tensors under ``torch.func``; a mapped axis joins the batch."""

    @staticmethod
    def forward(solve: Callable[..., Sequence[Tensor]], x: Tensor, theta0: Tensor | None) -> tuple:
        return tuple(solve(x, theta0))

    @staticmethod
    def setup_context(ctx: FunctionCtx, inputs: tuple, output: tuple) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        def leading(tensor: Tensor | None, dim: int | None) -> Tensor | None:
            if tensor is None:
                return None
            size = info.batch_size
            return tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

        solve, *tensors = arguments
        return _Untransformed.apply(solve, *map(leading, tensors, in_dims[1:])), (0, 0, 0, 0)
