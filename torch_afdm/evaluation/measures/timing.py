"""The time per block, and the objective against it at several depths."""

import time
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_afdm.design.backend import CompiledDesigner
from torch_afdm.design.problem import Problem, problem_of
from torch_afdm.sending.trains import as_trains, whole_trains
from ..results.scores import Cost

STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
ITERATIONS = (5, 10, 20, 50, 100, 200, 500)
# Symbols in the one batch that all depths get. In torch, 500 iterations are slow.
_COMPILED_SYMBOLS, _TORCH_SYMBOLS = 2**17, 2**13
AtDepth = tuple[str, int, nn.Module]  # a name, steps or iterations, and the designer
Output = TypeVar("Output")


def timed(work: Callable[[Tensor], Output], x: Tensor) -> tuple[Output, float]:
    """Return the output for blocks ``[..., blocks, n]``, and the seconds that each block took."""
    begun = time.perf_counter()
    output = work(x)
    x[:1, :1].cpu()  # The copy waits for a GPU.
    return output, (time.perf_counter() - begun) / x.shape[:-1].numel()


@torch.no_grad()
def trace(problem: Problem, designers: list[AtDepth], x: Tensor) -> list[Cost]:
    """Return the designers' costs, on the first of the blocks x."""
    compiled = all(isinstance(d, CompiledDesigner) and not d.obstacle(x) for *_, d in designers)
    # A zone of many shifts gets as many fewer blocks.
    per_block = problem.n * (1 + len(problem.dopplers or ()) // 8)
    count = max(1, (_COMPILED_SYMBOLS if compiled else _TORCH_SYMBOLS) // per_block)
    length = problem.engine.train_blocks
    x = as_trains(x[: whole_trains(count, length)], length)
    costs: dict[nn.Module, Cost] = {}
    # They take turns, so that a change in the machine's speed bends no curve.
    turns = designers * (5 if compiled else 1)
    for name, depth, designer in tqdm(turns, "curves", leave=False, disable=None, delay=1):
        theta, seconds = timed(designer, x)
        own = problem_of(designer) or problem  # It may have the other kind of perturbation.
        if length:
            own = own.replace(train_blocks=length, prefix=problem.prefix)
        blocks = x.shape[:-1].numel()
        cost = costs.get(designer) or Cost(name, depth, blocks, float(own(x, theta).mean()))
        costs[designer] = cost._replace(microseconds=min(1e6 * seconds, cost.microseconds))
    return list(costs.values())
