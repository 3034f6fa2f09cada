"""The processes that share a sweep."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

Value = TypeVar("Value")


class Team:
    """The default process group, or this process alone.

    Args:
        distributed: Whether to join the group, if there is one. None joins it with a notice.
    """

    def __init__(self, distributed: bool | None) -> None:
        joined = distributed is not False and dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)
        if distributed is None and self.size > 1:
            logging.getLogger(__name__).warning(
                "this sweep is shared, and waits until all %d processes make the same call; "
                "pass distributed=False to run it in this one alone",
                self.size,
            )

    @property
    def leads(self) -> bool:
        """Whether this process is the one that prints and writes."""
        return self.rank == 0

    def gather(self, own: Value) -> list[Value]:
        """Return each process's value, in the order of their ranks."""
        values = [own] * self.size
        if self.size > 1:
            dist.all_gather_object(values, own)
        return values

    def from_leader(self, work: Callable[[], Value]) -> Value:
        """Have the leader do some work. All get its result, or its error, so that none waits."""
        if self.size == 1:
            return work()
        box: list[Any] = [None, None]
        if self.leads:
            try:
                box[0] = work()
            except (OSError, ValueError, TypeError) as error:
                box[1] = error
        dist.broadcast_object_list(box)
        if box[1] is not None:
            raise box[1]
        return box[0]
