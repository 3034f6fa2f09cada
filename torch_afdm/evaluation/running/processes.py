"""The processes that share a sweep or a study."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar, cast

import torch.distributed as dist

from torch_afdm.arguments.tracebacks import note_origin
from torch_afdm.parts.fingerprints import Fingerprint, check_shared

Value = TypeVar("Value")
_IS_APART = ContextVar("apart", default=False)


class ProcessGroup:
    """That of ``torch.distributed`` if it is asked for and exists, or this process alone."""

    def __init__(self, distributed: bool) -> None:
        wanted = distributed and not _IS_APART.get()
        joined = wanted and dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)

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

    def require_same(self, own: Fingerprint, **more: object) -> None:
        """Refuse, in each process, work whose fingerprint or further settings are not the same."""
        check_shared(self.gather(own._replace(settings={**own.settings, **more})))

    def outcomes(self, work: Callable[[], Value]) -> list[Value | Exception]:
        """Have each process do its work. All get each result or error, so that none waits."""
        try:
            own: Value | Exception = work()
        except (OSError, ValueError, TypeError) as error:
            own = note_origin(error) if self.size > 1 else error
        return self.gather(own)

    def from_leader(self, work: Callable[[], Value]) -> Value:
        """Have the leader do some work. All get its result, or its error."""
        return cast(Value, raised(self.outcomes(lambda: work() if self.leads else None))[0])


def raised(outcomes: list[Value | Exception]) -> list[Value]:
    """Return the processes' results, or raise the first of their errors."""
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return cast(list[Value], outcomes)


@contextlib.contextmanager
def apart() -> Iterator[None]:
    """Keep each sweep within the block in this process, since the others have other work."""
    token = _IS_APART.set(True)
    try:
        yield
    finally:
        _IS_APART.reset(token)
