"""The bridge from tensors to the Numba kernels. Importing it loads Numba.

The kernels take bare addresses. Whatever one points to is checked here, and is held by a local
name until the kernel returns.
"""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.kernels import gradient, predictor, solver
from torch_afdm.kernels.backward import derivative
from torch_afdm.kernels.batch import Blocks, Tables
from torch_afdm.kernels.frozen import Frozen, freeze
from torch_afdm.kernels.jobs import KernelJob, Runner
from torch_afdm.kernels.lanes import WIDTH
from torch_afdm.kernels.layout import Moves, Needs, Shape, Waveform
from torch_afdm.kernels.network import Network
from torch_afdm.numerics.bridge import dense, in_threads
from torch_afdm.regions.base import Region
from .controls import Controls
from .spg import Rules, Solution
from .terms import Term, TermKernel

# Symbols per task: enough to repay a hand-over between threads, few enough to balance them.
_TASK_SIZE = 2**15
# Up to this many symbols threads cost time, since torch's own still spin after its last operation.
_SERIAL_SIZE = 2**17
_SINGLE = torch.empty(0, dtype=torch.complex64, device="cpu")
_REAL, _COMPLEX = torch.float32, torch.complex64
# A job, and the tensors that it points to.
HeldJob = tuple[KernelJob, tuple[Tensor, ...]]


class _Steered(NamedTuple):
    """How a predictor's controls meet the terms, in the kernels' order."""

    constants: Tensor  # as ``Network`` has them
    moves: Moves


class Kernels:
    """The kernels, set up for one problem. Symbols are complex64 CPU tensors ``[..., n]``.

    Each term has a kernel, and a weight, scalar or ``[...]``.
    """

    def __init__(
        self,
        waveform: Waveform,
        terms: Sequence[tuple[Tensor, Term]],
        region: Region,
        train_blocks: int | None,
    ) -> None:
        self.n, self._train_blocks = len(waveform.pre_chirp), train_blocks
        unit = train_blocks or WIDTH
        self._task_blocks = max(1, _TASK_SIZE // (self.n * unit)) * unit
        self.dtype = region.zeros(_SINGLE).dtype
        kernels = [kernel for _, term in terms if (kernel := term.kernel())]
        self._waveform, self._region, self._kernels = waveform, region, kernels
        self._runner = self._new_runner(_prepare)
        self._terms = [term for _, term in terms]
        weights = torch.broadcast_tensors(*(terms[k][0].cpu() for k in self._runner.order))
        self.weights = dense(torch.stack(weights, -1), _REAL)
        self.bounds = dense(region.bounds(_SINGLE), _REAL)
        self._steered: dict[Controls, _Steered] = {}
        shared = self.bounds.ndim == self.weights.ndim == 1
        self._shared_tables = _tables(self.bounds, self.weights) if shared else None

    def solve(self, x: Tensor, theta0: Tensor | None, rules: Rules) -> Solution:
        """Run the solver, and return its status beside theta."""
        status = torch.empty((3, *x.shape[:-1]), dtype=_REAL, device="cpu")
        job = _solver_job(rules)
        own = job.own._replace(status=status.data_ptr(), blocks=status[0].numel())
        theta = self.run((job._replace(own=own), (status,)), x, theta0)
        # A train has its status in the place of its first block.
        value, iterations, converged = (status[..., 0] if self._train_blocks else status).unbind()
        return Solution(theta, value, iterations.long(), converged.bool())

    def solver_job(self, rules: Rules) -> HeldJob:
        """Return the solver's, without a status."""
        return _solver_job(rules), ()

    def predictor_job(
        self,
        weights: tuple[Tensor, Tensor],
        controls: Controls,
        settings: Callable[[], list[float]],
    ) -> HeldJob:
        """Return the unrolled predictor's. ``settings`` gives the features of the problem's."""
        hidden, output = dense(weights[0], _REAL), dense(weights[1], _REAL)
        if (steered := self._steered.get(controls)) is None:
            steered = self._steered.setdefault(controls, self._steer(controls, settings()))
        job = _predictor_job(
            hidden.data_ptr(),
            hidden.shape,
            output.data_ptr(),
            output.shape,
            steered.constants.data_ptr(),
            controls.terms,
            steered.moves,
        )
        return job, (hidden, output)

    def differentiate(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective ``[...]`` of any rotations, and its gradient ``[..., n]``."""
        values = torch.empty(x.shape[:-1], dtype=_REAL, device="cpu")
        job = KernelJob(gradient.differentiate, values.data_ptr(), (int,))
        free = values.new_full((self.n,), torch.inf)
        return values, self.run((job, (values,)), x, theta, bounds=free)

    def can_undo(self, controls: Controls) -> bool:
        """Tell whether a predictor's backward pass has a kernel: each term's move needs one."""
        moves = all(controls.move_place(term) for term in self._terms)
        return moves and not self._train_blocks and all(kernel.backward for kernel in self._kernels)

    def undo(self, held: HeldJob, x: Tensor, d_theta: Tensor, limited: bool) -> list[Tensor]:
        """Return the gradients for the symbols and the two weights, from that for theta."""
        job, weights = held
        sizes = [tensor.numel() for tensor in weights]
        d_theta = dense(d_theta, self.dtype)
        tasks = math.ceil(x.numel() // self.n / self._task_blocks)
        d_weights = torch.zeros(tasks, sum(sizes), dtype=_REAL, device="cpu")
        request = derivative.Request(
            network=job.own,
            region=importlib.import_module(self._region.backward_kernel).undo(),
            limited=int(limited),
            d_theta=d_theta.data_ptr(),
            d_weights=d_weights.data_ptr(),
            task_blocks=self._task_blocks,
        )
        tape = (derivative.tape_rows, job.own.steps, job.own.width, sum(sizes))
        job = job._replace(kernel=derivative.differentiate, own=request, tape=tape)
        d_symbols = self.run((job, weights), x, None, True)
        parts = zip(d_weights.sum(0).split(sizes), weights, strict=True)
        return [d_symbols, *(part.view_as(tensor) for part, tensor in parts)]

    def frozen(self, held: HeldJob) -> Frozen:
        """Return a designer's job as a function of arrays. No setting may be per block."""
        assert self._shared_tables is not None
        return freeze(self._runner, held[0], self._shared_tables, self.n, (self, held))

    def run(
        self,
        held: HeldJob,
        x: Tensor,
        theta0: Tensor | None,
        modulate: bool = False,
        bounds: Tensor | None = None,
    ) -> Tensor:
        """Return a job's theta for all blocks, or with ``modulate`` the blocks that it gives."""
        job = held[0]
        runner = self._backward_runner if job.tape else self._runner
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
        if size <= _SERIAL_SIZE or torch.get_num_threads() == 1:
            finite = runner.run(job, count, (blocks,))
        else:
            step = self._task_blocks
            tasks = [
                blocks._replace(first=k, stop=min(k + step, count)) for k in range(0, count, step)
            ]
            finite = all(in_threads(functools.partial(runner.run, job, count), tasks))
        if not finite:
            check.finite("symbols", x)
        return result

    @functools.cached_property
    def _backward_runner(self) -> Runner:
        return self._new_runner(_prepare_backward)

    def _new_runner(self, prepare: Callable[[TermKernel, Shape], Needs]) -> Runner:
        terms = [(functools.partial(prepare, kernel), kernel.warning) for kernel in self._kernels]
        region = importlib.import_module(self._region.kernel)
        return Runner(self._waveform, region, terms, self._train_blocks)

    def _steer(self, controls: Controls, settings: list[float]) -> _Steered:
        names = [term.name for term in self._terms]
        gains, features, places, late = [], [], [], []
        for index, k in enumerate(self._runner.order):
            term = self._terms[k]
            gain, move = controls.gain_place(term), controls.move_place(term)
            gains.append(-1 if gain is None else gain)
            # Of the terms with one name, the first is the one that the network reads.
            is_read = term.name in controls.terms and names.index(term.name) == k
            features.append(controls.terms.index(term.name) if is_read else -1)
            if move is not None:
                places.append((index, move))
                if term.looks_ahead:
                    late.append(index)
        constants = torch.tensor([*settings, *gains, *features], dtype=_REAL, device="cpu")
        return _Steered(constants, Moves(controls.size, tuple(places), tuple(late)))


# These two are cached, since a lone block would feel the time that it takes to fill a struct.
@functools.lru_cache(64)
def _solver_job(rules: Rules) -> KernelJob:
    settings = solver.Settings(**rules._asdict(), status=0, blocks=0)
    return KernelJob(solver.solve, settings, (solver.spare_rows, rules.memory))


@functools.lru_cache(64)
def _predictor_job(
    hidden: int,
    hidden_shape: torch.Size,
    output: int,
    output_shape: torch.Size,
    constants: int,
    terms: tuple[str, ...],
    moves: Moves,
) -> KernelJob:
    """Return the job for weights at these addresses."""
    steered = len(terms)
    width, features = hidden_shape
    steps, controls, inputs = output_shape
    if features != 7 + 2 * steered or controls != moves.controls or inputs != width + 1:
        raise ValueError(f"the predictor's weights do not fit its terms, {terms}")
    network = Network(
        hidden=hidden,
        output=output,
        steps=steps,
        width=width,
        steered=steered,
        controls=controls,
        constants=constants,
    )
    return KernelJob(predictor.predict, network, (predictor.spare_rows, width, steered), moves)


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


def _prepare_backward(kernel: TermKernel, shape: Shape) -> Needs:
    return importlib.import_module(str(kernel.backward)).prepare(_prepare(kernel, shape))
