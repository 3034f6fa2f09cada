"""The inverse of ``G = H^H H + N0 I`` for a cyclic band matrix H, by nested dissection.

Row k of H touches the unknowns k - b to k. A run of rows therefore shares only b unknowns with
the run on each side. Eliminating the others leaves a small matrix on those 2b, and two such runs
merge into one by eliminating the b between them. Each elimination gives columns W that are zero
outside their run, and ``G^-1`` is the sum of all ``W W^H``. That yields both ``G^-1 y`` and the
diagonal of ``G^-1`` in the DFT basis, in O(n log^2 n) for a fixed b. Unbiasing needs that
diagonal. The cost grows faster than linearly with b.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check

# Rows in the smallest runs, unless the band needs more.
_LEAF_ROWS = 8


class Factor(NamedTuple):
    """Columns of W for adjacent runs of equal length. Positions count modulo n."""

    start: int  # position of the first run's first entry
    stride: int  # distance between runs
    columns: Tensor  # [batch, runs, columns, entries]


class _Runs(NamedTuple):
    """Adjacent runs of equal length, reduced to their first b and their last b unknowns."""

    start: int
    matrix: Tensor  # [batch, runs, 2b, 2b]
    shapes: Tensor  # [batch, runs, 2b, rows + b]: how all of a run's unknowns follow each of those

    @property
    def rows(self) -> int:
        return self.shapes.shape[-1] - self.matrix.shape[-1] // 2

    def take(self, first: int, stop: int, step: int = 1) -> "_Runs":
        part = slice(first, stop, step)
        return _Runs(self.start + first * self.rows, self.matrix[:, part], self.shapes[:, part])


def inverse_factors(taps: Tensor, noise_var: Tensor) -> Iterator[Factor]:
    """Yield the factors for ``H[k, (k - l) mod n] = taps[k, l]``.

    The taps are ``[batch, n, b + 1]``, with b from 1 to n. N0 is above 0, ``[batch]``.
    """
    n, b = taps.shape[1], taps.shape[2] - 1
    rows = max(_LEAF_ROWS, 2 * b)
    count = n // rows if n % rows == 0 else max(n // rows - 1, 0)
    # The rows that do not divide evenly, and the odd run of any level, wait to be merged last.
    waiting = []
    if count * rows < n:
        factor, rest = _leaves(taps[:, None, count * rows :], noise_var, count * rows - b)
        waiting.append(rest)
        yield factor
    if count:
        factor, runs = _leaves(taps[:, : count * rows].unflatten(1, (count, rows)), noise_var, -b)
        yield factor
    while count:
        if count % 2:
            waiting.append(runs.take(count - 1, count))
        if count := count // 2:
            factor, runs = _merge(runs.take(0, 2 * count, 2), runs.take(1, 2 * count, 2))
            yield factor
    whole = waiting[0]
    for runs in waiting[1:]:
        factor, whole = _merge(runs, whole)
        yield factor
    yield _close(whole)


def _leaves(taps: Tensor, noise_var: Tensor, start: int) -> tuple[Factor, _Runs]:
    """Reduce runs of taps ``[batch, runs, rows, b + 1]``."""
    rows, b = taps.shape[-2], taps.shape[-1] - 1
    size = rows + b
    # Reading padded rows back at a shorter width shifts each by one: a band.
    band = pad(taps.flip(-1), (0, rows)).flatten(-2)[..., : rows * size].unflatten(-1, (rows, size))
    identity = torch.eye(size, dtype=taps.dtype, device=taps.device)
    own = identity * (torch.arange(size, device=taps.device) >= b)
    gram = band.mH @ band + noise_var[:, None, None, None] * own
    columns, matrix, following = _eliminate(gram, b)
    edges = torch.cat([identity[:b], identity[-b:]])
    return Factor(start + b, rows, columns), _Runs(start, matrix, edges + pad(following, (b, b)))


def _merge(left: _Runs, right: _Runs) -> tuple[Factor, _Runs]:
    b = left.matrix.shape[-1] // 2
    joint = pad(left.matrix, (0, b, 0, b)) + pad(right.matrix, (b, 0, b, 0))
    columns, matrix, following = _eliminate(joint, b)
    shared = torch.cat([left.shapes[..., b:, :], right.shapes[..., :b, b:]], -1)
    first = pad(left.shapes[..., :b, :], (0, right.rows))
    last = pad(right.shapes[..., b:, :], (left.rows, 0))
    factor = Factor(left.start + b, left.rows + right.rows, columns @ shared[..., b:-b])
    return factor, _Runs(left.start, matrix, torch.cat([first, last], -2) + following @ shared)


def _close(whole: _Runs) -> Factor:
    """Eliminate the last b unknowns, which the cycle makes the same as the first b."""
    b = whole.matrix.shape[-1] // 2
    matrix = whole.matrix.unflatten(-1, (2, b)).unflatten(-3, (2, b)).sum((-4, -2))
    shapes = whole.shapes.unflatten(-2, (2, b)).sum(-3)[..., b:]
    return Factor(0, whole.rows, inverse_cholesky(matrix).conj() @ shapes)


def _eliminate(gram: Tensor, b: int) -> tuple[Tensor, Tensor, Tensor]:
    """Eliminate all but the first and last b unknowns of a Hermitian matrix.

    Return W transposed, the Schur complement, and how the inner unknowns follow each outer one.
    """
    outer = torch.cat([gram[..., :b], gram[..., -b:]], -1)
    whitener = inverse_cholesky(gram[..., b:-b, b:-b])
    coupling = whitener @ outer[..., b:-b, :]
    schur = torch.cat([outer[..., :b, :], outer[..., -b:, :]], -2) - coupling.mH @ coupling
    columns = whitener.conj().resolve_conj()
    return columns, schur, -coupling.mT @ columns


def inverse_cholesky(gram: Tensor) -> Tensor:
    """Return the inverse of the lower Cholesky factor of matrices ``[..., size, size]``."""
    factor, failures = torch.linalg.cholesky_ex(gram)
    check.require(failures == 0, "the channel's matrix is singular at this noise_var")
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
