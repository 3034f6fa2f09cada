"""Offsets on the command line: alone, beside rotations, in files, and in training."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
import torch
from safetensors import safe_open

import torch_afdm as ta
from tests import reference
from tests.blocks import problem, qpsk
from torch_afdm.cli.flags.names import parse_names
from torch_afdm.evaluation import load_results
from torch_afdm.predictors import tuning

pytestmark = pytest.mark.slow

X = qpsk(40, 32)
OWN = """
import torch, torch_afdm
class Push(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.size = torch.nn.Parameter(torch.zeros(()))
        self.afdm = torch_afdm.AFDM(32)
    def forward(self, x):
        s = self.afdm(x)
        return self.size * self.afdm.demodulate(s * s.abs().square())
"""


@pytest.fixture(autouse=True)
def _symbols(cli):
    np.save("x.npy", X)


@pytest.mark.parametrize(("output", "load"), [("o.npz", np.load), ("o.mat", scipy.io.loadmat)])
def test_design_writes_the_offsets(cli, output, load):
    cli(f"design x.npy -o {output} --n 32 --max-offset 0.2 --pilots 3 7 --method solver")
    result = load(output)
    d, free = result["offsets"], ~np.isin(np.arange(32), [3, 7])
    task = problem(32, max_offset=0.2, theta_safe=torch.from_numpy(free * 0.1))
    np.testing.assert_array_equal(d, ta.NMLSSPG(task)(X))
    blocks = (X.numpy() + d) @ reference.modulation_matrix(32).T
    np.testing.assert_allclose(result["signal"], blocks, atol=1e-5)
    assert result["format_version"] == 4
    assert "theta" not in result
    assert json.loads(result["settings"].item())["max_offset"] == 0.2


def test_a_recording_within_limits_says_what_was_spent_and_decodes(cli, monkeypatch):
    monkeypatch.setattr(tuning, "_SEARCHED", 2**11)
    monkeypatch.setattr(tuning, "_CHECKED", 2**14)
    cli("design x.npy -o o.sigmf-meta --n 32 --method predictor@offsets --aclr-db 35 --prefix 4")
    recording = sigmf.sigmffile.fromfile("o.sigmf-meta")
    recording.validate()
    y = recording.read_samples().reshape(40, -1)[:, 4:] @ reference.modulation_matrix(32).conj()
    spent = np.linalg.norm(y - X.numpy(), axis=-1) / 32**0.5
    assert 0.1 < spent.max() <= recording.get_global_field("afdm:max_offset") + 1e-5
    assert recording.get_global_field("afdm:theta_safe") is None


def test_one_run_holds_both_kinds(cli):
    names = "solver solver@rotations solver@offsets:0.1 predictor:4+solver:2 gps:2 ace"
    line = f"compare --n 32 --symbols x.npy --max-offset 0.3 --no-curves --designers {names}"
    cli(f"{line} --ber 10 -o c")
    scores = load_results("c")
    for name, budget in (("solver", 0.3), ("solver@rotations", None), ("solver@offsets:0.1", 0.1)):
        task = problem(32, max_offset=budget)
        assert scores[name].objective == pytest.approx(float(task(X, ta.NMLSSPG(task)(X)).mean()))
    assert scores["predictor:4+solver:2"].objective < 1.03 * scores["solver"].objective
    assert max(scores["gps:2"].objective, scores["ace"].objective) < 1


@pytest.mark.parametrize(
    ("name", "message"),
    [("clip@offsets", "has no bounds"), ("solver@offsets@rotations", "two endings of one kind")],
)
def test_endings_that_make_no_sense_are_named(name, message):
    with pytest.raises(ValueError, match=message):
        parse_names([name])


@pytest.mark.parametrize("definition", ["unrolled", "own.yaml"])
def test_a_designer_learns_offsets_and_serves_the_commands(cli, definition):
    Path("push.py").write_text(OWN)
    Path("own.yaml").write_text("class_path: push.py:Push")
    small = "--data.coverage.n 32 --data.batch_symbols 512 --data.validation_batches 1"
    stages = '[{"imitation":1},{"objective":1,"bits":0.1}]'
    cli(
        f"train single {small} --max-offset 0.2 --trainer.max_steps 20 -o run "
        f"--model.definition {definition} --model.stages {stages}"
    )
    model = " --model own.yaml" * (definition == "own.yaml")
    cli(f"design x.npy -o o.npz --checkpoint run/predictor.safetensors{model}")
    d = torch.from_numpy(np.load("o.npz")["offsets"])
    assert d.norm(dim=-1).max() <= 0.2001 * 32**0.5
    assert problem(32, max_offset=0.2)(X, d).mean() < 0.85


def test_one_step_of_offsets_and_a_shipped_checkpoint_by_its_name(cli):
    np.save("x.npy", ta.Constellation().sample(5, 64))
    cli("design x.npy -o one.npz --method predictor:1@offsets")
    cli("design x.npy -o old.npz --checkpoint any_depth")
    x = torch.from_numpy(np.load("x.npy"))
    with torch.no_grad():
        expected = ta.load_predictor(ta.Problem(ta.AFDM()), "any_depth")(x)
    np.testing.assert_allclose(np.load("old.npz")["theta"], expected, atol=1e-5)
    assert np.load("one.npz")["offsets"].any()


def test_a_predictor_with_moves_learns_from_the_solvers_targets_and_warm_starts(cli):
    line = "train single --model.definition moves --max-offset 0.2 --data.coverage.n 24 "
    line += "--data.coverage.papr_weight 0.5 --data.pilots [3,11] --data.batch_symbols 4800 "
    line += "--data.targets t.safetensors --data.target_blocks 400 --data.validation_batches 2 "
    line += '--model.stages [{"imitation":1}] --model.warm_share 0.3 --trainer.max_steps 60 -o run'
    said = cli(line).out
    start, result = (
        float(re.search(rf"^{row} +(\S+)", said, re.M)[1]) for row in ("untrained", "trained")
    )
    assert result < start - 0.01
    with safe_open("run/predictor.safetensors", "pt") as stored:
        assert stored.metadata()["format_version"] == "2"
