"""No run costs another its files, and no edited file passes for a measurement."""

import io
import json
import math
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.blocks import qpsk
from tests.cli.folders import contents
from torch_afdm.cli.main import main
from torch_afdm.evaluation import load_results
from torch_afdm.storage import atomic

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"
PLAIN = "--designers conventional"
LINES = {
    "ber": f"ber {PLAIN} ofdm --snr-db 0 5 --max-blocks 9",
    "cfar": f"cfar {PLAIN} ofdm --snr-db 0 5 --max-blocks 9",
    "compare": f"compare {PLAIN} --blocks 9 --ber 5",
    "power": f"power {PLAIN} --blocks 128 --n 16",
}
TRAIN = "--data.coverage.n 16 --data.batch_symbols 64 --data.validation_batches 1 -o run"
TRAIN += " --trainer.max_steps 2"


@pytest.mark.parametrize("first", LINES)
def test_no_command_replaces_a_result_of_another_kind(first, cli):
    cli(f"{LINES[first]} -o paper")
    before = contents()
    others = [f"{line} -o paper.pdf" for kind, line in LINES.items() if kind != first]
    for line in (*others, "reproduce --quick -o ."):
        assert f"holds torch-afdm {first} results" in cli(line, 2).err
    assert "no ONNX model" in cli("export -o paper.json", 2).err
    with pytest.raises(FileExistsError, match="reproduce does not replace"):
        load_results(STORED / "paper-2.json").save("paper")
    assert contents() == before
    cli(f"{LINES[first]} -o paper")


def test_nor_the_tables_of_reproduce_or_a_users_own(cli):
    cli(f"{LINES['ber']} -o sweeps/ber")
    assert "sweeps/ber.json holds" in cli("reproduce --quick -o sweeps", 2).err
    Path("sweeps/ber.json").unlink()  # That is how a sweep is started anew.
    cli(f"{LINES['ber']} -o sweeps/ber")
    Path("sweeps/ber.json").unlink()
    shutil.copy(STORED / "paper-2.json", "sweeps/paper.json")
    assert "holds torch-afdm reproduce results" in cli(f"{LINES['ber']} -o sweeps/ber", 2).err
    np.savetxt("x.csv", qpsk(2, 64), delimiter=",")
    before = contents()
    assert "x.csv is no output of torch-afdm" in cli("compare --symbols x.csv -o x", 2).err
    assert contents() == before


def test_overwrite_leaves_no_file_of_the_earlier_run(cli):
    cli(f"train shaping {TRAIN} --model.learn [constellation,designer,demapper]")
    Path("run/notes.txt").write_text("mine")
    earlier = contents("run")
    cli(f"train single {TRAIN} --overwrite true --model.definition no.such.Class", 2)
    assert contents("run") == earlier
    cli(f"train shaping {TRAIN} --overwrite true --model.learn [demapper]")
    now = contents("run")
    assert {path.name for path in now if path.parent.name == "run"} == {
        *("receiver.safetensors", "resume.safetensors", "notes.txt")
    }
    unchanged = {path.name for path in earlier if now.get(path) == earlier[path]}
    assert unchanged <= {"notes.txt", "hparams.yaml"}  # Lightning leaves that one empty.


def test_but_keeps_those_that_the_new_run_reads(cli):
    cli(f"train shaping {TRAIN}")
    points = Path("run/constellation.csv").read_text()
    line = f"train single {TRAIN} --constellation run/constellation.csv"
    cli(f"{line} --overwrite true")
    assert Path("run/constellation.csv").read_text() == points
    assert not Path("run/constellation.png").exists()
    cli(line)


def edited(name, change):
    content = json.loads(Path(name).read_text())
    change(content.get("points") or content.get("designers") or content["ber"])
    Path(name).write_text(json.dumps(content))


EDITS = {
    "a rate of 7": lambda rows: rows[-1].update(rate=7),
    "another rate": lambda rows: rows[-1].update(rate=rows[-1]["high"]),
    "a NaN SNR": lambda rows: rows[-1].update(snr_db=math.nan),
    "an infinite SNR": lambda rows: rows[-1].update(snr_db=math.inf),
    "text for an SNR": lambda rows: rows[-1].update(snr_db="5"),
    "more events than trials": lambda rows: rows[-1].update(events=10**7),
    "no trials": lambda rows: rows[-1].update(events=0, trials=0, rate=0),
    "half an event": lambda rows: rows[-1].update(events=0.5),
    "an interval beside its rate": lambda rows: rows[-1].update(low=0.9, high=0.95),
    "a point twice": lambda rows: rows.append(rows[-1]),
    "another designer": lambda rows: rows[-1].update(designer="solver"),
}


@pytest.mark.parametrize("kind", ["ber", "cfar"])
def test_an_edited_sweep_neither_loads_nor_resumes(kind, cli):
    cli(line := f"{LINES[kind]} -o run")
    whole = Path("run.json").read_text()
    for name, change in EDITS.items():
        Path("run.json").write_text(whole)
        edited("run.json", change)
        before = contents()
        for command in ("show run.json", line):
            assert "run.json is damaged" in cli(command, 2).err, name
        assert contents() == before


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("release-3/compare.json", {"ber": 7}),
        ("release-3/compare.json", {"pd_low": 1.0}),
        ("release-3/compare.json", {"objective": math.nan}),
        ("release-3/compare.json", {"papr_db": -1}),
        ("release-3/power.json", {"evm": -0.1}),
        ("paper-2.json", {"rate": 7}),
    ],
)
@pytest.mark.filterwarnings("ignore:.* before a correction")
def test_nor_does_any_other_edited_result(name, change, tmp_path):
    path = shutil.copy(STORED / name, tmp_path)
    edited(path, lambda rows: rows[0].update(change))
    with pytest.raises(ValueError, match="is damaged"):
        load_results(path)


@pytest.mark.parametrize("kind", ["ber", "cfar"])
@pytest.mark.parametrize("place", [0, -1])
def test_a_deleted_point_is_measured_again(kind, place, cli):
    cli(line := f"{LINES[kind]} -o run")
    whole = load_results("run").points
    edited("run.json", lambda rows: rows.pop(place))
    assert "lacks some of its points" in cli("show run.json").err
    snrs = len({point.snr_db for point in whole})
    assert f"reused {snrs - 1} of {snrs}" in cli(line).err
    assert load_results("run").points == whole


def test_a_name_that_standard_output_cannot_encode_is_escaped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main([*LINES["compare"].split(), "-o", "Łódź"]) == 0
    out.seek(0)
    assert "Wrote \\u0141ód\\u017a.json" in out.read()
    assert (out.errors, Path("Łódź.csv").exists()) == ("strict", True)


def test_a_runs_config_can_be_saved_in_any_locale(cli):
    cli(f"train single {TRAIN} -o Łódź")
    assert "\\u0141" in Path("Łódź/logs/config.yaml").read_bytes().decode("ascii")


@pytest.mark.skipif(os.name == "nt", reason="it reads the folder's POSIX mode")
def test_files_are_made_in_a_folder_with_the_usual_permissions(tmp_path):
    """On Windows, Python takes the mode 0o700 for an owner-only ACL, which the files inherit."""
    usual = os.umask(0o022)
    try:
        with atomic.replacing(tmp_path / "result") as scratch:
            scratch.touch()
            assert scratch.parent.stat().st_mode & 0o777 == 0o755
    finally:
        os.umask(usual)
