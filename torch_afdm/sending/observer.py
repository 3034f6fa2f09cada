"""The adapter's view into a user's wrapper, which returns blocks but not their theta.

A wrapper may call the layer inside it once or often, on any of its blocks, and in any order. So
each call is recorded, and afterwards each block that was sent is matched with its record.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.numerics.devices import chunk_size
from torch_afdm.parts.roles import Modulator
from torch_afdm.regions.kinds import only_on, perturb
from torch_afdm.waveform.afdm import paired
from torch_afdm.waveform.metrics import normalised
from torch_afdm.waveform.spectral import power

# A block whose normalised correlation with a recorded one exceeds this was made from that.
_CLEAR_MATCH = 0.9
# By how much rounding may lower the square of such a correlation.
_ROUNDING = 1e-4
_CACHED_PAIRS = 2**20
# By how much rounding may change the key of a block.
_KEY_TOLERANCE = 1e-10


class _Call(NamedTuple):
    """What a layer was given, and what it chose."""

    symbols: Tensor
    theta: Tensor


class Observer:
    """Watches some layers while a wrapper sends the symbols ``[..., n]``.

    Args:
        layers: Those to watch.
        symbols: What the wrapper is given.
        free: The subcarriers that may be perturbed, bool ``[n]``; None is all.
        given: A theta for the symbols, which the layers get in place of their own.
    """

    def __init__(
        self,
        layers: Sequence[nn.Module],
        symbols: Tensor,
        free: Tensor | None,
        given: Tensor | None,
    ) -> None:
        self.layers, self.symbols, self.free, self.given = layers, symbols, free, given
        self.calls: list[_Call] = []

    def watch(self, wrapper: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the wrapper's blocks."""
        return _with_observer(self, lambda: wrapper(self.symbols))

    def design(self, x: Tensor, own: Callable[[], Tensor]) -> Tensor:
        """Return the theta that a layer is to use for x, given the way to its own."""
        # A design may call its parent's, or other layers. Only its result counts.
        theta = _with_observer(None, own) if self.given is None else self._given_for(x)
        theta = only_on(self.free, theta)
        if x.numel():
            self.calls.append(_Call(*paired(x, theta)))
        return theta

    def theta_behind(self, s: Tensor, modulator: Modulator) -> Tensor:
        """Return the theta of each of the wrapper's blocks ``[..., n]``."""
        return as_sent(self.symbols, self._matched(s, modulator), s, modulator)

    def _matched(self, s: Tensor, modulator: Modulator) -> Tensor:
        x, calls = self.symbols, self.calls
        if len(calls) == 1 and calls[0].symbols is x:
            return calls[0].theta
        if len({call.theta.dtype for call in calls}) > 1:  # A rotation is an offset too.
            calls = [_Call(seen, perturb(seen, theta) - seen) for seen, theta in calls]
        seen = torch.cat([_rows(call.symbols, x) for call in calls])
        theta = torch.cat([_rows(call.theta, x) for call in calls])
        made = modulator(perturb(seen, theta)).detach()
        sent = _rows(s.detach(), x)
        if not _are_in_order(sent, made):
            chosen, has_record = _best_matches(_rows(x, x), sent, seen, made)
            # If no block has one, the wrapper has changed the symbols on their way to the layer.
            designed = has_record | ~has_record.any()
            theta = theta.index_select(0, chosen) * designed.unsqueeze(-1)
        return theta.reshape(x.shape)

    def _given_for(self, x: Tensor) -> Tensor:
        """Return the given theta's rows for some of the symbols, which the layer has got as x."""
        assert self.given is not None
        if x is self.symbols:
            return self.given
        whole = self.symbols
        own, known = _keys(_rows(x, whole)), _keys(_rows(whole, whole))
        # Pieces usually come in order. That also decides among blocks with the same symbols.
        done = sum(call.symbols.shape[:-1].numel() for call in self.calls)
        expected = (done + torch.arange(len(own), device=own.device)) % len(known)
        ordered, order = known.sort()
        place = torch.searchsorted(ordered, own - _KEY_TOLERANCE).clamp(max=len(known) - 1)
        elsewhere = _are_equal(ordered[place], own) & ~_are_equal(known[expected], own)
        rows = torch.where(elsewhere, order[place], expected)
        return _rows(self.given, whole).index_select(0, rows).reshape(x.shape).to(x.device)


class _Thread(threading.local):
    def __init__(self) -> None:
        self.observer: Observer | None = None  # torch.compile takes a class attribute as constant.


_THREAD = _Thread()


def observer_of(layer: nn.Module) -> Observer | None:
    """Return the observer that is watching a layer in this thread, if there is one."""
    observer = _THREAD.observer
    if observer is not None and any(layer is watched for watched in observer.layers):
        return observer
    return None


def observable(design: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Let an observer see, and correct, what a layer's method ``design`` returns."""

    @functools.wraps(design)
    def observed(layer: nn.Module, *arguments: Tensor, **named: Tensor) -> Tensor:
        observer = observer_of(layer)
        if observer is None:
            return design(layer, *arguments, **named)
        x = (*arguments, *named.values())[0]
        return observer.design(x, lambda: design(layer, *arguments, **named))

    return observed


def as_sent(x: Tensor, theta: Tensor, s: Tensor, modulator: Modulator) -> Tensor:
    """Return theta, but zero for the blocks that a wrapper has sent without it."""
    with torch.no_grad():
        plain, designed = _fit(s, modulator(x)), _fit(s, modulator(perturb(x, theta)))
    return theta.masked_fill((plain > 1 - _ROUNDING) & (plain > designed + _ROUNDING), 0)


def _with_observer(observer: Observer | None, work: Callable[[], Tensor]) -> Tensor:
    outer, _THREAD.observer = _THREAD.observer, observer
    try:
        return work()
    finally:
        _THREAD.observer = outer


def _rows(blocks: Tensor, like: Tensor) -> Tensor:
    return blocks.reshape(-1, blocks.shape[-1]).to(like.device)


def _are_in_order(sent: Tensor, made: Tensor) -> bool:
    """Tell whether each block that was sent is clearly the one that was made in its place."""
    if sent.shape != made.shape:
        return False
    if not check.holds_values(sent):
        return True
    return bool((_fit(sent, made) > _CLEAR_MATCH**2).all())


def _fit(blocks: Tensor, others: Tensor) -> Tensor:
    """Return the squared magnitude ``[..., 1]`` of two blocks' normalised correlation."""
    return power((normalised(blocks)[0].conj() * normalised(others)[0]).mean(-1, keepdim=True))


def _best_matches(
    symbols: Tensor, sent: Tensor, seen: Tensor, made: Tensor
) -> tuple[Tensor, Tensor]:
    """Return for each block the record that is most alike to it, and whether that has its symbols.

    Records that do are preferred. ``symbols`` and ``sent`` are ``[blocks, n]``, and ``seen`` and
    ``made`` are ``[records, n]``.
    """
    own, keys = _keys(symbols), _keys(seen)
    candidates = normalised(made)[0].mH / made.shape[-1]
    size = chunk_size(made.device, len(made), _CACHED_PAIRS)
    best = []
    for some, blocks in zip(own.split(size), sent.split(size), strict=True):
        fits = power(normalised(blocks)[0].to(candidates) @ candidates)
        best.append((fits + 2 * _are_equal(some.unsqueeze(-1), keys)).argmax(-1))
    chosen = torch.cat(best)
    return chosen, _are_equal(own, keys.index_select(0, chosen))


def _keys(symbols: Tensor) -> Tensor:
    """Return a number for each of the blocks ``[blocks, n]``, which differs where they do."""
    parts = torch.view_as_real(symbols.detach().resolve_conj()).flatten(1).double()
    places = torch.arange(1, 1 + parts.shape[-1], dtype=parts.dtype, device=parts.device)
    return parts @ places.square().sin()


def _are_equal(keys: Tensor, others: Tensor) -> Tensor:
    return (keys - others).abs() <= _KEY_TOLERANCE
