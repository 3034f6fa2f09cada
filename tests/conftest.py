import gc
import os
import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import pytest
import torch
from hypothesis import settings

from torch_afdm.cli.main import main

# The compilers and the exporter make millions of objects, which the collector would keep visiting.
gc.set_threshold(200_000, 20, 100)
# Stored identities hash values to the last bit, which MKL's square root for AVX-512 rounds apart.
os.environ.setdefault("MKL_ENABLE_INSTRUCTIONS", "AVX2")
matplotlib.use("agg")
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _same_draws():
    """A test that draws without a generator gets the same numbers, whichever tests ran before."""
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Set the number of threads for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys, threads):
    """Run a command in this process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0, traceback=False):
        capsys.readouterr()
        code = main(line.split() if isinstance(line, str) else line)
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            assert err.splitlines()[-1].startswith("torch-afdm: error: ")
            rows = err.splitlines()
            assert all(row.startswith(("torch-afdm: ", "compiling")) for row in rows) != traceback
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def spawn(tmp_path):
    """Start Python in an empty folder, with any process group kept on loopback."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    started = []

    def start(*arguments, **variables):
        env = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": loopback} | variables
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(
            subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, env=env, **pipes)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()


@pytest.fixture
def python(spawn):
    """Run Python to a successful end, and return what it printed."""

    def run(*arguments, **variables):
        process = spawn(*arguments, **variables)
        out, err = process.communicate(timeout=600)
        assert process.returncode == 0, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture(scope="session")
def sionna():
    """Sionna's physical layer. Importing it reseeds torch."""
    with torch.random.fork_rng():
        return pytest.importorskip("sionna.phy")
