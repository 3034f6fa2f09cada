"""A problem's objective for given symbols, as a function of theta alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_afdm.waveform.afdm import AFDM, chirps
from torch_afdm.waveform.spectral import fft, ifft, phasor, power
from .terms import Origin, Term

# A reference value below this is rounding noise, as in a block without sidelobes. Such a term
# counts as 1 + (value - reference) / REFERENCE_FLOOR, which is finite and still 1 at theta = 0.
REFERENCE_FLOOR = 1e-8


@dataclass
class Objective:
    """``J(theta) = 1 + sum_i scales[i] (term_i(theta) - references[i])``.

    The solver and the predictors see no more of a problem, so they need not know its terms.
    """

    terms: tuple[Term, ...]
    chirp: Tensor  # [n], applied after the inverse DFT
    symbols: Tensor  # [..., n], pre-chirped and at unit mean power
    origin: Origin
    weights: Tensor  # [..., terms]
    references: Tensor  # [..., terms]

    @classmethod
    def of(cls, afdm: AFDM, x: Tensor, weighted: Sequence[tuple[Tensor, Term]]) -> Self:
        """Bind weighted terms to the symbols ``[..., n]``."""
        pre, post = chirps(afdm, x)
        unit, rms = normalised(pre * x)
        origin = Origin(post * ifft(unit), rms)
        terms = tuple(term for _, term in weighted)
        references = torch.stack([term.value(origin.signal, origin) for term in terms], -1)
        weights = [weight.to(references).expand(x.shape[:-1]) for weight, _ in weighted]
        return cls(terms, post, unit, origin, torch.stack(weights, -1), references)

    @property
    def scales(self) -> Tensor:
        """Each term's weight over its value at theta = 0, ``[..., terms]``."""
        return self.weights / self.references.clamp(min=REFERENCE_FLOOR)

    def select(self, blocks: Tensor | slice) -> Self:
        """Return the objective of some of the blocks along the first axis."""
        origin = Origin(*(part[blocks] for part in self.origin))
        weighing = self.weights[blocks], self.references[blocks]
        return type(self)(self.terms, self.chirp, self.symbols[blocks], origin, *weighing)

    def value(self, theta: Tensor) -> Tensor:
        """Return J ``[...]`` by the plain formulas."""
        return self._combine(self._values(self.terms, theta))

    def value_of(self, s: Tensor, wanted: Tensor) -> Tensor:
        """Return J ``[...]`` of any transmitter's blocks, whose receiver expects ``wanted``."""
        s, rms = normalised(s)
        origin = Origin(wanted / self.origin.rms, rms)
        return self._combine(torch.stack([term.value(s, origin) for term in self.terms], -1))

    def value_and_gradient(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return J ``[...]`` and its gradient ``[..., n]``."""
        values, gradient = self._slopes(theta, self.scales, None)
        return self._combine(values), gradient

    def gradients(self, theta: Tensor) -> Tensor:
        """Return each term's share of the gradient, ``[..., n, terms]``."""
        rotated = self.symbols * phasor(theta)
        _, shares = _evaluate(
            self.terms, self.chirp * ifft(rotated), self.scales, self.origin, None
        )
        pulled = fft(self.chirp.conj() * torch.stack(shares, -2))
        return (rotated.conj().unsqueeze(-2) * pulled).imag.mT

    def steered_gradient(self, theta: Tensor, gains: Tensor, sharpness: Tensor) -> Tensor:
        """Return the gradient with ``gains [..., terms]`` and another ``sharpness [..., 1]``."""
        return self._slopes(theta, self.scales * gains, sharpness)[1]

    def differentiable_value(self, theta: Tensor) -> Tensor:
        """Return J ``[...]``, with the closed-form gradients as its backward pass."""
        scales = self.scales
        closed = [i for i, term in enumerate(self.terms) if term.closed_form]
        value = 1 - (scales * self.references).sum(-1)
        if closed:
            terms = tuple(self.terms[i] for i in closed)
            chosen = torch.stack([scales[..., i] for i in closed], -1)
            value = value + _ClosedForm.apply(self.symbols, theta, chosen, self.chirp, terms)[0]
        for i, term in enumerate(self.terms):
            if not term.closed_form:
                value = value + scales[..., i] * self._values([term], theta).squeeze(-1)
        return value

    def _values(self, terms: Sequence[Term], theta: Tensor) -> Tensor:
        s = self.chirp * ifft(self.symbols * phasor(theta))
        return torch.stack([term.value(s, self.origin) for term in terms], -1)

    def _slopes(
        self, theta: Tensor, scales: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        rotated = self.symbols * phasor(theta)
        values, pulled = _pull_back(self.terms, self.chirp, rotated, scales, self.origin, sharpness)
        return values, (rotated.conj() * pulled).imag

    def _combine(self, values: Tensor) -> Tensor:
        return 1 + (self.scales * (values - self.references)).sum(-1)


class _ClosedForm(torch.autograd.Function):
    """A weighted sum of terms, whose backward pass is the paper's gradient.

    The forward pass has all that the gradient for theta needs at hand, so it returns that too,
    and the usual backward pass is one product.
    """

    @staticmethod
    def forward(
        symbols: Tensor, theta: Tensor, scales: Tensor, chirp: Tensor, terms: tuple[Term, ...]
    ) -> tuple[Tensor, Tensor]:
        rotated = symbols * phasor(theta)
        values, pulled = _pull_back(terms, chirp, rotated, scales)
        return (scales * values).sum(-1), (rotated.conj() * pulled).imag.contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
        ctx.terms = inputs[-1]
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*inputs[:-1], output[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        symbols, theta, scales, chirp, gradient = ctx.saved_tensors
        grad = grads[0].unsqueeze(-1)
        if not (torch.is_grad_enabled() or ctx.needs_input_grad[0]):
            return None, grad * gradient, None, None, None
        # A second derivative needs the gradient's own graph; the symbols need more than was kept.
        rotation = phasor(theta)
        values, pulled = _pull_back(ctx.terms, chirp, symbols * rotation, scales * grad)
        grad_symbols = rotation.conj() * pulled
        return grad_symbols, (symbols.conj() * grad_symbols).imag, grad * values, None, None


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
    rotated: Tensor,
    scales: Tensor,
    origin: Origin = None,  # type: ignore[assignment]  # A closed form reads none.
    sharpness: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the terms ``[..., terms]``, and their scaled sum's gradient for ``rotated``."""
    values, gradients = _evaluate(terms, chirp * ifft(rotated), scales, origin, sharpness)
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


def normalised(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return blocks at unit mean power, and their RMS ``[..., 1]``; 1 for a silent block."""
    # Dividing by the peak first keeps the squares from overflowing or vanishing.
    peak = torch.view_as_real(x.detach()).abs().flatten(-2).amax(-1, keepdim=True)
    silent = peak < torch.finfo(peak.dtype).tiny
    peak = torch.where(silent, 1.0, peak)
    x = x * torch.where(silent, 0.0, peak.reciprocal())
    rms = torch.where(silent, 1.0, power(x).mean(-1, keepdim=True)).sqrt()
    return x * rms.reciprocal(), peak * rms
