"""How the kernels are compiled and cached."""

import hashlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.types import unliteral

# Their stubs lack some options.
_njit: Any = numba.njit
_cfunc: Any = numba.cfunc

# The kernels allocate nothing, so they need no reference counts, and cannot raise.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Numba notices changes only in the file of a cached function, not in what that calls.
_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]
_COMPILING = threading.Lock()


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return _for_any_constant(_njit(function, no_cpython_wrapper=True, **_OPTIONS))


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that is always merged into its callers."""
    return _for_any_constant(_njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS))


def expanded(function: Callable[..., Any]) -> Any:
    """Paste a function into its caller. Compiled apart, it would optimise its callees again."""
    return _njit(function, inline="always", **_OPTIONS)


def _for_any_constant(dispatcher: Any) -> Any:
    """Keep Numba from compiling a function again for each constant that it is called with."""
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: typed([*map(unliteral, kinds)], named)
    return dispatcher


class entry:
    """A kernel that Python calls as ``launch``, always with the same types. It frees the GIL."""

    def __init__(self, function: Callable[..., bool]) -> None:
        def build(**cache: bool) -> Any:
            return _njit(function, nogil=True, **cache, **_OPTIONS)

        self._build = build
        self.kernel = _cached(build, function)
        self.launch = self._first_launch

    def _first_launch(self, *arguments: Any) -> bool:
        try:
            result = self.kernel(*arguments)
        except OSError as error:  # It comes from the cache, before the kernel has run.
            _tell_of(error)
            if not self.kernel.overloads:
                self.kernel = self._build()
            result = self.kernel(*arguments)
        # From now on skip the dispatch on types, which a lone block would feel.
        [self.launch] = (compiled.entry_point for compiled in self.kernel.overloads.values())
        return result


def linked(function: Callable[[int, int, int], None]) -> Any:
    """Return a function that compiles a kernel on its own, once, and gives its address.

    Others reach it by ``structs.call``, so it is compiled only for the problems that use it.
    """
    options = {name: value for name, value in _OPTIONS.items() if name != "no_cfunc_wrapper"}

    def build(**cache: bool) -> Any:
        return _cfunc("void(int64, int64, int64)", **cache, **options)(function)

    def address() -> int:
        with _COMPILING:
            if not hasattr(address, "kernel"):
                address.kernel = _cached(build, function)  # type: ignore[attr-defined]
        return address.kernel.address  # type: ignore[attr-defined]

    return address


def _cached(build: Callable[..., Any], function: Callable[..., Any]) -> Any:
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return build(cache=True)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return build()
    except OSError as error:
        _tell_of(error)
        return build()


def _tell_of(error: OSError) -> None:
    logging.getLogger(__name__).warning(
        "Numba's cache cannot be used (%s), so each run compiles anew; NUMBA_CACHE_DIR can name "
        "another folder",
        error.strerror or error,
    )


class _Announcer(event.Listener):
    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST):
            logging.getLogger(__name__).info(
                "compiling the %s kernel for this processor; later runs load it from the cache",
                compilation.data["dispatcher"].py_func.__module__.rpartition(".")[2],
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
