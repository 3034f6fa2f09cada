"""The processes that share a sweep or a study."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar, cast

import torch.distributed as dist

Value = TypeVar("Value")
_IS_APART = ContextVar("apart", default=False)


class ProcessGroup:
    """That of ``torch.distributed``, or this process alone. None joins it with a notice."""

    def __init__(self, distributed: bool | None) -> None:
        wanted = distributed is not False and not _IS_APART.get()
        joined = wanted and dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)
        if distributed is None and self.size > 1:
            logging.getLogger(__name__).warning(
                "this run is shared, and waits until all %d processes make the same call; "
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

    def outcomes(self, work: Callable[[], Value]) -> list[Value | Exception]:
        """Have each process do its work. All get each result or error, so that none waits."""
        try:
            own: Value | Exception = work()
        except (OSError, ValueError, TypeError) as error:
            own = error
        return self.gather(own)

    def from_leader(self, work: Callable[[], Value]) -> Value:
        """Have the leader do some work. All get its result, or its error."""
        result = self.outcomes(lambda: work() if self.leads else None)[0]
        if isinstance(result, Exception):
            raise result
        return cast(Value, result)


@contextlib.contextmanager
def apart() -> Iterator[None]:
    """Keep each sweep within the block in this process, since the others have other work."""
    token = _IS_APART.set(True)
    try:
        yield
    finally:
        _IS_APART.reset(token)
