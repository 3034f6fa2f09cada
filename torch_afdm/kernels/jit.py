"""How the kernels are compiled and cached."""

import hashlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.errors import NumbaError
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
        self._function = function
        self.kernel: Any = None
        self.launch = self._first_launch

    def _first_launch(self, *arguments: Any) -> bool:
        def build(**cache: bool) -> Any:
            kernel = _njit(self._function, nogil=True, **cache, **_OPTIONS)
            kernel.compile(tuple(map(numba.typeof, arguments)))
            return kernel

        with _COMPILING:
            self.kernel = self.kernel or _cached(build, self._function)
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
    """Compile a function, or load it from the cache. No state of the cache may stop a run."""
    function.__qualname__ += f"_{_DIGEST}"
    log = logging.getLogger(__name__)
    try:
        try:
            return build(cache=True)
        except (OSError, NumbaError):
            raise
        except Exception as error:  # Reading damaged bytes can raise anything.
            FunctionCache(function).flush()
            log.warning("Numba's cache is damaged (%r), so the kernel is compiled anew", error)
            return build(cache=True)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return build()
    except OSError as error:
        log.warning(
            "Numba's cache cannot be used (%s), so each run compiles anew; NUMBA_CACHE_DIR can "
            "name another folder",
            error.strerror or error,
        )
        return build()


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
