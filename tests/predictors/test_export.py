import numpy as np
import pytest
import torch

import torch_afdm as ta
from tests.blocks import problem, qpsk

pytestmark = pytest.mark.slow

onnxruntime = pytest.importorskip("onnxruntime")


def check(path, predictor):
    session = onnxruntime.InferenceSession(path)
    for blocks in (1, 33):
        x = qpsk(blocks, predictor.problem.n)
        name = "theta" if predictor.problem.max_offset is None else "offsets"
        [theta] = session.run([name], {"iq": torch.view_as_real(x).numpy()})
        theta = theta @ [1, 1j] if name == "offsets" else theta
        np.testing.assert_allclose(theta, predictor(x).detach(), atol=1e-4)
        assert abs(theta).max() > 0.01


def test_the_command_exports_the_shipped_predictor(cli, tmp_path):
    cli("export -o p.onnx --papr-weight 1 --theta-safe pi/12 --steps 3")
    check("p.onnx", ta.load_predictor(problem(papr_weight=1.0, theta_safe=np.pi / 12), steps=3))
    assert b"site-packages" not in (tmp_path / "p.onnx").read_bytes()


def test_the_command_exports_offsets_that_spare_pilots(cli):
    cli("export -o p.onnx --n 16 --max-offset 0.3 --pilots 2 --steps 2")
    task = problem(16, max_offset=0.3, theta_safe=(torch.arange(16) != 2) * 0.1)
    check("p.onnx", ta.load_predictor(task, steps=2))


def test_every_term_and_a_two_stage_dft(tmp_path):
    settings = {"acf": "aperiodic", "lag_weights": torch.arange(34.0), "oversampling": 3}
    settings |= {"leakage_weight": 0.2, "dopplers": [0.5, -1.0]}
    task = problem(35, pa=ta.RappPA(), distortion_weight=0.3, **settings)
    predictor = ta.UnrolledPredictor(task, 1, moves=["papr", "distortion", "leakage"])
    ta.export_onnx(predictor, tmp_path / "p.onnx")
    check(tmp_path / "p.onnx", predictor)


def test_an_equalized_amplifier_with_memory(tmp_path):
    pa = ta.MemoryPolynomialPA(torch.tensor([[1, 0.2j], [-0.3, 0]]), 1.0).at_backoff(15.0)
    weights = {"distortion_weight": 0.5, "leakage_weight": 0.5, "oversampling": 3}
    predictor = ta.UnrolledPredictor(
        problem(8, pa=pa, equalized=True, **weights), 1, moves=["leakage"]
    )
    ta.export_onnx(predictor, tmp_path / "p.onnx")
    check(tmp_path / "p.onnx", predictor)


def test_another_modulator_with_a_pulse_behind_a_predistorter(tmp_path):
    otfs, pa = ta.OTFS(8, 2, roll_off=0.3), ta.predistort(ta.RappPA(1.0))
    task = ta.Problem(otfs, oversampling=3, pa=pa, leakage_weight=1.0)
    predictor = ta.UnrolledPredictor(task, 1)
    ta.export_onnx(predictor, tmp_path / "p.onnx")
    check(tmp_path / "p.onnx", predictor)


def test_another_architecture(tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        predictor = ta.DirectPredictor(problem(16))
    ta.export_onnx(predictor, tmp_path / "p.onnx")
    check(tmp_path / "p.onnx", predictor)


def test_what_cannot_be_exported_is_named(tmp_path):
    with pytest.raises(ValueError, match="the same for all blocks"):
        ta.export_onnx(ta.load_predictor(problem(papr_weight=torch.ones(3))), tmp_path / "p.onnx")
    with pytest.raises(ValueError, match="cannot be exported"):
        ta.export_onnx(ta.NMLSSPG(problem(16)), tmp_path / "p.onnx")
    assert not list(tmp_path.iterdir())


def test_one_wrong_theta_fails_the_self_check(tmp_path, monkeypatch):
    run = onnxruntime.InferenceSession.run

    def faulty(session, *arguments):
        [theta] = run(session, *arguments)
        theta[3:4, 5] += 0.01
        return [theta]

    monkeypatch.setattr(onnxruntime.InferenceSession, "run", faulty)
    with pytest.raises(ValueError, match=r"differs from torch's by 0\.01 radians"):
        ta.export_onnx(ta.UnrolledPredictor(problem(16), 1), tmp_path / "p.onnx")
    assert not list(tmp_path.iterdir())
