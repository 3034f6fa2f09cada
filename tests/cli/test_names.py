"""One parser reads the names of designers, checkpoints among them, for every command."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_afdm as ta
from tests.blocks import problem, qpsk
from torch_afdm.cli.flags.names import parse_names

OWN = """
import torch
class Slope(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.zeros(()))
    def forward(self, x):
        return self.slope * x.real
"""


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("solver first.safetensors a/second.safetensors", "solver first second"),
        ("a/predictor.safetensors b/predictor.safetensors", "a b"),
        ("predictor runs/mine/predictor.safetensors", "predictor mine"),
        (
            "a/p.safetensors:4,a/p.safetensors+solver:2 a/p.safetensors@ofdm",
            "p:4 p+solver:2 p@ofdm",
        ),
        ("a/x/p.safetensors b/x/p.safetensors", "a/x/p.safetensors b/x/p.safetensors"),
        ("solver solver/p.safetensors b/p.safetensors", "solver solver/p.safetensors b"),
        ("solver solver clip:2.5 mine.py:Net", "solver clip:2.5 mine.py:Net"),
        ("A=solver,B=solver x=1=clip@ofdm 1e3=a/p.safetensors b/p.safetensors", "A B x=1 1e3 b"),
    ],
)
def test_labels(names, labels):
    assert [named.label for named in parse_names(names.split())] == labels.split()


def test_a_label_may_hold_signs_and_so_may_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lr=1,b").mkdir()
    Path(path := "lr=1,b/p.safetensors").touch()
    words = [f"{path}:4", f"lr=1, mine={path}", "Ours, 2 steps = predictor:2@offsets"]
    assert [(named.label, named.chain[0].source) for named in parse_names(words)] == [
        ("p:4", path),
        ("lr=1, mine", path),
        ("Ours, 2 steps", ""),
    ]
    for words, message in (
        (["A=solver", "A=clip"], "two designers have the label 'A'"),
        (["clip=solver", "clip"], "two designers"),
        (["=solver"], "must be one line of text"),
        (["A=solvr"], "'solvr' is unknown"),
    ):
        with pytest.raises(ValueError, match=message):
            parse_names(words)


def save(path, seed, **settings):
    predictor = ta.UnrolledPredictor(problem(32, **settings), steps=2, seed=seed)
    with torch.no_grad():
        predictor.output += 0.1 * torch.randn(
            predictor.output.shape, generator=torch.manual_seed(seed)
        )
    ta.save_predictor(predictor, path)
    return predictor


@pytest.mark.slow
def test_two_trained_models_are_compared(cli):
    Path("slope.py").write_text(OWN)
    exec(OWN, names := {})
    own = names["Slope"]()
    own.slope.data += 0.2
    ta.save_predictor(own, "own.safetensors", ta.Coverage(n=32))
    paths = ["lr=1e+3,a/predictor.safetensors", "b/predictor.safetensors"]
    models = [*(save(path, seed) for seed, path in enumerate(paths)), own]
    np.save("x.npy", x := qpsk(20, 32))
    line = f"--n 32 --designers {' '.join(paths)} own.safetensors --model slope.py:Slope --json"
    rows = json.loads(cli(f"compare --symbols x.npy {line}").out)["designers"]
    assert [row["designer"] for row in rows] == ["lr=1e+3,a", "b", "own"]
    with torch.no_grad():
        expected = [float(problem(32)(x, problem(32).project(m(x))).mean()) for m in models]
    assert [row["objective"] for row in rows] == pytest.approx(expected, rel=1e-4)
    assert len({round(value, 3) for value in expected}) == 3
    for command in ("ber", "cfar"):
        sweep = json.loads(cli(f"{command} --snr-db 0 --max-blocks 3 --papr-weight 0.5 {line}").out)
        assert list(sweep["settings"]["designers"]) == ["lr=1e+3,a", "b", "own"]


def test_design_takes_a_checkpoint_as_its_method_with_its_problem(cli):
    predictor = save("mine.safetensors", 1, theta_safe=0.2)
    np.save("x.npy", x := qpsk(5, 32))
    assert "warning" not in cli("design x.npy -o y.npz --method mine.safetensors").err
    np.testing.assert_allclose(np.load("y.npz")["theta"], predictor(x).detach(), atol=1e-4)


@pytest.mark.slow
def test_a_bound_that_is_given_holds_within_limits_even_at_its_default(cli):
    np.save("x.npy", qpsk(50, 32))
    cli("design x.npy -o y.npz --n 32 --aclr-db 35 --method predictor:4 --theta-safe pi/8")
    with np.load("y.npz") as design:
        assert json.loads(str(design["settings"]))["theta_safe"] == math.pi / 8
        assert abs(design["theta"]).max() == pytest.approx(math.pi / 8)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("gone.safetensors", "no checkpoint file at gone.safetensors"),
        ("predictor:99", "--designers predictor:99: steps must be between 1 and 64"),
        ("clip+solver", "cannot start from the first"),
        ("solver@zak", "is unknown"),
        ("solver:x", "cannot be imported"),
    ],
)
def test_a_bad_name_is_explained(cli, name, cause):
    assert cause in cli(f"compare --designers {name}", 2).err


def test_what_a_checkpoint_lacks_is_named_by_its_flag(cli):
    error = cli("compare --designers predictor --mu 500 --blocks 10", 2).err
    assert "--mu is 500, not 5 to 50" in error and "`torch-afdm train single" in error
