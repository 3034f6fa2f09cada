"""The bridge from tensors to the Numba kernels. Importing it loads Numba.

The kernels take bare addresses. Whatever one points to is checked here, and is held by a local
name until the kernel returns.
"""

import functools
import importlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.kernels import gradient, predictor, solver
from torch_afdm.kernels.batch import Blocks, Tables
from torch_afdm.kernels.jit import entry
from torch_afdm.kernels.lanes import WIDTH
from torch_afdm.kernels.layout import Needs, Shape, Space
from torch_afdm.numerics.bridge import dense, in_threads
from torch_afdm.regions.base import Region
from torch_afdm.waveform.afdm import AFDM, chirps
from .spg import Rules, Solution
from .terms import Term, TermKernel

# Symbols per task: enough to repay a hand-over between threads, few enough to balance them.
_TASK_SIZE = 2**15
# Up to this many symbols threads cost time, since torch's own still spin after its last operation.
_SERIAL_SIZE = 2**17
# Fewer blocks than this are faster one by one, each spread over the lanes.
_FEW = 4
# A work space up to this size is kept for the next call.
_KEPT_BYTES = 2**24
_EXACT = torch.empty(0, dtype=torch.complex128, device="cpu")
_SINGLE = torch.empty(0, dtype=torch.complex64, device="cpu")
_REAL, _COMPLEX = torch.float32, torch.complex64


class Kernels:
    """The kernels, set up for one problem. Symbols are complex64 CPU tensors ``[..., n]``.

    Each term has a kernel, and a weight, scalar or ``[...]``.
    """

    def __init__(self, afdm: AFDM, terms: Sequence[tuple[Tensor, Term]], region: Region) -> None:
        self.n = afdm.n
        self.region = importlib.import_module(region.kernel)
        self.dtype = region.zeros(_SINGLE).dtype
        self.chirps = [chirp.numpy() for chirp in chirps(afdm, _EXACT)]
        self.shapes = Shape.of(self.n, False), Shape.of(self.n, self.n % WIDTH == 0)
        kernels = [kernel for _, term in terms if (kernel := term.kernel())]
        needs = [[_prepare(kernel, shape) for kernel in kernels] for shape in self.shapes]
        # The first term to write a gradient must reach all the samples.
        self.order = sorted(range(len(terms)), key=lambda k: -needs[0][k].oversampling)
        self.needs = [[row[k] for k in self.order] for row in needs]
        self.names = [term.name for _, term in terms]
        self.warnings = [(i, w) for i, k in enumerate(self.order) if (w := kernels[k].warning)]
        weights = torch.broadcast_tensors(*(terms[k][0].cpu() for k in self.order))
        self.weights = dense(torch.stack(weights, -1), _REAL)
        self.bounds = dense(region.bounds(_SINGLE), _REAL)
        self._idle: dict[tuple, list[Space]] = defaultdict(list)
        self._constants: dict[tuple, Tensor] = {}
        shared = self.bounds.ndim == self.weights.ndim == 1
        self._shared_tables = _tables(self.bounds, self.weights) if shared else None

    def solve(self, x: Tensor, theta0: Tensor | None, rules: Rules) -> Solution:
        """Run the solver."""
        status = torch.empty((3, *x.shape[:-1]), dtype=_REAL, device="cpu")
        settings = _solver_settings(rules)._replace(
            status=status.data_ptr(), blocks=status[0].numel()
        )
        theta = self._run(
            solver.solve, (solver.spare_rows, rules.memory), x, theta0, False, settings
        )
        value, iterations, converged = status.unbind()
        return Solution(theta, value, iterations.long(), converged.bool())

    def minimise(self, x: Tensor, theta0: Tensor | None, rules: Rules, modulate: bool) -> Tensor:
        """Return the solver's theta alone, or with ``modulate`` the blocks that it gives."""
        spare = (solver.spare_rows, rules.memory)
        return self._run(solver.solve, spare, x, theta0, modulate, _solver_settings(rules))

    def predict(
        self,
        x: Tensor,
        theta0: Tensor | None,
        weights: tuple[Tensor, Tensor],
        terms: tuple[str, ...],
        steering: Callable[[], tuple[list[float], int]],
        modulate: bool,
    ) -> Tensor:
        """Return the unrolled predictor's theta, or with ``modulate`` the blocks that it gives.

        It steers ``terms``. ``steering`` gives the features of the problem's settings, and the
        place of the gain for any other term, or -1.
        """
        hidden, output = dense(weights[0], _REAL), dense(weights[1], _REAL)
        if (constants := self._constants.get(terms)) is None:
            constants = self._constants.setdefault(terms, self._steer(terms, *steering()))
        network, spare = _network(
            hidden.data_ptr(),
            hidden.shape,
            output.data_ptr(),
            output.shape,
            constants.data_ptr(),
            terms,
        )
        return self._run(predictor.predict, spare, x, theta0, modulate, network)

    def differentiate(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective ``[...]`` of any rotations, and its gradient ``[..., n]``."""
        values = torch.empty(x.shape[:-1], dtype=_REAL, device="cpu")
        free = values.new_full((self.n,), torch.inf)
        own = values.data_ptr()
        return values, self._run(gradient.differentiate, (int,), x, theta, False, own, free)

    def _steer(self, steered: tuple[str, ...], settings: list[float], fallback: int) -> Tensor:
        """Return the settings, each term's place among the gains, and among the features."""
        places = [steered.index(name) if name in steered else -1 for name in self.names]
        # Of the terms with one name, the first is the one that the network reads.
        read = [place if places.index(place) == k else -1 for k, place in enumerate(places)]
        gains = [fallback if place < 0 else place for place in places]
        rows = (row[k] for row in (gains, read) for k in self.order)
        return torch.tensor([*settings, *rows], dtype=_REAL, device="cpu")

    def _run(
        self,
        kernel: entry,
        spare: tuple,
        x: Tensor,
        theta0: Tensor | None,
        modulate: bool,
        own: object,
        bounds: Tensor | None = None,
    ) -> Tensor:
        """Run a kernel on all blocks. ``spare`` is a function of theta's rows, and its others."""
        x, size = dense(x, _COMPLEX), x.numel()
        start = None if theta0 is None else dense(theta0, self.dtype)
        result = torch.empty_like(x) if modulate else torch.empty_like(x, dtype=self.dtype)
        tables = self._shared_tables
        if tables is None or bounds is not None:
            bounds = _per_block(self.bounds if bounds is None else bounds, x)
            weights = _per_block(self.weights, x)
            tables = _tables(bounds, weights)
        count = size // self.n
        blocks = Blocks.__new__(  # Calling the class is slower, which a lone block feels.
            Blocks,
            first=0,
            stop=count,
            symbols=x.data_ptr(),
            tables=tables,
            theta0=0 if start is None else start.data_ptr(),
            result=result.data_ptr(),
            modulate=1 if modulate else 0,
        )
        layout = (count < _FEW, spare)
        if size <= _SERIAL_SIZE or torch.get_num_threads() == 1:
            finite = self._work(kernel, layout, (blocks,), own)
        else:
            step = max(1, _TASK_SIZE // (self.n * WIDTH)) * WIDTH
            tasks = [
                blocks._replace(first=k, stop=min(k + step, count)) for k in range(0, count, step)
            ]
            finite = all(in_threads(lambda queue: self._work(kernel, layout, queue, own), tasks))
        if not finite:
            check.finite("symbols", x)
        return result

    def _work(self, kernel: entry, layout: tuple, tasks: Iterable[Blocks], own: object) -> bool:
        """Do tasks in a work space that no other thread has meanwhile."""
        idle = self._idle[layout]
        try:
            space = idle.pop()
        except IndexError:
            lone, (spare_rows, *sizes) = layout
            shape = self.shapes[lone]
            spare = spare_rows(self.region.COMPONENTS * shape.rows, *sizes)
            space = Space(shape, self.chirps, self.region, self.needs[lone], spare)
        finite = True
        for task in tasks:
            finite &= kernel.launch(space.address, task, own)
        for index, warning in self.warnings:
            if space.alerts[index]:
                space.alerts[index] = 0
                warn(warning)
        if space.size <= _KEPT_BYTES:
            idle.append(space)
        return finite


# These two are cached, since a lone block would feel the time that it takes to fill a struct.
@functools.lru_cache(64)
def _solver_settings(rules: Rules) -> solver.Settings:
    return solver.Settings(**rules._asdict(), status=0, blocks=0)


@functools.lru_cache(64)
def _network(
    hidden: int,
    hidden_shape: torch.Size,
    output: int,
    output_shape: torch.Size,
    constants: int,
    terms: tuple[str, ...],
) -> tuple[predictor.Network, tuple]:
    """Return the struct for weights at these addresses, and how to count its spare rows."""
    steered = len(terms)
    width, features = hidden_shape
    steps, controls, inputs = output_shape
    if features != 7 + 2 * steered or controls != 3 + steered or inputs != width + 1:
        raise ValueError(f"the predictor's weights do not fit its terms, {terms}")
    network = predictor.Network(
        hidden=hidden, output=output, steps=steps, width=width, steered=steered, constants=constants
    )
    return network, (predictor.spare_rows, width, steered)


def _tables(bounds: Tensor, weights: Tensor) -> Tables:
    return Tables(
        bounds=bounds.data_ptr(),
        own_bounds=int(bounds.ndim > 1),
        weights=weights.data_ptr(),
        own_weights=int(weights.ndim > 1),
    )


def _per_block(table: Tensor, x: Tensor) -> Tensor:
    """Return a table ``[..., values]`` with a row for each block of x, unless one serves all."""
    return table if table.ndim == 1 else table.expand(*x.shape[:-1], -1).contiguous()


def _prepare(kernel: TermKernel, shape: Shape) -> Needs:
    module = importlib.import_module(kernel.module)
    return module.prepare(shape, kernel.oversampling, *kernel.settings)
