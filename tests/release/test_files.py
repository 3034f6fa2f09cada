"""The training runs, the exports and the designs of releases 0.1 to 0.3 open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torch_afdm as ta
from tests.blocks import qpsk
from tests.release import files

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("release", [1, 2, 3])
def test_training_goes_on_with_its_targets_and_ends_on_its_checkpoint(release, cli):
    folder = STORED / f"release-{release}"
    Path("scratch").mkdir()
    shutil.copy(folder / "resume.safetensors", "scratch")
    targets = Path(shutil.copy(folder / "targets.safetensors", ".")).read_bytes()
    assert ("format version 1" in cli(f"{files.TRAIN} -o scratch").err) == (release == 1)
    old, new = (load_file(at / "predictor.safetensors") for at in (folder, Path("scratch")))
    torch.testing.assert_close(new, old, atol=0, rtol=0)
    assert Path("targets.safetensors").read_bytes() == targets
    problem = ta.Problem(ta.AFDM(32), papr_weight=1.0)
    assert ta.load_predictor(problem, folder / "predictor.safetensors").output.isfinite().all()


def test_a_run_with_offsets_goes_on_with_its_targets(cli):
    stored = Path(shutil.copytree(STORED / "release-3/offsets", "offsets"))
    old, targets = load_file(stored / "predictor.safetensors"), stored / "targets.safetensors"
    old, before = {name: weights.clone() for name, weights in old.items()}, targets.read_bytes()
    (stored / "predictor.safetensors").unlink()
    cli(f"{files.TRAIN} {files.OFFSETS} --data.targets offsets/targets.safetensors -o offsets")
    torch.testing.assert_close(load_file(stored / "predictor.safetensors"), old, atol=0, rtol=0)
    assert targets.read_bytes() == before


def test_a_run_with_a_receiver_goes_on_and_ends_on_its_files(cli):
    stored = STORED / "release-3/shaping"
    Path("run").mkdir()
    shutil.copy(stored / "resume.safetensors", "run")
    cli(f"{files.SHAPING} -o run")
    assert Path("run/constellation.csv").read_text() == (stored / "constellation.csv").read_text()
    old, new = (load_file(at / "receiver.safetensors") for at in (stored, Path("run")))
    torch.testing.assert_close(new, old, atol=0, rtol=0)


def test_an_export_gives_the_offsets_of_todays_predictor():
    runtime = pytest.importorskip("onnxruntime")
    session, x = runtime.InferenceSession(STORED / "release-3/offsets/predictor.onnx"), qpsk(9, 16)
    [offsets] = session.run(["offsets"], {"iq": torch.view_as_real(x).numpy()})
    predictor = ta.load_predictor(ta.Problem(ta.AFDM(16), max_offset=0.2), "offsets", steps=2)
    np.testing.assert_allclose(offsets @ [1, 1j], predictor(x).detach(), atol=1e-4)


def test_the_first_export_gives_the_rotations_of_its_checkpoint():
    runtime, folder = pytest.importorskip("onnxruntime"), STORED / "release-1"
    session, x = runtime.InferenceSession(folder / "predictor.onnx"), qpsk(9, 32)
    [theta] = session.run(["theta"], {"iq": torch.view_as_real(x).numpy()})
    problem = ta.Problem(ta.AFDM(32), papr_weight=1.0)
    predictor = ta.load_predictor(problem, folder / "predictor.safetensors")
    np.testing.assert_allclose(theta, predictor(x).detach(), atol=1e-4)


@pytest.mark.parametrize("folder", ["release-1", "release-2", "release-3", "release-3/offsets"])
def test_a_design_is_written_as_it_was(folder, cli):
    release, _, offsets = folder.partition("/")
    shutil.copy(STORED / release / "symbols.npy", ".")
    cli(f"{files.DESIGN} {files.OFFSETS if offsets else ''} -o design.npz")
    with np.load(STORED / folder / "design.npz") as old, np.load("design.npz") as new:
        for name in {*old} - {"settings", "format_version"}:
            np.testing.assert_allclose(new[name], old[name], atol=1e-9)
        assert new["format_version"] == 4
        was, now = (json.loads(str(design["settings"])) for design in (old, new))
        assert was.items() <= now.items()
