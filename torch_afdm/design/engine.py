"""A problem's three parts at work: its modulator, its terms and its region."""

import importlib
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.kernels.radices import radices
from torch_afdm.numerics.bridge import is_disabled, needs_gradient
from torch_afdm.numerics.devices import chunk_size
from torch_afdm.parts.roles import Modulator, is_ours, modules_of
from torch_afdm.regions.base import Region
from torch_afdm.waveform.afdm import is_chirped, paired
from torch_afdm.waveform.bases import check_unitary, trial_symbols
from torch_afdm.waveform.pulses import roll_off_of
from .objective import Objective, Precomputed
from .terms import Term
from .terms.unit_power import AtUnitPower

if TYPE_CHECKING:
    from .compiled import Kernels

Terms = list[tuple[Tensor, Term]]
_CACHED_SAMPLES = 2**17
# Symbols in a batch from which its backward pass is worth loading the kernel.
KERNEL_SYMBOLS = 2**12


class Engine:
    """Evaluates a problem, in torch or by its kernels.

    Args:
        modulator: Makes the blocks that the terms measure.
        terms: Gives those that have a weight, each with it: a scalar or ``[...]``.
        region: The perturbations that are allowed.
        oversampling: The highest rate at which the terms work, to size the chunks.
        weights_batch: The shape of the weights that are set per block.
        overridden: Whether a subclass chooses the terms, which may then change.
        train_blocks: The blocks in a train, if the problem's unit is one.
    """

    def __init__(
        self,
        modulator: Modulator,
        terms: Callable[[], Terms],
        region: Region,
        *,
        oversampling: int,
        weights_batch: tuple[int, ...],
        overridden: bool,
        train_blocks: int | None,
    ) -> None:
        self.modulator, self.terms, self.region = modulator, terms, region
        self.n, self.overridden = modulator.n, overridden
        self.train_blocks = train_blocks
        self.unit = (train_blocks, self.n) if train_blocks else (self.n,)  # the shape that has a J
        self.per_block = bool(region.batch or weights_batch)
        self._oversampling, self._weights_batch = oversampling, weights_batch
        self._is_foreign = not (is_ours(modulator) or is_chirped(modulator))
        self._is_checked = not self._is_foreign
        self._compiled: Kernels | str | None = None  # the kernels, or why there are none
        self._made_for: object = None  # what they rest on, if that can change

    def check(self, x: Tensor, theta0: Tensor | None = None) -> Tensor | None:
        """Check a designer's arguments, but for the values of x. Return ``theta0`` shaped as x."""
        usual = isinstance(x, Tensor) and x.dtype is torch.complex64
        if not (usual and x.ndim and x.shape[-1] == self.n):
            check.blocks("symbols", x, self.n)
        if not self._is_checked and check.holds_values(x):
            check_unitary(self.modulator, x)
            self._is_checked = True
        if self.train_blocks and x.shape[-2:] != self.unit:
            raise SettingError(
                f"`symbols` has shape {list(x.shape)}, but a problem with `train_blocks` takes "
                f"trains [..., {self.train_blocks}, {self.n}]"
            )
        if self.per_block:
            self.region.check_batch("the symbols", x)
            check.fits("papr_weight", self._weights_batch, "the batch", x.shape[:-1])
        self.region.check_symbols(x)
        if theta0 is None:
            return None
        self.region.check("theta0", theta0, self.n)
        check.fits("theta0", theta0.shape, "the symbols", x.shape)
        return paired(x, theta0)[1]

    def block_settings(self) -> list[Tensor]:
        """Return the bounds and the weights, each ``[..., values]``, if any is set per block."""
        if not self.per_block:
            return []
        return [self.region.bounds(), *(weight.unsqueeze(-1) for weight, _ in self.terms())]

    def value(self, x: Tensor, theta: Tensor) -> Tensor:
        """Return the objective ``[...]`` of checked arguments, with its fastest backward pass."""
        # Under torch.func the plain formulas serve better: they allow forward mode as well.
        if not needs_gradient(x, theta) or check.is_transformed() or self._modulator_learns():
            return self.objective(x).value(theta)
        worthwhile = check.holds_values(x) and not x.requires_grad and x.numel() >= KERNEL_SYMBOLS
        if worthwhile and self.region.has_gradient_kernel and not self.train_blocks:
            kernels = self.kernels(x)
            if not isinstance(kernels, str):
                value, gradient = kernels.differentiate(x, theta.detach())
                return Precomputed.apply(theta, x, value, gradient, self.objective)
        return self.objective(x).differentiable_value(theta)

    def objective(
        self, x: Tensor, terms: Terms | None = None, bounds: Tensor | None = None
    ) -> Objective:
        """Return the objective of the symbols ``[..., n]``, in torch. A designer needs bounds."""
        terms = self._for_region(self.terms() if terms is None else terms)
        return Objective.of(self.modulator, x, terms, type(self.region), bounds, self.train_blocks)

    def design(
        self,
        x: Tensor,
        theta0: Tensor | None,
        steps: Callable[[Objective, Tensor], Sequence[Tensor]],
    ) -> list[Tensor]:
        """Run a designer's steps in torch, on chunks of blocks, from a start within the bounds.

        They return the perturbation, and then any other results for each block or train.
        """

        def run(x: Tensor, start: Tensor, bounds: Tensor, terms: Terms) -> list[Tensor]:
            objective = self.objective(x, terms, bounds)
            if theta0 is not None:
                start = objective.feasible.project(objective.to_normalised(start))
            theta, *others = steps(objective, start)
            return [objective.from_normalised(theta), *others]

        whole = x, self.region.zeros(x) if theta0 is None else theta0, self.region.bounds(x)
        if not (check.holds_values(x) or x.is_meta):  # Chunks would tie a graph to one batch size.
            return run(*whole, self.terms())
        unit, batch = self.unit, x.shape[: -len(self.unit)]
        rows = [tensor.expand(x.shape).reshape(-1, *unit) for tensor in whole]
        terms = [
            (weight.expand(x.shape[:-1]).reshape(-1, *unit[:-1]), term)
            for weight, term in self.terms()
        ]
        size = chunk_size(x.device, math.prod(unit) * self._oversampling, _CACHED_SAMPLES)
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
        if self._modulator_learns():
            return "the modulator has weights that can learn"
        if self._compiled is None or self._made_for is not None:
            terms = self.terms()
            settings = [(weight.tolist(), term.kernel()) for weight, term in terms]
            response = self._modulator_response(x)
            if (settings, response) != self._made_for:
                self._compiled = self._compile(self._for_region(terms))
            changeable = self.overridden or any(k and k.changeable for _, k in settings)
            self._made_for = (settings, response) if changeable or response else None
        return self._compiled  # type: ignore[return-value]

    def _for_region(self, terms: Terms) -> Terms:
        """Return the terms, each of which gets blocks of the power that it expects."""
        if self.region.keeps_energy:
            return terms
        return [(weight, AtUnitPower(t) if t.needs_unit_power else t) for weight, t in terms]

    def _modulator_learns(self) -> bool:
        if not self._is_foreign:
            return False
        parts = modules_of(self.modulator)
        return any(weights.requires_grad for part in parts for weights in part.parameters(False))

    def _modulator_response(self, x: Tensor) -> tuple[bytes, float] | None:
        """Return what a user's modulator does now, since it may be changed in place."""
        if not self._is_foreign:
            return None
        with torch.no_grad():
            blocks = self.modulator(trial_symbols(self.modulator, x))
        return blocks.numpy(force=True).tobytes(), roll_off_of(self.modulator)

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
        tables = importlib.import_module("torch_afdm.design.waveform_tables")
        waveform = tables.waveform_of(self.modulator, max(rates))
        if isinstance(waveform, str):
            return waveform
        return compiled.Kernels(waveform, terms, self.region, self.train_blocks)
