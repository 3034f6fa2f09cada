"""The choice between the compiled kernels and torch."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.parts.base import Part, settings_of
from torch_afdm.parts.roles import is_wrapper
from .combined import Bounded, WarmStart
from .engine import Engine
from .problem import Problem, check_problem

if TYPE_CHECKING:
    from torch_afdm.kernels.frozen import Frozen
    from .compiled import HeldJob, Kernels

BACKENDS = ("auto", "torch", "numba")
COMPILED, _NO_KERNEL = "compiled by Numba", "it has no kernel"
_SET_TO_TORCH = "the back end is set to torch"


class CompiledDesigner(Part):
    """A designer that has a kernel, and runs in torch wherever that cannot."""

    def __init__(self, problem: Problem, backend: str) -> None:
        super().__init__()
        self.problem = check_problem(problem)
        self.backend = check.choice("backend", backend, BACKENDS)

    @property
    def engine(self) -> Engine:
        """The problem's. A module's usual way to its parts would take a tenth of a lone block."""
        return self._modules["problem"].engine  # type: ignore[union-attr,return-value]

    def settings(self) -> dict[str, object]:
        return settings_of(self, "backend")

    def obstacle(self, x: Tensor) -> str | None:
        """Return why a call with these symbols would run in torch, or None if it would not."""
        if self.backend == "torch":
            return _SET_TO_TORCH
        found = self.own_obstacle(x, None) or self.engine.kernels(x)
        return found if isinstance(found, str) else None

    @property
    def is_all_compiled(self) -> bool:
        """Whether the kernel does all that ``forward`` does. A subclass may do more."""
        return False

    def job(self, kernels: "Kernels") -> "HeldJob":
        """Return this designer's kernel, with its present settings and weights."""
        raise NotImplementedError

    def modulated(self, x: Tensor) -> Tensor | None:
        """Return the perturbed blocks from one call of the kernel, or None if that cannot be."""
        self.engine.check(x)
        if not (self.is_all_compiled and (kernels := self.kernels_for(x, None))):
            return None
        return kernels.run(self.job(kernels), x, None, True)

    def frozen(self) -> "Frozen | str":
        """Return :meth:`modulated` for arrays, with a copy of the weights; or why there is none."""
        if not self.is_all_compiled:
            return f"{type(self).__name__} may do more than its parent's kernel"
        if self.backend == "torch":
            return _SET_TO_TORCH
        if self.engine.per_block:
            return "its problem has settings per block"
        if self.engine.train_blocks:
            return "its problem's unit is a train, and a frozen layer sends block by block"
        own = copy.deepcopy(self)
        kernels = own.engine.kernels(torch.empty(0, dtype=torch.complex64, device="cpu"))
        return kernels if isinstance(kernels, str) else kernels.frozen(own.job(kernels))

    def kernels_for(self, x: Tensor, theta0: Tensor | None) -> "Kernels | None":
        """Return the problem's kernels, or None to run in torch."""
        if self.backend == "torch":
            return None
        found = self.own_obstacle(x, theta0) or self.engine.kernels(x)
        if not isinstance(found, str):
            return found
        if self.backend == "numba":
            raise SettingError(
                f"backend='numba' cannot run, since {found}; use backend='auto'", about=["backend"]
            )
        return None

    def own_obstacle(self, x: Tensor, theta0: Tensor | None) -> str | None:
        """Return the designer's own reason why the kernel cannot run."""
        return None


def backend_of(part: nn.Module | None, x: Tensor) -> str | None:
    """Return in words how a designer or a transmitter runs on these symbols; None for None."""
    if part is None:
        return None
    reasons = list(_obstacles(part, x))
    if not any(reasons):
        return COMPILED
    reason = next(filter(None, reasons))
    if None not in reasons:
        return f"in torch, since {reason}"
    return f"partly in torch, since {reason.replace(_NO_KERNEL, 'one part has no kernel')}"


def _obstacles(part: nn.Module, x: Tensor) -> Iterator[str | None]:
    """Yield why each piece of a module runs in torch, or None for one that runs compiled."""
    # A subclass with its own forward may do anything in it.
    ours = type(part).forward.__module__.startswith("torch_afdm.")
    pieces = [child for child in part.children() if not isinstance(child, Problem)]
    inner = [reason for piece in pieces for reason in _obstacles(piece, x)]
    if isinstance(part, CompiledDesigner):
        yield part.obstacle(x)
        if not ours:
            yield f"{type(part).__name__} has a forward of its own"
    elif type(part).__name__ == "OptimizedModule":
        learned = any(isinstance(d, CompiledDesigner) and [*d.parameters()] for d in part.modules())
        yield from ["torch.compile traces it"] if learned else inner  # It cannot trace the solver.
    elif inner and (is_wrapper(part) or (ours and isinstance(part, WarmStart | Bounded))):
        yield from inner
    else:
        yield from (_NO_KERNEL, *inner)
