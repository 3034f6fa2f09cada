"""Transmitters that design a train as one, and so take only whole trains."""

import math

from torch import Tensor

from torch_afdm.arguments.errors import SettingError
from torch_afdm.parts.roles import declared, modules_of


def train_blocks_of(*parts: object) -> int | None:
    """Return the fewest blocks that make whole trains for the parts' problems; None for none."""
    modules = modules_of(*parts)
    lengths = [v for module in modules for v in declared(module, "problem.engine.train_blocks")]
    return math.lcm(*lengths) if lengths else None


def as_trains(x: Tensor, blocks: int | None) -> Tensor:
    """Return consecutive blocks ``[..., count, n]`` as trains ``[..., blocks, n]``; None as is."""
    if blocks is None or x.shape[-2:-1] == (blocks,):
        return x
    if x.ndim < 2 or x.shape[-2] % blocks:
        raise SettingError(
            f"the symbols have shape {list(x.shape)}, but with `train_blocks` of {blocks} their "
            "last axis but one must hold whole trains"
        )
    return x.unflatten(-2, (x.shape[-2] // blocks, blocks))


def whole_trains(count: int, blocks: int | None) -> int:
    """Return a count of blocks, rounded up to whole trains of so many."""
    return count + -count % (blocks or 1)


def check_whole_trains(count: int, blocks: int | None) -> None:
    """Require that a user's blocks make whole trains of so many."""
    if blocks and count % blocks:
        raise SettingError(
            f"there are {count:,} blocks, which make no whole trains: `train_blocks` is {blocks}"
        )
