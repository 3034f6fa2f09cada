"""What more time buys: the objective against the time per block, at several depths."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torch_afdm.design.backend import CompiledDesigner
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.record import timed
from torch_afdm.evaluation.report import Row

STEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
ITERATIONS = (5, 10, 20, 50, 100, 200, 500)
# Symbols in the one batch that all depths get. In torch, 500 iterations are slow.
_COMPILED_SYMBOLS, _TORCH_SYMBOLS = 2**17, 2**13


@torch.no_grad()
def trace(
    problem: Problem,
    families: dict[str, tuple[Callable[[int], nn.Module], Iterable[int]]],
    x: Tensor,
) -> list[Row]:
    """Return a row for each family of designers at each of its depths.

    Args:
        problem: What they minimise.
        families: By name: a function from a depth to a designer, and the depths.
        x: Blocks ``[blocks, n]``, of which the first are used.
    """
    designers: list[tuple[str, int, Any]] = [
        (name, depth, make(depth)) for name, (make, depths) in families.items() for depth in depths
    ]
    compiled = all(isinstance(d, CompiledDesigner) and not d.obstacle(x) for *_, d in designers)
    x = x[: max(1, (_COMPILED_SYMBOLS if compiled else _TORCH_SYMBOLS) // problem.n)]
    rows: list[Row] = [
        {"designer": name, "depth": depth, "blocks": len(x)} for name, depth, _ in designers
    ]
    # They take turns, so that a change in the machine's speed bends no curve.
    turns = [*zip(rows, designers, strict=True)] * (5 if compiled else 1)
    for row, (*_, designer) in tqdm(turns, "curves", leave=False, disable=None, delay=1):
        theta, seconds = timed(designer, x)
        if "objective" not in row:
            row["objective"] = float(problem(x, theta).mean())
        row["microseconds"] = min(1e6 * seconds, row.get("microseconds", math.inf))
    return rows
