"""No result is lost to a second run, a signal or a full disk."""

import contextlib
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from tests.blocks import qpsk
from tests.cli.folders import contents
from torch_afdm.storage.atomic import write_together

pytestmark = pytest.mark.slow

LONG = "ber --designers conventional --snr-db 0 90 --max-blocks 100000000 -o run"


def wait_for(process, pattern):
    while process.poll() is None and not list(Path().glob(pattern)):
        time.sleep(0.005)


@contextlib.contextmanager
def disk_of(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_second_run_is_refused_until_the_first_is_killed(cli, spawn):
    first = spawn("-m", "torch_afdm", *LONG.split())
    wait_for(first, "run.json")
    short = LONG.replace("0 90", "0 1")
    assert "another run is writing run.json" in cli(short, 2).err
    first.kill()
    first.communicate()
    assert "reused 1 of 2" in cli(short).err
    assert not list(Path().glob("*.lock"))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_while_torch_loads(stop, spawn):
    code = (
        "import os, sys; from torch_afdm.cli.main import main; assert 'torch' not in sys.modules\n"
        "def hook(event, arguments):\n"
        f"    if event == 'import' and arguments[0] == 'torch.nn': os.kill(os.getpid(), {stop:d})\n"
        "sys.addaudithook(hook); sys.exit(main())"
    )
    victim = spawn("-c", code, "compare")
    [said] = victim.communicate()[1].splitlines()
    assert (victim.returncode, stop.name in said, "again" in said) == (128 + stop, True, True)


@pytest.mark.parametrize(
    ("line", "begun", "stop", "left"),
    [
        (LONG, "run.json", signal.SIGTERM, {"run.json", "run.csv", "run.png"}),
        (
            "design x.npy -o y.npz --max-iter 99999 --backend torch",
            ".*/theta.npy",
            signal.SIGINT,
            set(),
        ),
    ],
)
def test_a_signal_during_the_work_leaves_whole_files_alone(line, begun, stop, left, cli, spawn):
    np.save("x.npy", qpsk(5000, 64))
    victim = spawn("-m", "torch_afdm", *line.split())
    wait_for(victim, begun)
    victim.send_signal(stop)
    [said] = victim.communicate(timeout=60)[1].splitlines()
    assert (victim.returncode, "run the same command again" in said) == (128 + stop, True)
    assert {path.name for path in Path().iterdir()} == {"x.npy", *left}


@pytest.mark.parametrize(
    ("line", "change", "name"),
    [
        ("compare --designers conventional --blocks 20 -o c", "--seed 1", "c.png"),
        ("ber --designers conventional --max-blocks 5 -o b --snr-db 0", "5", "b.png"),
        ("design x.npy -o y.npz", "--max-iter 1", "y.npz"),
        ("design x.npy -o y.mat", "--max-iter 1", "y.mat"),
        ("design x.npy -o y.sigmf-meta", "--max-iter 1", "y.sigmf-data"),
    ],
)
def test_a_full_disk_is_named_and_changes_nothing(cli, line, change, name):
    np.save("x.npy", qpsk(100, 64))
    cli(line)
    before = contents()
    with disk_of(8000):
        said = cli(f"{line} {change}", 2).err
    assert name in said
    assert "File too large" in said
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "compare --blocks 100000000",
        "ber --snr-db 90 --max-blocks 100000000",
        "cfar --max-blocks 100000000",
        "design missing.npy",
        "train single --trainer.max_steps 100000000",
        "reproduce",
        "export",
    ],
)
def test_an_unwritable_place_is_found_first(cli, line):
    Path("file").touch()
    said = cli(f"{line} -o file/out.npz", 2).err
    assert "cannot write file/out.npz" in said
    assert "Not a directory" in said


def test_a_rename_that_fails_undoes_the_others(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ac":
        Path(name).write_text("old")
    before, replace = contents(), Path.replace

    def refuse(path, target):
        if target.name == "c":
            raise PermissionError(13, "it is open in another program", str(path))
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(PermissionError, match="cannot write a, b, c: it is open"):
        write_together({Path(name): lambda path: path.write_text("new") for name in "abc"})
    assert contents() == before
