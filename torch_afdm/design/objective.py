"""A problem's objective for given symbols, as a function of their perturbation alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_afdm.numerics.devices import cast
from torch_afdm.regions.base import FeasibleSet, Region
from torch_afdm.waveform.afdm import AFDM, chirps
from torch_afdm.waveform.metrics import normalised
from torch_afdm.waveform.spectral import fft, ifft
from .terms import Origin, Term

# A reference value below this is rounding noise, as in a block without sidelobes. Such a term
# counts as 1 + (value - reference) / REFERENCE_FLOOR, which is finite and still 1 at theta = 0.
REFERENCE_FLOOR = 1e-8


@dataclass
class Objective:
    """``J(theta) = 1 + sum_i scales[i] (term_i(theta) - references[i])``.

    The solver and the predictors see no more of a problem, so they need not know its terms, nor
    its region. They step in the units of ``symbols``: see :meth:`to_normalised`.
    """

    terms: tuple[Term, ...]
    chirps: tuple[Tensor, Tensor]  # each [n], applied before and after the inverse DFT
    symbols: Tensor  # [..., n], pre-chirped and at unit mean power
    kind: type[Region]
    feasible: FeasibleSet  # about those symbols
    origin: Origin
    weights: Tensor  # [..., terms]
    references: Tensor  # [..., terms]

    @classmethod
    def of(
        cls,
        afdm: AFDM,
        x: Tensor,
        weighted: Sequence[tuple[Tensor, Term]],
        kind: type[Region],
        bounds: Tensor | None = None,
    ) -> Self:
        """Bind weighted terms, and for a designer the bounds, to the symbols ``[..., n]``."""
        pre, post = chirps(afdm, x)
        unit, rms = normalised(pre * x)
        origin = Origin(post * ifft(unit), rms)
        terms = tuple(term for _, term in weighted)
        references = torch.stack([term.value(origin.signal, origin) for term in terms], -1)
        weights = [cast(weight, references).expand(x.shape[:-1]) for weight, _ in weighted]
        return cls(
            terms=terms,
            chirps=(pre, post),
            symbols=unit,
            kind=kind,
            feasible=kind.feasible_set(unit, bounds),
            origin=origin,
            weights=torch.stack(weights, -1),
            references=references,
        )

    @property
    def scales(self) -> Tensor:
        """Each term's weight over its value at theta = 0, ``[..., terms]``."""
        return self.weights / self.references.clamp(min=REFERENCE_FLOOR)

    def select(self, blocks: Tensor | slice) -> Self:
        """Return the objective of some of the blocks along the first axis. It needs bounds."""
        return replace(
            self,
            symbols=self.symbols[blocks],
            feasible=self.feasible.select(blocks),
            origin=Origin(*(part[blocks] for part in self.origin)),
            weights=self.weights[blocks],
            references=self.references[blocks],
        )

    def to_normalised(self, theta: Tensor) -> Tensor:
        """Return a user's perturbation as one of ``symbols``."""
        return self.kind.to_normalised(theta, self.chirps[0], self.origin.rms)

    def from_normalised(self, theta: Tensor) -> Tensor:
        """Undo :meth:`to_normalised`."""
        return self.kind.from_normalised(theta, self.chirps[0], self.origin.rms)

    def value(self, theta: Tensor) -> Tensor:
        """Return J ``[...]`` of a user's perturbation, by the plain formulas."""
        return self._combine(self._values(self.terms, self._at_unit_power(theta)[0]))

    def value_of(self, s: Tensor, wanted: Tensor) -> Tensor:
        """Return J ``[...]`` of any transmitter's blocks, whose receiver expects ``wanted``."""
        s, rms = normalised(s)
        origin = Origin(wanted / self.origin.rms, rms)
        return self._combine(torch.stack([term.value(s, origin) for term in self.terms], -1))

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return J ``[...]`` and its gradient ``[..., n]``, at a designer's step."""
        values, gradient = self._slopes(theta, self.scales, None)
        return self._combine(values), gradient

    def gradients(self, theta: Tensor) -> Tensor:
        """Return each term's share of the gradient for a user's perturbation: [..., n, terms]."""
        theta, gain = self._at_unit_power(theta)
        chirp = self.chirps[1]
        perturbed = self.feasible.apply(theta)
        _, shares = _evaluate(self.terms, chirp * ifft(perturbed), self.scales, self.origin, None)
        slopes = self.feasible.pull_back(perturbed, fft(chirp.conj() * torch.stack(shares)))
        return (slopes if gain is None else slopes * gain.conj()).movedim(0, -1)

    def steered_gradient(self, theta: Tensor, gains: Tensor, sharpness: Tensor) -> Tensor:
        """Return a step's gradient with ``gains [..., terms]`` and ``sharpness [..., 1]``."""
        return self._slopes(theta, self.scales * gains, sharpness)[1]

    def differentiable_value(self, theta: Tensor) -> Tensor:
        """Return :meth:`value`, with the closed-form gradients as its backward pass."""
        theta, _ = self._at_unit_power(theta)
        scales = self.scales
        closed = [i for i, term in enumerate(self.terms) if term.closed_form]
        value = 1 - (scales * self.references).sum(-1)
        if closed:
            terms = tuple(self.terms[i] for i in closed)
            chosen = torch.stack([scales[..., i] for i in closed], -1)
            inputs = self.symbols, theta, chosen, self.chirps[1], terms, self.kind
            value = value + _ClosedForm.apply(*inputs)[0]
        for i, term in enumerate(self.terms):
            if not term.closed_form:
                value = value + scales[..., i] * self._values([term], theta).squeeze(-1)
        return value

    def _at_unit_power(self, theta: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return a user's perturbation as the terms need it, and any factor ``[..., n]`` on it."""
        theta, gain = self.kind.at_equal_energy(self.symbols, self.to_normalised(theta))
        return theta, None if gain is None else self.to_normalised(gain)

    def _values(self, terms: Sequence[Term], theta: Tensor) -> Tensor:
        s = self.chirps[1] * ifft(self.feasible.apply(theta))
        return torch.stack([term.value(s, self.origin) for term in terms], -1)

    def _slopes(
        self, theta: Tensor, scales: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        perturbed = self.feasible.apply(theta)
        chirp = self.chirps[1]
        values, pulled = _pull_back(self.terms, chirp, perturbed, scales, self.origin, sharpness)
        return values, self.feasible.pull_back(perturbed, pulled)

    def _combine(self, values: Tensor) -> Tensor:
        return 1 + (self.scales * (values - self.references)).sum(-1)


class _ClosedForm(torch.autograd.Function):
    """A weighted sum of terms, whose backward pass is the paper's gradient.

    The forward pass has all that the gradient for theta needs at hand, so it returns that too,
    and the usual backward pass is one product.
    """

    @staticmethod
    def forward(
        symbols: Tensor,
        theta: Tensor,
        scales: Tensor,
        chirp: Tensor,
        terms: tuple[Term, ...],
        kind: type[Region],
    ) -> tuple[Tensor, Tensor]:
        feasible = kind.feasible_set(symbols, None)
        perturbed = feasible.apply(theta)
        values, pulled = _pull_back(terms, chirp, perturbed, scales)
        return (scales * values).sum(-1), feasible.pull_back(perturbed, pulled).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        ctx.terms, ctx.kind = inputs[-2:]
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*inputs[:-2], output[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        symbols, theta, scales, chirp, gradient = ctx.saved_tensors
        grad = grads[0].unsqueeze(-1)
        if not (torch.is_grad_enabled() or ctx.needs_input_grad[0]):
            return None, grad * gradient, None, None, None, None
        # A second derivative needs the gradient's own graph; the symbols need more than was kept.
        feasible = ctx.kind.feasible_set(symbols, None)
        perturbed = feasible.apply(theta)
        values, pulled = _pull_back(ctx.terms, chirp, perturbed, scales * grad)
        gradient = feasible.pull_back(perturbed, pulled)
        grad_symbols = ctx.kind.gradient_for_symbols(theta, pulled, gradient)
        return grad_symbols, gradient, grad * values, None, None, None


class Precomputed(torch.autograd.Function):
    """The objective of constant symbols, with the value and gradient that the kernel found."""

    @staticmethod
    def forward(
        theta: Tensor,
        x: Tensor,
        value: Tensor,
        gradient: Tensor,
        bind: Callable[[Tensor], Objective],
    ) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        theta, x, _, gradient, ctx.bind = inputs
        ctx.save_for_backward(theta, x, gradient)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        theta, x, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative needs the gradient's own graph.
            gradient = ctx.bind(x).value_and_gradient(theta)[1]
        return grads[0].unsqueeze(-1) * gradient, None, None, None, None


def _pull_back(
    terms: Sequence[Term],
    chirp: Tensor,
    perturbed: Tensor,
    scales: Tensor,
    origin: Origin = None,  # type: ignore[assignment]  # A closed form reads none.
    sharpness: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the terms ``[..., terms]``, and their scaled sum's gradient for the symbols."""
    values, gradients = _evaluate(terms, chirp * ifft(perturbed), scales, origin, sharpness)
    return values, fft(chirp.conj() * sum(gradients[1:], gradients[0]))


def _evaluate(
    terms: Sequence[Term], s: Tensor, scales: Tensor, origin: Origin, sharpness: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """Return the terms ``[..., terms]`` of blocks s, and each one's scaled gradient for them."""
    values, gradients = [], []
    for i, term in enumerate(terms):
        value, gradient = term.value_and_gradient(s, origin, scales[..., i : i + 1], sharpness)
        values.append(value)
        gradients.append(gradient)
    return torch.stack(values, -1), gradients
