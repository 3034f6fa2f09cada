import json
import math
import re
import shlex
import sys
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch

import torch_afdm as ta
from tests.blocks import ONE_DEPTH, angles, problem, qpsk

STORED = Path(__file__).parents[1] / "stored"


def altered(path, weights=None, **metadata):
    with safetensors.safe_open(ONE_DEPTH, "pt") as file:
        tensors = safetensors.torch.load_file(ONE_DEPTH) | (weights or {})
        safetensors.torch.save_file(tensors, path, file.metadata() | metadata)
    return path


@pytest.mark.parametrize("make", [ta.UnrolledPredictor, ta.DirectPredictor])
def test_round_trip(make, tmp_path):
    pa = ta.MemoryPolynomialPA(torch.tensor([[9 + 0j], [-1]]), 9.0)
    predictor, x = make(problem(8, pa=pa, distortion_weight=0.1), width=5), qpsk(3, 8)
    for weights in predictor.parameters():
        weights.data += angles(*weights.shape)
    ta.save_predictor(predictor, tmp_path / "p")
    loaded = ta.load_predictor(predictor.problem, tmp_path / "p")
    assert torch.equal(loaded(x), predictor(x))
    assert not loaded.training
    with pytest.warns(UserWarning, match="trained for other problems: n is 64, not 8"):
        ta.load_predictor(problem(), tmp_path / "p")


def test_a_version_1_checkpoint_still_gives_its_theta():
    expected = json.loads((STORED / "checkpoint-1.json").read_text())
    x = ta.Constellation("qpsk").double().points[expected["labels"]]
    theta = ta.load_predictor(problem(16), STORED / "checkpoint-1.safetensors")(x)
    assert theta.tolist() == pytest.approx(expected["theta"], abs=1e-6)


def test_gradients_choose_the_back_end():
    x = qpsk(4, 64)
    assert ta.load_predictor(problem())(x).requires_grad
    frozen = ta.load_predictor(problem(), backend="numba")
    assert not frozen(x).requires_grad
    assert frozen(x.requires_grad_()).requires_grad
    with pytest.raises(ValueError, match="a gradient is wanted"):
        frozen(x, torch.zeros(64))  # From a warm start, the backward pass has no kernel.
    with pytest.raises(ValueError, match="a gradient is wanted"):
        ta.load_predictor(problem(), "any_depth", "numba")(x)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("scale", [-1e3, 1e38, math.nan])
def test_bounds_hold_whatever_the_weights(backend, scale):
    predictor = ta.load_predictor(problem(), backend=backend)
    for weights in predictor.parameters():
        weights.data *= scale
    theta = predictor(qpsk(20, 64))
    assert (theta.double().abs() <= math.pi / 8).all()
    assert not theta[:, 0].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "gap"),
    [
        (problem(8), "n is 8, not 16 to 4096"),
        (problem(16, theta_safe=1.0, papr_weight=torch.tensor([0.2, 0.4])), "theta_safe is 1,"),
        (problem(16, oversampling=3, acf="aperiodic"), "oversampling is 3"),
        (problem(16, pa=ta.RappPA(-2.0), distortion_weight=1.0), "ibo_db is -2, not 0 to 6"),
    ],
)
def test_an_uncovered_problem_gets_a_command_that_works(task, gap, cli, recwarn):
    with pytest.raises(ValueError, match=gap) as refusal:
        ta.load_predictor(task)
    command = shlex.split(re.search("`torch-afdm (.*)`", str(refusal.value))[1])
    cli(
        [
            *command,
            "--trainer.max_steps=2",
            "--data.validation_batches=1",
            "--data.batch_symbols=64",
        ]
    )
    recwarn.clear()
    ta.load_predictor(task, "runs/single/predictor.safetensors")
    assert not recwarn


def test_another_amplifier_is_not_taken_for_the_papers():
    with pytest.raises(ValueError, match="no shipped checkpoint covers"):
        ta.load_predictor(problem(pa=ta.RappPA(3.0, smoothness=5), distortion_weight=1.0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": "3"}, "format version 3, but this release reads version 2"),
        ({"format": "pt"}, "not a torch-afdm checkpoint"),
        ({"coverage": "{"}, "not a whole safetensors checkpoint"),
        ({"coverage": "[]"}, "damaged metadata"),
        ({"architecture": '{"name": "unrolled", "steps": 1000000000}'}, "damaged architecture"),
        ({"weights": {"hidden": torch.ones(2, 2)}}, r"hidden has shape \[2, 2\] in the file"),
        ({"weights": {"hidden": torch.tensor(math.inf)}}, "NaN or infinite weights in hidden"),
    ],
)
def test_damaged_checkpoints_are_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ta.load_predictor(problem(), altered(tmp_path / "p", **changes))


def test_truncated_files_and_pickles_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes(ONE_DEPTH.read_bytes()[:-10])
    torch.save({"hidden": torch.ones(1)}, tmp_path / "pickled")
    for name in ("cut", "pickled"):
        with pytest.raises(ValueError, match=f"{name} is not a whole safetensors checkpoint"):
            ta.load_predictor(problem(), tmp_path / name)


def test_a_checkpoint_never_causes_an_import(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_file.py").write_text("class Network: ...")
    monkeypatch.syspath_prepend(tmp_path)
    path = altered(tmp_path / "p", architecture='{"name": "named_by_a_file.Network"}')
    with pytest.raises(ValueError, match="may not import"):
        ta.load_predictor(problem(), path)
    assert "named_by_a_file" not in sys.modules
