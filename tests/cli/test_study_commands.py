"""A list or a range for a flag that takes one number makes a study."""

import csv
import json
import math
import re
import warnings
from pathlib import Path

import pytest

from tests.evaluation.test_harnesses import launcher
from torch_afdm.cli.flags.parsers import PARSERS
from torch_afdm.drawing.figures import PaperFigure
from torch_afdm.evaluation import load_results

QUICK = "--n 32 --backend torch --max-iter 2"
COMPARE = f"compare {QUICK} --blocks 20 --designers conventional solver"
BER = f"ber {QUICK} --max-blocks 2100 --snr-db 5 --designers solver --papr-weight 0.5"
OWN = """
import pathlib, torch
class Mine(torch.nn.Module):
    def forward(self, x):
        return float(pathlib.Path("slope").read_text()) * x.real
"""


def table(name):
    with Path(f"{name}.csv").open(encoding="utf-8-sig") as sheet:
        return [row | {"microseconds": ""} for row in csv.DictReader(sheet)]


@pytest.mark.parametrize("command", ["compare", "ber", "cfar", "power"])
def test_every_flag_that_takes_a_number_takes_a_list(command):
    parser = PARSERS[command]()
    flags = {flag.dest: flag for flag in parser._actions if flag.nargs is None}
    numeric = [k for k, v in flags.items() if re.search("int|float", str(vars(v).get("_typehint")))]
    assert {"seed", "n", "papr_weight", "theta_safe", "ibo_db"} < set(numeric)
    for name in numeric:
        words = [f"--{name.replace('_', '-')}", "3", "5", "--designers", "solver"]
        with warnings.catch_warnings(action="ignore"), PARSERS[command]().read(words) as options:
            assert options.varied == {name: [3, 5]}


@pytest.mark.parametrize(
    ("words", "varied"),
    [
        ("--ibo-db -3 0 --mu 5", {"ibo_db": [-3, 0]}),
        ("--ibo-db=-3:3:3", {"ibo_db": [-3, 0, 3]}),
        ("--max_offset 0.1 0.2:0.1:0.3 0.1", {"max_offset": [0.1, 0.2, 0.3]}),
        ("--seed [7] --n 32,64", {"seed": [7], "n": [32, 64]}),
        ("--seed 1 2 --seed 3", {}),
        ("--code-rate 1/2 0.75", {"code_rate": [0.5, 0.75]}),
        ("--theta-safe pi/8 safe/4", {"theta_safe": [math.pi / 8, "safe/4"]}),
        ("--c2 1e-13 2e-13", {"c2": [1e-13, 2e-13]}),
        ("--config c.yaml", {"mu": [5, 10], "ibo_db": [0, 1], "seed": [1, 2]}),
    ],
)
def test_lists_are_read_as_people_type_them(words, varied, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text("mu: [5, 10]\nibo_db: 0:1\nseed: 1 2\nn: 32")
    with PARSERS["ber"]().read(words.split()) as options:
        assert list(options.varied.items()) == list(varied.items())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "flag", "values", "column"),
    [
        (f"{COMPARE} --ber 20 --pd 0", "--max-offset", "0.1 0.3", "max_offset"),
        (f"{COMPARE} --seed 4", "--ber", "-10 60", "ber_snr_db"),
        (f"{COMPARE} --constellation 8psk", "--theta-safe", "safe/4 pi/16", "theta_safe"),
        (f"{BER} --ibo-db 3 --empty 3:6 --max-blocks 30", "--roll-off", "0 0.2", "roll_off"),
        (
            "cfar --snr-db 0 --max-blocks 9 --designers ofdm --n 63 --c1 0",
            "--guard",
            "1 3",
            "guard",
        ),
        ("power --n 16 --blocks 128 --designers clip A=ace", "--aclr-db", "25 30", "set_aclr_db"),
    ],
)
def test_each_value_gives_what_its_own_command_does(line, flag, values, column, cli, monkeypatch):
    monkeypatch.setattr("torch_afdm.link.sender._TRIAL_SYMBOLS", 512)
    cli(f"{line} {flag} {values} -o study.tex")
    expected = []
    for value in values.split():
        cli(f"{line} {flag} {value} -o {len(expected)}.tex")
        expected += table(len(expected))
    rows = table("study")
    assert len({row.pop(column) for row in rows}) == 2
    assert rows == expected
    if line.startswith("power"):  # The best level differs, but the curve is one.
        assert len({row["designer"] for row in rows}) == 3
        assert [row.split()[0] for row in cli("show study -y gain_db").out.splitlines()[-2:]] == [
            "clip",
            "A",
        ]
        assert re.search(r"A is ace:\d", str(load_results("0")))


@pytest.mark.slow
def test_it_resumes_without_measuring_again_and_refuses_other_flags(cli):
    cli(f"{COMPARE} --papr-weight 0 1 -o run.tex")
    times = [row["microseconds"] for row in load_results("run").rows()]
    said = cli(f"{COMPARE} --papr-weight 0:0.5:1 -o run.tex").err.splitlines()
    assert said == [
        "torch-afdm: reused 2 of 3 runs from run.json",
        "torch-afdm: study, run 1 of 1: papr_weight=0.5",
    ]
    assert [
        r["microseconds"] for r in load_results("run").rows() if r["papr_weight"] != 0.5
    ] == times
    assert "(seed)" in cli(f"{COMPARE} --papr-weight 0 1 --seed 1 -o run.tex", 2).err
    assert "holds torch-afdm study results" in cli(f"{COMPARE} -o run.tex", 2).err
    printed = json.loads(cli(f"{COMPARE} --papr-weight 1:1 --json").out)
    assert [run["values"] for run in printed["runs"]] == [{"papr_weight": 1}]
    [stored] = Path("results").glob("compare-study-*.json")
    cli(f"{COMPARE} --papr-weight 0:0")
    assert load_results(stored).values == {"papr_weight": [0, 1]}


@pytest.mark.slow
@pytest.mark.parametrize("line", [COMPARE, f"{BER} --max-blocks 20"])
def test_an_edited_designer_is_noticed(line, cli):
    line += " --designers sloping.py:Mine -o run.tex --seed"
    Path("sloping.py").write_text(OWN)
    Path("slope").write_text("0.1")
    cli(f"{line} 0 1")
    assert "reused 2 of 3" in cli(f"{line} 0:2").err
    Path("slope").write_text("0.25")
    assert "run.json holds a run with other" in cli(f"{line} 3 4", 2).err
    assert load_results("run").values == {"seed": [0, 1, 2]}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("compare --papr-weight 0:0.01:1 --mu 1:100", "101 of --papr-weight times 100 of --mu"),
        ("ber --seed 0:1e9", "--seed has too many points"),
        ("compare --papr-weight 0:0.5:1.5", "--papr-weight must be between 0 and 1, but is 1.5"),
        ("compare --designers predictor --steps 2 99", "--steps"),
        ("power --speed-kmh 5 -5", "--speed-kmh"),
        ("cfar --pfa 0.1 2", "--pfa"),
        ("ber --code-rate 1/2 3/2", "--code-rate"),
        ("ber --n 16:0.5:17", "--n must be an integer, but is '16:0.5:17'"),
        ("ber --mu 1 nan", "--mu must have finite numbers"),
        ("ber --mu 1 x", "--mu must be a number, but is 'x'"),
        ("ber --mu []", "--mu must be a number"),
        ("ber --mu 3:1", "--mu must be numbers, or a range"),
        ("design x.npy -o o.npz --mu 1:3", "--mu must be a number"),
    ],
)
def test_a_bad_study_is_refused_before_any_run(words, message, cli):
    said = cli(words, 2).err
    assert message in said
    assert ("run 1" in said, [*Path().iterdir()]) == (False, [])


def test_a_flag_is_idle_only_if_it_is_for_every_value():
    with PARSERS["ber"]().read(["--lags", "1:4", "--papr-weight", "1", "0.5"]):
        pass
    words = ["--lags", "1:4", "--seed", "1", "2"]
    with pytest.warns(UserWarning, match="--lags has no effect"), PARSERS["ber"]().read(words):
        pass


@pytest.mark.slow
def test_show_picks_the_axes(cli, monkeypatch):
    drawn = []
    monkeypatch.setattr(PaperFigure, "savefig", lambda f, path: (drawn.append(f), path.touch()))
    labels = ["--designers", "1e-3=conventional", "=1+1, $5=solver"]
    cli([*COMPARE.split(), *labels, "--papr-weight", "0:0.5:1", "-o", "run.tex"])
    assert [row["designer"] for row in table("run")][:2] == ["'1e-3", "'=1+1, $5"]
    assert "\n1e-3 & $" in Path("run.tex").read_text()
    cli("show run --measure papr_db --against sidelobes_db -o front.pdf")
    rows = load_results("run").rows()[1::2]
    line = drawn[0].axes[0].lines[1]
    assert line.get_xydata().tolist() == [[row["sidelobes_db"], row["papr_db"]] for row in rows]
    assert [text.get_text() for text in drawn[0].axes[0].texts] == ["0", "0.5", "1"]
    assert cli("show run -y objective").out.split()[-3:] == [f"{r['objective']:.3f}" for r in rows]
    assert "--measure must be" in cli("show run --measure ber", 2).err
    assert "study of ber or cfar" in cli("show run --target-rate 0.1", 2).err


@pytest.mark.slow
def test_torchrun_gives_the_same_studies(cli, python):
    lines = {"dealt": f"{COMPARE} --ber 5 --seed 0:2", "shared": f"{BER} --ibo-db 0 3"}
    # The script stands in for two commands, which would take twice as long to start.
    Path("both.py").write_text(f"""
import torch.distributed as dist
from torch_afdm.cli.main import main
dist.init_process_group("gloo")
leave = dist.destroy_process_group
dist.init_process_group = dist.destroy_process_group = lambda *_, **__: None
for name, line in {lines}.items():
    assert main(f"{{line}} -o {{name}}.tex".split()) == 0
assert main("{COMPARE} --ber -900 5 -o failed.tex".split()) == 2
leave()
""")
    said = python(*launcher(), "both.py").out
    assert said.count("Wrote") == 2
    for name, line in lines.items():
        cli(f"{line} -o {name}-alone.tex")
        assert table(name) == table(f"{name}-alone")
    assert load_results("failed").values == {"ber_snr_db": [5]}
    assert not [*Path().glob("*partial*")]
