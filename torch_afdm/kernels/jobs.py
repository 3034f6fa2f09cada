"""Running a kernel on one problem's blocks, each thread in a work space of its own."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

from torch_afdm.arguments.warning import warn
from .batch import Blocks
from .jit import entry
from .lanes import WIDTH
from .layout import Moves, Needs, Shape, Space, Waveform

# Fewer blocks than this are faster one by one, each spread over the lanes.
_FEW = 4
# A work space up to this size is kept for the next call.
_KEPT_BYTES = 2**26


class KernelJob(NamedTuple):
    """A kernel, with all that it needs beside the blocks."""

    kernel: entry
    own: Any  # its last argument
    spare: tuple  # a function of theta's rows that counts the spare ones, and its other arguments
    moves: Moves = Moves()
    # As ``spare``, for a backward pass: a function of a block's rows, oversampling and terms.
    tape: tuple = ()


class Runner:
    """The work spaces of one problem.

    Args:
        waveform: The modulator and its pulse.
        region: The module of its kernel.
        terms: Each one's ``prepare`` for a shape, and the warning that its alert stands for.
        train_blocks: The blocks in a train, if the problem's unit is one.
    """

    def __init__(
        self,
        waveform: Waveform,
        region: ModuleType,
        terms: Sequence[tuple[Callable[[Shape], Needs], str | None]],
        train_blocks: int | None,
    ) -> None:
        n = len(waveform.pre_chirp)
        self._waveform, self._region, self._train_blocks = waveform, region, train_blocks
        can_spread = n % WIDTH == 0 and not train_blocks and waveform.matrix is None
        self._shapes = Shape.of(n, False), Shape.of(n, can_spread)
        needs = [[prepare(shape) for prepare, _ in terms] for shape in self._shapes]
        # The kernels have the terms in this order. The first to write must reach all the samples.
        self.order = sorted(range(len(terms)), key=lambda k: -needs[0][k].oversampling)
        self._needs = [[row[k] for k in self.order] for row in needs]
        self.warnings = [(i, text) for i, k in enumerate(self.order) if (text := terms[k][1])]
        self._idle: dict[tuple, list[Space]] = defaultdict(list)

    def run(self, job: KernelJob, count: int, tasks: Iterable[Blocks]) -> bool:
        """Do tasks of a batch of ``count`` blocks. Tell whether the symbols were all finite."""
        kernel, own, spare, moves, tape = job
        idle = self._idle[count < _FEW, spare, moves, tape]
        try:
            space = idle.pop()
        except IndexError:
            space = self.new_space(job, count)
        finite = True
        for task in tasks:
            finite &= kernel.launch(space.address, task, own)
        if self.warnings:
            self.warn_of(space)
        if space.size <= _KEPT_BYTES:
            idle.append(space)
        return finite

    def new_space(self, job: KernelJob, count: int) -> Space:
        """Return a work space for a job on ``count`` blocks."""
        lone = count < _FEW
        shape, (spare_rows, *sizes) = self._shapes[lone], job.spare
        rows = spare_rows(self._region.COMPONENTS * shape.rows, *sizes)
        needs, tape = self._needs[lone], 0
        if job.tape:
            tape_rows, *sizes = job.tape
            sets = self._waveform.sample_sets(needs[0].oversampling)
            tape = tape_rows(shape.rows, sets, len(needs), *sizes)
        return Space(
            shape, self._waveform, self._region, needs, rows, job.moves, tape, self._train_blocks
        )

    def warn_of(self, space: Space) -> None:
        """Show the warnings that the terms have asked for, and clear their alerts."""
        for index, warning in self.warnings:
            if space.alerts[index]:
                space.alerts[index] = 0
                warn(warning)
