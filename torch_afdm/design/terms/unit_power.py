"""A term of blocks whose energy a design changes."""

from collections.abc import Mapping

from torch import Tensor

from torch_afdm.waveform.metrics import safe_ratio
from torch_afdm.waveform.spectral import dot, power
from .base import Origin, Term, TermKernel


class AtUnitPower(Term):
    """Scales blocks to the unit power that another term expects, and stands in for that."""

    def __init__(self, term: Term) -> None:
        self.term, self.name = term, term.name
        self.closed_form, self.looks_ahead = term.closed_form, term.looks_ahead
        self.controls = term.controls  # type: ignore[misc]

    def value(self, s: Tensor, origin: Origin) -> Tensor:
        gain = _gain(s)
        return self.term.value(s * gain, _scaled(origin, gain))

    def value_and_gradient(
        self, s: Tensor, origin: Origin, scale: Tensor, sharpness: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if not self.closed_form:  # The term may read the origin, which moves with the gain.
            return super().value_and_gradient(s, origin, scale, sharpness)
        gain = _gain(s)
        value, gradient = self.term.value_and_gradient(s * gain, origin, scale, sharpness)
        return value, _pulled_back(s, gain, gradient)

    def move(
        self,
        s: Tensor,
        origin: Origin,
        scale: Tensor,
        sharpness: Tensor | None,
        controls: Mapping[str, Tensor],
    ) -> Tensor:
        gain = _gain(s)
        move = self.term.move(s * gain, _scaled(origin, gain), scale, sharpness, controls)
        return _pulled_back(s, gain, move)

    def kernel(self) -> TermKernel | None:
        if (inner := self.term.kernel()) is None:
            return None
        settings = inner.module, *inner.settings
        module = "torch_afdm.kernels.terms.unit_power"
        return inner._replace(module=module, settings=settings, backward=None)

    @property
    def offers_move(self) -> bool:
        return self.term.offers_move


def _gain(s: Tensor) -> Tensor:
    mean = power(s).mean(-1, keepdim=True)
    return safe_ratio(mean.new_ones(()), mean, 1.0).sqrt()


def _scaled(origin: Origin, gain: Tensor) -> Origin:
    return Origin(origin.signal * gain, origin.rms / gain)


def _pulled_back(s: Tensor, gain: Tensor, gradient: Tensor) -> Tensor:
    """Return the gradient for blocks, given that for their scaled form."""
    return gain * (gradient - s * (dot(s, gradient) * gain.square() / s.shape[-1]))
