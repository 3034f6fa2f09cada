"""A user's own files: each is the one that was named, and its errors show where they arose."""

import json
import sys
from pathlib import Path

import pytest

from torch_afdm.arguments.importing import import_named
from torch_afdm.evaluation import load_results

NET = """
import torch
{head}
class Net(torch.nn.Module):
    def forward(self, x):
        return {angle} * x.real.sign()
"""
COMPARE = "compare --blocks 50 --n 16 --json --designers"


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def objectives(cli, names):
    return [row["objective"] for row in json.loads(cli(f"{COMPARE} {names}").out)["designers"]]


@pytest.mark.parametrize(
    ("module", "name", "class_path"),
    [
        ("mine.py", "mine.py:Net", None),
        ("random.py", "random.py:Net", None),
        ("mine.py", "net.yaml", "mine.Net"),
        ("mine.py", "net.yaml", "mine.py:Net"),
        ("nets/mine.py", "net.yaml", "nets.mine.Net"),
    ],
)
@pytest.mark.parametrize("by_helper", [False, True])
def test_files_of_one_name_are_two_designers(module, name, class_path, by_helper, cli):
    for folder, angle in (("a", 0.0), ("b", 0.3)):
        write(f"{folder}/helper.py", f"ANGLE = {angle}")
        head = "from helper import ANGLE" if by_helper else f"ANGLE = {angle}"
        write(f"{folder}/{module}", NET.format(head=head, angle="ANGLE"))
        write(f"{folder}/net.yaml", f"class_path: {class_path}")
    write("alone.py", NET.format(head="", angle=0.3))
    still, turned, expected = objectives(cli, f"a/{name} b/{name} alone.py:Net")
    assert still == pytest.approx(1)
    assert turned == expected != pytest.approx(1, abs=1e-3)
    assert objectives(cli, f"b/{name} a/{name}") == [turned, still]
    assert all(load_results(path) for path in Path("results").glob("*.json"))  # without a warning
    assert hasattr(sys.modules["random"], "shuffle")


def test_receivers_of_one_name_are_two_receivers(cli):
    for folder, sign in (("a", 1), ("b", -1)):
        text = "import torch_afdm as ta\nclass Own(ta.MMSEReceiver):\n"
        write(f"{folder}/rx.py", f"{text}  def forward(s, *a): return {sign} * super().forward(*a)")
    line = "ber --designers conventional --channel awgn --snr-db 30 --max-blocks 4 --json"
    points = json.loads(cli(f"{line} --receivers a/rx.py:Own b/rx.py:Own").out)["points"]
    assert [point["rate"] for point in points] == [0, 1]


def test_a_file_runs_once_and_a_missing_one_is_not_taken_from_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a/once.py", "class Net: pass")
    assert import_named("a/once.py:Net") is import_named("once.Net", Path("a"))
    with pytest.raises(ValueError, match=r"there is no file b/once\.py"):
        import_named("b/once.py:Net")


FAULTY = {
    "import": ("import no_such_package", 0.1, 3, "ModuleNotFoundError"),
    "module": ("torch.no_such_name", 0.1, 3, "AttributeError"),
    "value": ("", "float('wide')", 6, "ValueError"),
    "type": ("", "len(3)", 6, "TypeError"),
    "file": ("", "open('gains.txt')", 6, "FileNotFoundError"),
    "setting": ("import torch_afdm as ta", "ta.AFDM(-1)", 6, "SettingError"),
}


@pytest.mark.parametrize("fault", FAULTY)
@pytest.mark.parametrize(
    "line",
    [
        f"{COMPARE} faulty.py:Net",
        "ber --seed 0 1 --designers faulty.py:Net",
        pytest.param("train single --model.definition faulty.py:Net", marks=pytest.mark.slow),
    ],
)
def test_an_error_in_a_users_code_shows_its_place(line, fault, cli):
    head, angle, number, kind = FAULTY[fault]
    write("faulty.py", NET.format(head=head, angle=angle) + "    w = torch.zeros(1)")
    said = cli(line, 2, traceback=True).err
    first = said.partition("Traceback (most recent call last):\n")[2].splitlines()[0]
    assert f'faulty.py", line {number}' in first
    assert f"{kind}: " in said


def test_a_mistyped_name_needs_no_traceback(cli):
    write("fine.py", NET.format(head="", angle=0.1))
    assert "has no attribute 'Nett'" in cli(f"{COMPARE} fine.py:Nett", 2).err
