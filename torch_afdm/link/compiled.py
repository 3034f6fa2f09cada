"""The bridge from the link's tensors to its Numba kernels. Importing it loads Numba.

The kernels take bare addresses. Whatever one points to is held by a local name until they return.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_afdm.bridge import dense, in_threads, is_readable
from torch_afdm.kernels.lanes import DOUBLE_WIDTH, WIDTH
from torch_afdm.kernels.link import equalizer, mixture, mixture_gradient, system

_REAL, _COMPLEX = torch.float32, torch.complex64
# Taps per task, and the number up to which threads cost more than they gain.
_TASK_SIZE, _SERIAL_SIZE = 2**15, 2**18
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


def solve(
    definition: Callable[[Tensor, Tensor, Tensor], Tensor],
    received: Tensor,
    taps: Tensor,
    noise: Tensor,
    phases: Tensor,
    bins: int,
    least_noise: float,
) -> Tensor:
    """Return ``definition(received, taps, noise)``, the equalizer's solution and its lags.

    The taps are constants, ``[blocks, n, b + 1]`` with b from 1 to n - 1.
    """

    def kernel(given: Tensor, taps: Tensor, noise: Tensor, adjoint: bool = False) -> Tensor:
        return _solve(given, taps, noise, phases, bins, least_noise, adjoint)

    def backward(grad: Tensor, wanted: Sequence[bool], *inputs: Tensor) -> Gradients:
        (received, taps, noise), by_samples, by_noise = inputs, None, None
        if wanted[0]:
            by_samples = kernel(grad[:, 0], taps, noise, True)[:, 0].to(_COMPLEX)
        if wanted[2]:  # The lags' derivative has the square of the inverse, which no solve gives.
            change = kernel(received, taps, noise * (1 + _STEP))
            change -= kernel(received, taps, noise * (1 - _STEP))
            parts = (torch.view_as_real(z.resolve_conj()).flatten(1) for z in (change, grad))
            by_noise = torch.linalg.vecdot(*parts) / (2 * _STEP * noise).clamp(min=1e-300)
        return by_samples, None, by_noise

    return _Compiled.apply(kernel, backward, definition, received, taps, noise)


def _solve(
    given: Tensor,
    taps: Tensor,
    noise: Tensor,
    phases: Tensor,
    bins: int,
    least_noise: float,
    adjoint: bool,
) -> Tensor:
    (blocks, n, count), taps = taps.shape, taps.resolve_conj().resolve_neg()
    given, noise = dense(given, _COMPLEX), dense(noise, torch.float64)
    phases = phases.resolve_conj().contiguous()
    steps, (twiddles, order) = system.dissect(n, count - 1), system.fft_tables(n, bins)
    result = phases.new_empty(blocks, 2, n)
    tables = (
        len(steps),
        steps.ctypes.data,
        twiddles.ctypes.data,
        order.ctypes.data,
        phases.data_ptr(),
    )
    own = noise.data_ptr(), least_noise, given.data_ptr(), result.data_ptr(), int(adjoint)
    batch = equalizer.Batch(taps.data_ptr(), *taps.stride(), *own)  # type: ignore[call-arg]

    def work(tasks: Iterator[tuple[int, int]]) -> None:
        rows = system.row_counts(n, count - 1, bins)
        fields, _memory = _struct([n, count - 1, bins, *tables], [2 * k for k in rows])
        for task in tasks:
            equalizer.equalize.launch(fields.ctypes.data, *task, batch)

    step = max(1, _TASK_SIZE // (n * count * DOUBLE_WIDTH)) * DOUBLE_WIDTH
    step = blocks if taps.numel() <= _SERIAL_SIZE else step
    in_threads(work, [(first, min(first + step, blocks)) for first in range(0, blocks, step)])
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
