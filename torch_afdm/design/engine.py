"""All that designers, training and export know of a problem, beside its public settings."""

import importlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

import torch_afdm.check as check
from torch_afdm.bridge import is_disabled
from torch_afdm.devices import chunk_size, to_device
from torch_afdm.kernels.radices import radices
from torch_afdm.waveform.afdm import AFDM, paired
from .objective import Objective
from .perturbations import Offsets, Perturbation, Rotations
from .terms import Term

if TYPE_CHECKING:
    from .compiled import Kernels

Terms = list[tuple[Tensor, Term]]
_CACHED_SAMPLES = 2**17


class Engine:
    """A problem as its designers see it: bounds, weighted terms, and the ways to evaluate them."""

    def __init__(
        self,
        afdm: AFDM,
        offsets: bool,  # whether the perturbation is complex offsets, or rotations
        bounds: Tensor,  # float64 [..., n]: in radians, or the block's max_offset; 0 is frozen
        terms: Callable[[], Terms],  # those that have a weight, with it: a scalar or [...]
        oversampling: int,  # the highest rate at which the terms work, to size the chunks
        batch: tuple[int, ...],  # the shape of the weights that are set per block
        overridden: bool,  # whether a subclass chooses the terms, which may then change
    ) -> None:
        self.afdm, self.n, self.terms, self.overridden = afdm, afdm.n, terms, overridden
        self.offsets = offsets
        self.kind: type[Perturbation] = Offsets if offsets else Rotations
        self.per_block = bounds.ndim > 1 or bool(batch)
        self._oversampling, self._batch, self._bounds64 = oversampling, batch, bounds
        # Rounded down, so that a float32 theta at its bound never exceeds theta_safe.
        nearest = bounds.float()
        self._bounds32 = torch.where(nearest > bounds, nearest.nextafter(0 * nearest), nearest)
        self._compiled: Kernels | str | None = None  # the kernels, or why there are none
        self._made_for: object = None  # the terms' settings, if they can change

    def check(self, x: Tensor, theta0: Tensor | None = None) -> Tensor | None:
        """Check a designer's arguments, but for the values of x. Return ``theta0`` shaped as x."""
        usual = isinstance(x, Tensor) and x.dtype is torch.complex64
        if not (usual and x.ndim and x.shape[-1] == self.n):
            check.blocks("symbols", x, self.n)
        if self.per_block:
            self.check_bounds("the symbols", x)
            check.fits("papr_weight", self._batch, "the batch", x.shape[:-1])
        if theta0 is None:
            return None
        check.perturbation("theta0", theta0, self.n, self.offsets)
        check.fits("theta0", theta0.shape, "the symbols", x.shape)
        return paired(x, theta0)[1]

    def check_bounds(self, name: str, blocks: Tensor) -> None:
        """Require that bounds which are set per block fit these blocks."""
        setting = "theta_safe or max_offset" if self.offsets else "theta_safe"
        check.fits(setting, self._bounds64.shape, name, blocks.shape)

    def zeros(self, x: Tensor) -> Tensor:
        """Return the perturbation ``[..., n]`` that leaves symbols as they are."""
        return torch.zeros_like(x if self.offsets else x.real)

    def bounds(self, like: Tensor | None = None) -> Tensor:
        """Return the bounds ``[..., n]``, in the precision and on the device of ``like``."""
        if like is None:
            return self._bounds64
        double = like.dtype in (torch.float64, torch.complex128)
        return to_device(self._bounds64 if double else self._bounds32, like)

    def objective(self, x: Tensor) -> Objective:
        """Return the objective of the symbols ``[..., n]``, in torch, without the bounds."""
        return Objective.of(self.afdm, x, self.terms(), self.kind)

    def design(
        self,
        x: Tensor,
        theta0: Tensor | None,
        steps: Callable[[Objective, Tensor], Sequence[Tensor]],
    ) -> list[Tensor]:
        """Run a designer's steps in torch, on chunks of blocks, from a start within the bounds.

        They return the perturbation, and then any other results for each block.
        """

        def run(x: Tensor, start: Tensor, bounds: Tensor, terms: Terms) -> list[Tensor]:
            objective = Objective.of(self.afdm, x, terms, self.kind, bounds)
            if theta0 is not None:
                start = objective.perturbation.project(objective.inward(start))
            theta, *others = steps(objective, start)
            return [objective.outward(theta), *others]

        whole = x, self.zeros(x) if theta0 is None else theta0, self.bounds(x)
        if not (check.holds_values(x) or x.is_meta):  # Chunks would tie a graph to one batch size.
            return run(*whole, self.terms())
        n, batch = self.n, x.shape[:-1]
        rows = [tensor.expand(x.shape).reshape(-1, n) for tensor in whole]
        terms = [(weight.expand(batch).reshape(-1), term) for weight, term in self.terms()]
        size = chunk_size(x.device, n * self._oversampling, _CACHED_SAMPLES)
        chunks = [slice(start, start + size) for start in range(0, max(len(rows[0]), 1), size)]
        parts = [
            run(rows[0][k], rows[1][k], rows[2][k], [(weight[k], term) for weight, term in terms])
            for k in chunks
        ]
        fields = (torch.cat(field) for field in zip(*parts, strict=True))
        return [field.reshape((*batch, *field.shape[1:])) for field in fields]

    def kernels(self, x: Tensor) -> "Kernels | str":
        """Return the kernels for these symbols, or in words why there are none."""
        if x.dtype is not torch.complex64:
            return f"the symbols are {x.dtype}, not complex64"
        if not x.is_cpu:
            return f"the symbols are on {x.device}, not on the CPU"
        if self._compiled is None or self._made_for is not None:
            terms = self.terms()
            settings = [(weight.tolist(), term.kernel()) for weight, term in terms]
            if settings != self._made_for:
                self._compiled = self._compile(terms)
            changeable = self.overridden or any(k and k.changeable for _, k in settings)
            self._made_for = settings if changeable else None
        return self._compiled  # type: ignore[return-value]

    def _compile(self, terms: Terms) -> "Kernels | str":
        if radices(self.n) is None:
            return f"n={self.n} has a prime factor above 13"
        rates = {1}
        for _, term in terms:
            if (kernel := term.kernel()) is None:
                return f"the {term.name} term has no kernel for its settings"
            rates.add(kernel.oversampling)
        if len(rates) > 2:
            return "the terms differ in their oversampling"
        if is_disabled():
            return "NUMBA_DISABLE_JIT is set"
        # Numba is slow to import, so this is the first that is seen of it.
        compiled = importlib.import_module("torch_afdm.design.compiled")
        return compiled.Kernels(self.afdm, self.offsets, self._bounds32, terms)
