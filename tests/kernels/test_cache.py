"""No state of Numba's cache stops a run."""

import errno
import os

import pytest
from numba.core.caching import Cache

from torch_afdm.kernels import jit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("step", ["load_overload", "save_overload"])
def test_a_cache_that_fails_costs_only_the_compilation(step, monkeypatch, caplog):
    def fail(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def is_even(number):
        return number % 2 == 0

    def idle(first, second, third):
        pass

    monkeypatch.setattr(Cache, "load_overload", lambda *_: None)
    monkeypatch.setattr(Cache, step, fail)
    kernel = jit.entry(is_even)
    assert [kernel.launch(4), kernel.launch(5)] == [True, False]
    assert jit.linked(idle)()
    assert caplog.text.count("Numba's cache cannot be used (No space left") == 2


KERNELS = """
from torch_afdm.kernels import jit
@jit.entry
def is_even(number):
    return number % 2 == 0
@jit.linked
def idle(first, second, third):
    pass
print(is_even.launch(4), is_even.launch(5), idle() > 0)
"""


@pytest.mark.parametrize("ending", [".nbi", ".nbc"])
def test_a_damaged_cache_is_written_anew(ending, python, tmp_path):
    (tmp_path / "own.py").write_text(KERNELS)

    def run():
        done = python("own.py", NUMBA_CACHE_DIR="cache", NUMBA_DEBUG_CACHE="1")
        assert done.out.endswith("True False True\n")
        return done.err.count("cache is damaged"), done.out.count("data loaded")

    assert run() == (0, 0)
    for damage in (lambda old: b"", lambda old: old[: len(old) // 2], lambda old: old[::-1]):
        for path in (tmp_path / "cache").rglob(f"*{ending}"):
            path.write_bytes(damage(path.read_bytes()))
        assert run() == (2, 0)
    assert run() == (0, 2)
