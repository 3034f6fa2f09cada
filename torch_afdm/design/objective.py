"""A problem's objective for given symbols, as a function of their perturbation alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_afdm.numerics.devices import cast
from torch_afdm.parts.roles import Modulator
from torch_afdm.regions.base import FeasibleSet, Region
from torch_afdm.waveform.bases import Basis
from torch_afdm.waveform.metrics import normalised
from torch_afdm.waveform.spectral import dot
from .terms import Origin, Term

# A reference value below this is rounding noise, as in a block without sidelobes. Such a term
# counts as 1 + (value - reference) / REFERENCE_FLOOR, which is finite and still 1 at theta = 0.
REFERENCE_FLOOR = 1e-8


class Steering(NamedTuple):
    """What a predictor chooses of one step's direction. Each tensor is ``[..., 1]``."""

    sharpness: Tensor
    gains: Sequence[Tensor]  # one for each term
    controls: Sequence[Mapping[str, Tensor] | None]  # of each term's move; None takes its gradient
    # A move that looks ahead sees the block after a step along the other terms, of ``ahead`` times
    # the bound at most, and without the share ``back`` of the perturbation so far.
    ahead: Tensor | None
    back: Tensor | None


@dataclass
class Objective:
    """``J(theta) = 1 + sum_i scales[i] (term_i(theta) - references[i])``.

    The solver and the predictors see no more of a problem, so they need not know its terms, nor
    its region. They step in the units of ``symbols``: see :meth:`to_normalised`.

    The J of a train is the mean of its blocks'.
    """

    terms: tuple[Term, ...]
    basis: Basis
    symbols: Tensor  # [..., n], pre-chirped and at unit mean power
    kind: type[Region]
    feasible: FeasibleSet  # about those symbols
    origin: Origin
    weights: Tensor  # [..., terms]
    references: Tensor  # [..., terms]
    train_blocks: int | None = None  # on the last axis but one

    @classmethod
    def of(
        cls,
        modulator: Modulator,
        x: Tensor,
        weighted: Sequence[tuple[Tensor, Term]],
        kind: type[Region],
        bounds: Tensor | None = None,
        train_blocks: int | None = None,
    ) -> Self:
        """Bind weighted terms, and for a designer the bounds, to the symbols ``[..., n]``."""
        basis = Basis.of(modulator, x)
        unit, rms = normalised(basis.chirp * x)
        origin = Origin(basis.modulate(unit), rms)
        terms = tuple(term for _, term in weighted)
        references = torch.stack([term.value(origin.signal, origin) for term in terms], -1)
        weights = [cast(weight, references).expand(x.shape[:-1]) for weight, _ in weighted]
        return cls(
            terms=terms,
            basis=basis,
            symbols=unit,
            kind=kind,
            feasible=kind.about(unit, bounds, rms),
            origin=origin,
            weights=torch.stack(weights, -1),
            references=references,
            train_blocks=train_blocks,
        )

    @property
    def scales(self) -> Tensor:
        """Each term's weight over its value at theta = 0, ``[..., terms]``."""
        return self.weights / self.references.clamp(min=REFERENCE_FLOOR)

    def select(self, blocks: Tensor | slice) -> Self:
        """Return the objective of some blocks or trains along the first axis. It needs bounds."""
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
        return self.kind.to_normalised(theta, self.basis.chirp, self.origin.rms)

    def from_normalised(self, theta: Tensor) -> Tensor:
        """Undo :meth:`to_normalised`."""
        return self.kind.from_normalised(theta, self.basis.chirp, self.origin.rms)

    def value(self, theta: Tensor) -> Tensor:
        """Return J ``[...]`` of a user's perturbation, by the plain formulas."""
        return self._combine(self._values(self.terms, self._at_unit_power(theta)[0]))

    def value_of(self, s: Tensor, wanted: Tensor) -> Tensor:
        """Return J ``[...]`` of any transmitter's blocks, whose receiver expects ``wanted``."""
        s, rms = normalised(s) if self.kind.keeps_energy else (s / self.origin.rms, self.origin.rms)
        origin = Origin(wanted / self.origin.rms, rms)
        return self._combine(torch.stack([term.value(s, origin) for term in self.terms], -1))

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return J ``[...]`` and its gradient ``[..., n]``, at a designer's step."""
        perturbed = self.feasible.apply(theta)
        values, pulled = _pull_back(self.terms, self.basis, perturbed, self._slopes, self.origin)
        return self._combine(values), self.feasible.pull_back(perturbed, pulled)

    def shares(self, theta: Tensor, controls: Sequence[Mapping[str, Tensor] | None]) -> Tensor:
        """Return each term's scaled move at a user's perturbation, ``[..., n, terms]``.

        A term whose ``controls`` are None gives its share of the gradient.
        """
        theta, gain = self._at_unit_power(theta)
        perturbed = self.feasible.apply(theta)
        s, scales = self.basis.modulate(perturbed), self._slopes.split(1, -1)
        shares = [
            _move(term, s, self.origin, scale, None, own)
            for term, scale, own in zip(self.terms, scales, controls, strict=True)
        ]
        slopes = self.feasible.pull_back(perturbed, self.basis.demodulate(torch.stack(shares)))
        return (slopes if gain is None else slopes * gain.conj()).movedim(0, -1)

    def direction(self, theta: Tensor, steering: Steering) -> Tensor:
        """Return the sum of the terms' moves at a predictor's step, as a gradient for theta.

        For a train it is that of the sum of its blocks' J, so that no step depends on its length.
        """
        scales = self.scales.split(1, -1)
        perturbed = self.feasible.apply(theta)
        s = self.basis.modulate(perturbed)

        def add_move(total: Tensor | None, i: int, at: Tensor) -> Tensor:
            scale, controls = scales[i] * steering.gains[i], steering.controls[i]
            move = _move(self.terms[i], at, self.origin, scale, steering.sharpness, controls)
            return move if total is None else total + move

        late = [
            i
            for i, term in enumerate(self.terms)
            if term.looks_ahead and steering.controls[i] is not None
        ]
        total = None
        for i in range(len(self.terms)):
            if i not in late:
                total = add_move(total, i, s)
        if late:
            s = self._look_ahead(s, total, steering)
        for i in late:
            total = add_move(total, i, s)
        assert total is not None
        return self.feasible.pull_back(perturbed, self.basis.demodulate(total))

    def differentiable_value(self, theta: Tensor) -> Tensor:
        """Return :meth:`value`, with the closed-form gradients as its backward pass."""
        theta, _ = self._at_unit_power(theta)
        scales = self.scales
        closed = [i for i, term in enumerate(self.terms) if term.closed_form]
        value = 1 - (scales * self.references).sum(-1)
        if closed:
            terms = tuple(self.terms[i] for i in closed)
            chosen = torch.stack([scales[..., i] for i in closed], -1)
            inputs = self.symbols, theta, chosen, self.basis, terms, self.kind
            value = value + _ClosedForm.apply(*inputs)[0]
        for i, term in enumerate(self.terms):
            if not term.closed_form:
                value = value + scales[..., i] * self._values([term], theta).squeeze(-1)
        return self._of_train(value)

    @property
    def _slopes(self) -> Tensor:
        """The derivative of J by each block's terms, ``[..., terms]``."""
        return self.scales / self.train_blocks if self.train_blocks else self.scales

    def _of_train(self, values: Tensor) -> Tensor:
        return values.mean(-1) if self.train_blocks else values

    def _at_unit_power(self, theta: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return a user's perturbation as the terms need it, and any factor ``[..., n]`` on it."""
        theta, gain = self.kind.at_equal_energy(self.symbols, self.to_normalised(theta))
        return theta, None if gain is None else self.to_normalised(gain)

    def _values(self, terms: Sequence[Term], theta: Tensor) -> Tensor:
        s = self.basis.modulate(self.feasible.apply(theta))
        return torch.stack([term.value(s, self.origin) for term in terms], -1)

    def _look_ahead(self, s: Tensor, slope: Tensor | None, steering: Steering) -> Tensor:
        """Return the blocks that the later moves see, given the sum of the earlier ones."""
        assert steering.ahead is not None and steering.back is not None
        s = s - steering.back * (s - self.origin.signal)
        if slope is None:
            return s
        # As a step does, this normalises a slope that is large in units of the bound.
        n, bound = s.shape[-1], self.feasible.step_scale.amax(-1, keepdim=True)
        reach = n * bound.square()
        return s - slope * (steering.ahead * reach * (1 + reach * dot(slope, slope)).rsqrt())

    def _combine(self, values: Tensor) -> Tensor:
        return self._of_train(1 + (self.scales * (values - self.references)).sum(-1))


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
        basis: Basis,
        terms: tuple[Term, ...],
        kind: type[Region],
    ) -> tuple[Tensor, Tensor]:
        feasible = kind.feasible_set(symbols, None)
        perturbed = feasible.apply(theta)
        values, pulled = _pull_back(terms, basis, perturbed, scales)
        return (scales * values).sum(-1), feasible.pull_back(perturbed, pulled).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        ctx.basis, ctx.terms, ctx.kind = inputs[-3:]
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*inputs[:-3], output[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        symbols, theta, scales, gradient = ctx.saved_tensors
        grad = grads[0].unsqueeze(-1)
        if not (torch.is_grad_enabled() or ctx.needs_input_grad[0]):
            return None, grad * gradient, None, None, None, None
        # A second derivative needs the gradient's own graph; the symbols need more than was kept.
        feasible = ctx.kind.feasible_set(symbols, None)
        perturbed = feasible.apply(theta)
        values, pulled = _pull_back(ctx.terms, ctx.basis, perturbed, scales * grad)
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
    basis: Basis,
    perturbed: Tensor,
    scales: Tensor,
    origin: Origin = None,  # type: ignore[assignment]  # A closed form reads none.
) -> tuple[Tensor, Tensor]:
    """Return the terms ``[..., terms]``, and their scaled sum's gradient for the symbols."""
    s = basis.modulate(perturbed)
    values, gradients = [], []
    for i, term in enumerate(terms):
        value, gradient = term.value_and_gradient(s, origin, scales[..., i : i + 1], None)
        values.append(value)
        gradients.append(gradient)
    return torch.stack(values, -1), basis.demodulate(sum(gradients[1:], gradients[0]))


def _move(
    term: Term,
    s: Tensor,
    origin: Origin,
    scale: Tensor,
    sharpness: Tensor | None,
    controls: Mapping[str, Tensor] | None,
) -> Tensor:
    """Return a term's scaled move for blocks s, or without ``controls`` its gradient."""
    if controls is None:
        return term.value_and_gradient(s, origin, scale, sharpness)[1]
    return term.move(s, origin, scale, sharpness, controls)
