"""The bridge from the link's tensors to its Numba kernels. Importing it loads Numba.

The kernels take bare addresses. Whatever one points to is held by a local name until they return.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_afdm.bridge import dense, in_threads, is_readable
from torch_afdm.kernels.lanes import DOUBLE_WIDTH, WIDTH
from torch_afdm.kernels.link import equalizer, mixture, mixture_gradient, system

_REAL, _COMPLEX = torch.float32, torch.complex64
# Taps per task, whose results stay in the cache, and the number
# up to which threads cost more than they gain.
_TASK_SIZE, _SERIAL_SIZE = 3 * 2**14, 2**18
# The step in N0, over N0, of a central difference. Its error is about the square.
_STEP = 1e-3

Gradients = Sequence[Tensor | None]


class _Compiled(torch.autograd.Function):
    """A kernel and its backward pass. Higher derivatives are those of its definition in torch."""

    @staticmethod
    def forward(
        ctx: Any,
        kernel: Callable[..., Tensor],
        backward: Callable[..., Gradients],
        definition: Callable[..., Tensor],
        *inputs: Tensor,
    ) -> Tensor:
        ctx.backward, ctx.definition = backward, definition
        ctx.save_for_backward(*inputs)
        return kernel(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs, wanted, again = ctx.saved_tensors, ctx.needs_input_grad[3:], torch.is_grad_enabled()
        if is_readable(grads[0]) and not again:
            return None, None, None, *ctx.backward(grads[0], wanted, *inputs)
        with torch.enable_grad():
            # An input may depend on another. Views keep each one's gradient to its own.
            inputs = [tensor.view_as(tensor) for tensor in inputs]
            output, sources = ctx.definition(*inputs), [*itertools.compress(inputs, wanted)]
        found = iter(torch.autograd.grad(output, sources, grads, create_graph=again))
        return None, None, None, *(next(found) if needed else None for needed in wanted)


class Basis(NamedTuple):
    """A modulator of interleaved DFTs, as the equalizer sees it."""

    phases: Tensor  # complex128 [n, b + 1], by which the taps are multiplied
    bins: int
    least_noise: float  # over the channel's power


def equalize(
    definition: Callable[..., Tensor], received: Tensor, taps: Tensor, noise: Tensor, basis: Basis
) -> Tensor:
    """Return ``definition(received, taps, noise)``: the estimates, and their errors and gains.

    The taps are constants, ``[blocks, n, b + 1]`` with b from 1 to n - 1.
    """

    def backward(grad: Tensor, wanted: Sequence[bool], *inputs: Tensor) -> Gradients:
        (received, taps, noise), by_samples, by_noise = inputs, None, None
        if wanted[0]:
            grid = grad[:, 0].unflatten(-1, (-1, basis.bins))
            given = torch.fft.ifft(grid, dim=-2, norm="forward").flatten(1)
            by_samples = _solve(basis, given, taps, noise, adjoint=True)[:, 0]
        if wanted[2]:  # The lags' derivative has the square of the inverse, which no solve gives.
            change = _solve(basis, received, taps, noise * (1 + _STEP), torch.complex128)
            change -= _solve(basis, received, taps, noise * (1 - _STEP), torch.complex128)
            parts = (torch.view_as_real(dense(z, _COMPLEX)).flatten(1) for z in (change, grad))
            by_noise = torch.linalg.vecdot(*parts) / (2 * _STEP * noise).clamp(min=1e-300)
        return by_samples, None, by_noise

    kernel = functools.partial(_solve, basis)
    return _Compiled.apply(kernel, backward, definition, received, taps, noise)


def _solve(
    basis: Basis,
    given: Tensor,
    taps: Tensor,
    noise: Tensor,
    dtype: torch.dtype = _COMPLEX,
    adjoint: bool = False,
) -> Tensor:
    (blocks, n, count), taps = taps.shape, taps.resolve_conj().resolve_neg()
    given, noise = dense(given, _COMPLEX), dense(noise, torch.float64)
    grid = 2, n // basis.bins, basis.bins
    phases, result = basis.phases.contiguous(), given.new_empty(blocks, 2, n, dtype=dtype)
    steps, (twiddles, order) = system.dissect(n, count - 1), system.fft_tables(n, basis.bins)
    tables = len(steps), steps.ctypes.data, twiddles.ctypes.data, order.ctypes.data
    own = noise.data_ptr(), basis.least_noise, given.data_ptr(), int(adjoint)
    batch = equalizer.Batch(taps.data_ptr(), taps.stride(0), taps.stride(1), taps.stride(2), *own)
    size = max(1, _TASK_SIZE // (n * count * DOUBLE_WIDTH)) * DOUBLE_WIDTH

    @torch.inference_mode(result.is_inference())  # A new thread has modes of its own.
    @torch.no_grad()
    def work(starts: Iterator[int]) -> None:
        rows = [2 * k for k in system.row_counts(n, count - 1, basis.bins)]
        fields, _memory = _struct([n, count - 1, basis.bins, *tables, phases.data_ptr()], rows)
        found = phases.new_empty(min(size, blocks), *grid)
        for first in starts:
            stop = min(first + size, blocks)
            equalizer.equalize.launch(fields.ctypes.data, first, stop, batch, found.data_ptr())
            some = found[: stop - first]
            result[first:stop] = (some if adjoint else torch.fft.fft(some, dim=-2)).flatten(2)

    if taps.numel() <= _SERIAL_SIZE:
        work(iter(range(0, blocks, size)))
    else:
        in_threads(work, range(0, blocks, size))
    return result


def llrs(
    definition: Callable[..., Tensor], mean: Tensor, variance: Tensor, points: Tensor, turns: Tensor
) -> Tensor:
    """Return ``definition`` of the other arguments: the LLRs of a mixture without draws."""
    return _Compiled.apply(_llrs, _llr_gradients, definition, mean, variance, points, turns)


def _llrs(mean: Tensor, variance: Tensor, points: Tensor, turns: Tensor) -> Tensor:
    fields, _memory = _mixture(mean, variance, points, turns)
    result = mean.new_empty(*mean.shape[:-1], mean.shape[-1] * fields[1], dtype=_REAL)
    mixture.infer.launch(fields.ctypes.data, 1.0, 0, 0, result.data_ptr())
    return result


def _llr_gradients(grad: Tensor, _: Sequence[bool], *inputs: Tensor) -> Gradients:
    (mean, _variance, points, turns), grad = inputs, dense(grad, _REAL)
    fields, _memory = _mixture(*inputs)
    parts = grad.new_empty(2 + len(turns), 2, *mean.shape)
    rows = grad.new_zeros(len(parts) + fields[1] + len(points), 2, WIDTH)
    addresses = (tensor.data_ptr() for tensor in (grad, parts, rows))
    mixture_gradient.pull_back.launch(fields.ctypes.data, *addresses)
    by_points = torch.complex(*rows[-len(points) :].sum(-1).unbind(1))
    by_turns = torch.complex(*(part.sum_to_size(turns.shape) for part in parts[2:].unbind(1)))
    return torch.complex(*parts[0]), parts[1, 0], by_points, by_turns


def posterior(
    mean: Tensor,
    variance: Tensor,
    points: Tensor,
    turns: Tensor,
    draws: Sequence[Tensor],
    pseudo_draws: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a mixture's scores ``[points, ...]``, its mean and its variance, as constants."""
    fields, _memory = _mixture(mean, variance, points, turns, *draws)
    scores, moments = (mean.new_empty(k, *mean.shape, dtype=_REAL) for k in (len(points), 3))
    mixture.infer.launch(fields.ctypes.data, pseudo_draws, scores.data_ptr(), moments.data_ptr(), 0)
    return scores, torch.complex(moments[0], moments[1]), moments[2]


def _mixture(
    mean: Tensor, variance: Tensor, points: Tensor, turns: Tensor, *draws: Tensor
) -> tuple[NDArray, list[Tensor]]:
    """Return a mixture's struct, and what it points to. ``draws`` are labels and symbols."""
    own = turns.numel() > len(turns)
    turns = turns.expand(-1, *mean.shape) if own else turns
    given = points, mean, variance, turns, *(draws or (variance, mean))
    arrays = [dense(tensor, _COMPLEX if tensor.is_complex() else _REAL) for tensor in given]
    bits, count = len(points).bit_length() - 1, len(draws[0]) if draws else 0
    sizes = mean.numel(), bits, len(turns), int(own), count
    addresses = (array.data_ptr() for array in arrays)
    fields, memory = _struct([*sizes, *addresses], mixture.row_counts(bits, len(turns), count))
    return fields, [*arrays, memory]


def _struct(leading: list[int], rows: list[int]) -> tuple[NDArray, Tensor]:
    """Return a struct that ends on work spaces of so many real rows, and their memory."""
    memory = torch.empty(sum(rows), WIDTH, dtype=_REAL, device="cpu")
    starts = itertools.accumulate(rows[:-1], initial=0)
    addresses = (memory.data_ptr() + 4 * WIDTH * start for start in starts)
    return np.array([*leading, *addresses], np.int64), memory
