"""The bridge from the link's tensors to its Numba kernels. Importing it loads Numba.

The kernels take bare addresses. Whatever one points to is held by a local name until they return.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from torch_afdm.kernels.lanes import DOUBLE_WIDTH, WIDTH
from torch_afdm.kernels.link import decoder, equalizer, mixture, mixture_gradient, system
from torch_afdm.numerics.bridge import dense, in_threads, is_readable, needs_gradient

_REAL, _COMPLEX = torch.float32, torch.complex64
# Taps per task, whose results stay in the cache, and the number
# up to which threads cost more than they gain.
_TASK_SIZE, _SERIAL_SIZE = 3 * 2**14, 2**18
# Code bits per task. It has at least two codewords for each lane.
_TASK_BITS = 2**16
# The step in N0, over N0, of a central difference. Its error is about the square.
_STEP = 1e-3

Outputs = Tensor | tuple[Tensor, ...]
Gradients = Sequence[Tensor | None]


class _Compiled(torch.autograd.Function):
    """A kernel and its backward pass. Higher derivatives are those of its definition in torch."""

    @staticmethod
    def forward(
        ctx: Any,
        kernel: Callable[..., Outputs],
        backward: Callable[..., Gradients],
        definition: Callable[..., Outputs],
        *inputs: Tensor,
    ) -> Outputs:
        ctx.backward, ctx.definition = backward, definition
        ctx.save_for_backward(*inputs)
        return kernel(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        wanted = ctx.needs_input_grad[3:]
        again = torch.is_grad_enabled()
        if all(map(is_readable, grads)) and not again:
            return None, None, None, *ctx.backward(grads, wanted, *inputs)
        with torch.enable_grad():
            # An input may depend on another. Views keep each one's gradient to its own.
            inputs = [tensor.view_as(tensor) for tensor in inputs]
            outputs = ctx.definition(*inputs)
            sources = [*itertools.compress(inputs, wanted)]
        outputs = [outputs] if isinstance(outputs, Tensor) else outputs
        dependent = [output.requires_grad for output in outputs]
        outputs, incoming = (
            [*itertools.compress(values, dependent)] for values in (outputs, grads)
        )
        found = iter(torch.autograd.grad(outputs, sources, incoming, create_graph=again))
        return None, None, None, *(next(found) if needed else None for needed in wanted)


class Demodulation(NamedTuple):
    """A modulator of interleaved DFTs, as the equalizer sees it."""

    phases: Tensor  # complex128 [n, b + 1], by which the taps are multiplied
    bins: int
    least_noise: float  # over the channel's power


def equalize(
    definition: Callable[..., Outputs],
    received: Tensor,
    taps: Tensor,
    noise: Tensor,
    basis: Demodulation,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``definition(received, taps, noise)``: the estimates, and their errors and gains.

    The taps are constants, ``[blocks, n, b + 1]`` with b from 1 to n - 1.
    """

    def backward(grads: Sequence[Tensor], wanted: Sequence[bool], *inputs: Tensor) -> Gradients:
        received, taps, noise = inputs
        by_samples = by_noise = None
        if wanted[0]:
            grid = grads[0].unflatten(-1, (-1, basis.bins))
            given = torch.fft.ifft(grid, dim=-2, norm="forward").flatten(1)
            by_samples = _solve(basis, given, taps, noise, adjoint=True)[:, 0]
        if wanted[2]:  # The lags' derivative has the square of the inverse, which no solve gives.
            change = _solve(basis, received, taps, noise * (1 + _STEP), torch.complex128)
            change -= _solve(basis, received, taps, noise * (1 - _STEP), torch.complex128)
            pairs = zip(_unpacked(change.to(_COMPLEX)), grads, strict=True)
            slope = sum(torch.linalg.vecdot(part, grad).real for part, grad in pairs)
            by_noise = slope / (2 * _STEP * noise).clamp(min=1e-300)
        return by_samples, None, by_noise

    def kernel(received: Tensor, taps: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return _unpacked(_solve(basis, received, taps, noise))

    if not needs_gradient(received, noise):
        return kernel(received, taps, noise)
    return _Compiled.apply(kernel, backward, definition, received, taps, noise)


def _unpacked(result: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the estimates, the errors and the gains. One DFT has served the last two."""
    return result[:, 0], result[:, 1].real, result[:, 1].imag


def _solve(
    basis: Demodulation,
    given: Tensor,
    taps: Tensor,
    noise: Tensor,
    dtype: torch.dtype = _COMPLEX,
    adjoint: bool = False,
) -> Tensor:
    blocks, n, count = taps.shape
    taps = taps.resolve_conj().resolve_neg()
    given, noise = dense(given, _COMPLEX), dense(noise, torch.float64)
    grid = 2, n // basis.bins, basis.bins
    phases = basis.phases.contiguous()
    result = given.new_empty(blocks, 2, n, dtype=dtype)
    steps = system.dissect(n, count - 1)
    twiddles, order = system.fft_tables(n, basis.bins)
    batch = equalizer.Received(
        taps=taps.data_ptr(),
        block_stride=taps.stride(0),
        sample_stride=taps.stride(1),
        delay_stride=taps.stride(2),
        noise=noise.data_ptr(),
        least_noise=basis.least_noise,
        given=given.data_ptr(),
        adjoint=int(adjoint),
    )
    size = max(1, _TASK_SIZE // (n * count * DOUBLE_WIDTH)) * DOUBLE_WIDTH

    @torch.inference_mode(result.is_inference())  # A new thread has modes of its own.
    @torch.no_grad()
    def work(starts: Iterator[int]) -> None:
        complex_rows = system.row_counts(n, count - 1, basis.bins)
        spaces, _memory = _work_spaces({name: 2 * rows for name, rows in complex_rows.items()})
        struct = system.System(
            n=n,
            b=count - 1,
            bins=basis.bins,
            step_count=len(steps),
            steps=steps.ctypes.data,
            twiddles=twiddles.ctypes.data,
            order=order.ctypes.data,
            phases=phases.data_ptr(),
            **spaces,
        )
        fields = np.array(struct, np.int64)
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
    result = mean.new_empty(*mean.shape[:-1], mean.shape[-1] * _bits(points), dtype=_REAL)
    mixture.infer.launch(fields.ctypes.data, 1.0, 0, 0, result.data_ptr())
    return result


def _llr_gradients(grads: Sequence[Tensor], _: Sequence[bool], *inputs: Tensor) -> Gradients:
    mean, _variance, points, turns = inputs
    grad = dense(grads[0], _REAL)
    fields, _memory = _mixture(*inputs)
    parts = grad.new_empty(2 + len(turns), 2, *mean.shape)
    rows = grad.new_zeros(len(parts) + _bits(points) + len(points), 2, WIDTH)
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
    labels, drawn = draws or (variance, mean)  # Without draws, neither is read.
    given = {
        "points": points,
        "mean": mean,
        "variance": variance,
        "turns": turns,
        "labels": labels,
        "drawn": drawn,
    }
    arrays = {
        name: dense(tensor, _COMPLEX if tensor.is_complex() else _REAL)
        for name, tensor in given.items()
    }
    bits, count = _bits(points), len(labels) if draws else 0
    spaces, memory = _work_spaces(mixture.row_counts(bits, len(turns), count))
    struct = mixture.Mixture(
        symbols=mean.numel(),
        bits=bits,
        angles=len(turns),
        own_turns=int(own),
        draws=count,
        **{name: array.data_ptr() for name, array in arrays.items()},
        **spaces,
    )
    return np.array(struct, np.int64), [*arrays.values(), memory]


def decode(llr: Tensor, checks: csr_array, places: NDArray, bits: int, iterations: int) -> Tensor:
    """Return the messages ``[codewords, bits]``, by belief propagation.

    Args:
        llr: ``ln P(1) / P(0)`` of the bits that were sent, ``[codewords, sent]``.
        checks: The parity-check matrix. Its first columns are the message's.
        places: Each sent bit's column.
        bits: The message's length.
        iterations: The most rounds for a codeword.
    """
    llr, (words, sent) = dense(llr, _REAL), llr.shape
    decided = llr.new_empty(words, bits, dtype=torch.int64)
    graph = {"starts": checks.indptr, "neighbours": checks.indices, "places": places}
    tables = {name: np.ascontiguousarray(table, np.int64) for name, table in graph.items()}
    rows = decoder.row_counts(checks.shape[1], checks.nnz, int(np.diff(checks.indptr).max()))
    size = max(2 * WIDTH, _TASK_BITS // sent)

    def work(starts: Iterator[int]) -> None:
        spaces, memory = _work_spaces(rows)
        memory.zero_()
        lanes = np.empty(WIDTH, np.int64)
        struct = decoder.Decoding(
            nodes=checks.shape[1],
            checks=checks.shape[0],
            message_bits=bits,
            code_bits=sent,
            iterations=iterations,
            llrs=llr.data_ptr(),
            decided=decided.data_ptr(),
            words=lanes.ctypes.data,
            **{name: table.ctypes.data for name, table in tables.items()},
            **spaces,
        )
        fields = np.array(struct, np.int64)
        for first in starts:
            decoder.decode.launch(fields.ctypes.data, first, min(first + size, words))

    in_threads(work, range(0, words, size))
    return decided


def _bits(points: Tensor) -> int:
    return len(points).bit_length() - 1


def _work_spaces(rows: dict[str, int]) -> tuple[dict[str, int], Tensor]:
    """Return the address of each work space of so many real rows, and the memory of them all."""
    memory = torch.empty(sum(rows.values()), WIDTH, dtype=_REAL, device="cpu")
    addresses, address = {}, memory.data_ptr()
    for name, count in rows.items():
        addresses[name] = address
        address += 4 * WIDTH * count
    return addresses, memory
