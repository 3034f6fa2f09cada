"""Ctrl-C and SIGTERM. This file loads no library, so that it can act before they are loaded."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

STOPS = (signal.SIGINT, signal.SIGTERM)
_cleanups: list[Callable[[], object]] = []


@contextlib.contextmanager
def handled(
    handler: Callable[[int, FrameType | None], None], stops: tuple[int, ...] = STOPS
) -> Iterator[None]:
    """Give the signals to a handler for the time being. Only the main thread ever gets any."""
    main = threading.current_thread() is threading.main_thread()
    earlier = {stop: signal.signal(stop, handler) for stop in stops if main}
    try:
        yield
    finally:
        for stop, action in earlier.items():
            signal.signal(stop, signal.SIG_DFL if action is None else action)


@contextlib.contextmanager
def held() -> Iterator[list[int]]:
    """Keep the signals waiting until the block ends. Yield the list that they arrive in."""
    waiting: list[int] = []
    try:
        with handled(lambda stop, _: waiting.append(stop)):
            yield waiting
    finally:
        if waiting:
            signal.raise_signal(waiting[0])


@contextlib.contextmanager
def if_stopped(cleanup: Callable[[], object]) -> Iterator[None]:
    """Have :func:`clean_up` call ``cleanup``, if a signal ends the process within the block."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


@contextlib.contextmanager
def cleaned_by(cleanup: Callable[[], object]) -> Iterator[None]:
    """Call ``cleanup`` when the block ends, or when :func:`clean_up` comes first."""
    with if_stopped(cleanup):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                cleanup()


def clean_up() -> None:
    """Do what all open blocks would, for a process that ends without leaving them."""
    for cleanup in reversed(_cleanups):
        with contextlib.suppress(OSError):
            cleanup()
