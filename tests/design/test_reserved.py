"""Reserved subcarriers: their region, their objective, its kernels and the shipped predictors."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import torch_afdm as ta
from tests import reference
from tests.blocks import gaussian, peak_at_one_percent, problem, qpsk, seeded, sidelobes_db
from torch_afdm.predictors.checkpoint import read_coverage

EIGHT = [3, 7, 16, 29, 34, 45, 52, 62]
PA = ta.RappPA(2.0)
POLYNOMIAL = ta.MemoryPolynomialPA(torch.tensor([[1, 0.1j], [0, 0], [-0.3, 0.02]]), 8.0)


def blocks(count, n, places, name="qpsk", dtype=torch.complex64, seed=0):
    frame = ta.Frame.of(n, reserved=places)
    data = (
        ta.Constellation(name)
        .double()
        .sample(*np.atleast_1d(count), frame.count, generator=seeded(seed))
    )
    return frame.fill(data.to(dtype))


class Onset(ta.Term):
    """It reads all of the origin."""

    def value(self, s, origin):
        error = (s - origin.signal)[..., :3] * origin.rms
        return 1 + (error.real**2 + error.imag**2).mean(-1)


def test_a_frame_keeps_them_apart_from_all_other_uses():
    frame = ta.Frame.of(8, pilots=[0], empty=[4], reserved=[2, 7])
    assert frame.reserved.nonzero().flatten().tolist() == [2, 7]
    assert frame.empty.nonzero().flatten().tolist() == [4]
    assert repr(frame) == "Frame(data=4, pilots=1, empty=1, reserved=2)"
    assert repr(frame.without_reserved()) == "Frame(data=6, pilots=1, empty=1)"
    assert not frame.fill(qpsk(3, 4))[:, frame.reserved].any()
    for marks in (frame.reserved, frame.reserved.numpy(), [7, 2], np.array([2, 7]), range(2, 8, 5)):
        assert torch.equal(problem(8, reserved=marks).reserved, frame.reserved)
    for wrong, words in [
        ({"pilots": [2], "reserved": [2]}, "2 is both a pilot and reserved"),
        ({"empty": [2], "reserved": [2]}, "2 is both empty and reserved"),
        ({"reserved": [8]}, "each reserved subcarrier must be between 0 and 7"),
        ({"reserved": [True, False]}, "marks 2 subcarriers, but there are n=8"),
        ({"reserved": range(8)}, "no subcarrier for data"),
    ]:
        with pytest.raises(ValueError, match=words):
            ta.Frame.of(8, **wrong)
    with pytest.raises(TypeError, match=r"reserved must be bool \[n\], or list places"):
        problem(8, reserved=3)


def test_data_on_a_reserved_subcarrier_is_refused():
    task = problem(16, reserved=[3])
    for call in (ta.NMLSSPG(task), ta.ToneReservation(task), lambda x: task(x, 0 * x)):
        with pytest.raises(ValueError, match="must be zero on the reserved subcarriers"):
            call(qpsk(2, 16))
    assert problem(16, reserved=ta.Frame.of(16).reserved).max_offset is None


@given(st.integers(5, 40), st.floats(0, 0.5), st.floats(0.01, 5), st.integers(0, 99))
def test_the_projection_is_the_caps_on_the_data_and_the_balls_on_the_rest(n, bound, size, seed):
    places = [1, n - 2]
    x = blocks(3, n, places, "16qam", torch.complex128, seed)
    d = size * gaussian(3, n, seed=seed)
    task = problem(n, papr_weight=1.0, max_offset=bound, reserved=places)
    found, data = task.project(d, x), ~task.reserved
    shrunk = d[:, places] / d[:, places].abs().square().mean(-1, True).sqrt().clamp(min=1)
    torch.testing.assert_close(found[:, places], shrunk)
    alone = problem(n - 2, papr_weight=1.0, max_offset=bound).project(d[:, data], x[:, data])
    torch.testing.assert_close(found[:, data], alone)


def test_the_objective_is_that_of_the_blocks_as_they_are_sent():
    n, places, rate = 15, [2, 9, 10], 4
    x = 1.1 * blocks(1, n, places, "16qam", torch.complex128)[0]
    afdm = ta.AFDM(n, 1 / n)
    weights = {"distortion_weight": 0.3, "leakage_weight": 0.2, "papr_weight": 0.4}
    task = ta.Problem(afdm, oversampling=rate, pa=PA, max_offset=0.1, reserved=places, **weights)
    d = task.project(gaussian(n), x)
    matrix, finer = reference.modulation_matrix(n, 1 / n), reference.interpolation_matrix(n, rate)
    bins = np.fft.fftfreq(rate * n) * rate

    def terms(symbols):
        s = matrix @ symbols
        levels = np.abs(finer @ s) ** 2 / np.mean(np.abs(s) ** 2)
        lags = np.array([np.vdot(np.roll(s, k), s) for k in range(n)])
        output = reference.rapp(finer @ s, PA.ibo_db)
        y = finer.conj().T @ output / rate
        error = matrix.conj().T @ y * np.vdot(s, s) / np.vdot(s, y) - x.numpy()
        return np.array(
            [
                np.log(np.exp(20 * levels).sum()) / 20,
                np.sum(np.abs(lags[1:] / lags[0]) ** 2),
                np.sum(np.abs(np.delete(error, places)) ** 2),
                np.sum(np.abs(np.fft.fft(output)[(abs(bins) > 0.5) & (abs(bins) < 1.5)]) ** 2),
            ]
        )

    expected = np.dot([0.2, 0.3, 0.3, 0.2], terms((x + d).numpy()) / terms(x.numpy()))
    assert float(task(x, d)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"acf": "aperiodic", "oversampling": 2},
        {"dopplers": [0.3], "extra_terms": [(0.3, Onset())]},
        {"pa": PA, "distortion_weight": 0.3, "leakage_weight": 0.3, "oversampling": 3},
        {"train_blocks": 2, "dopplers": [-0.1, 0.2]},
    ],
)
def test_gradients(settings):
    task = ta.Problem(ta.AFDM(7, 1 / 7), mu=3.0, max_offset=0.1, reserved=[1, 4], **settings)
    x = blocks(2, 7, [1, 4], dtype=torch.complex128)
    d = (0.3 * gaussian(2, 7)).requires_grad_()
    assert torch.autograd.gradcheck(lambda d: task(x, d), d)
    [whole] = torch.autograd.grad(task(x, d).sum(), d)
    torch.testing.assert_close(task.gradients(x, d).sum(-1), whole)


def test_the_solver_finds_scipys_minimum():
    places, x = [2, 5], blocks(4, 12, [2, 5], dtype=torch.complex128)
    task = problem(12, papr_weight=1.0, mu=5.0, oversampling=2, reserved=places)

    def value(values, block):
        d = torch.zeros(12, dtype=torch.complex128)
        d[places] = torch.from_numpy(values.view(complex))
        return float(task(block, d))

    ball = {"type": "ineq", "fun": lambda values: 2 - values @ values}
    best = [minimize(value, np.zeros(4), (block,), constraints=ball, tol=1e-10).fun for block in x]
    assert ta.NMLSSPG(task, 200, tolerance=1e-10).solve(x).value.tolist() == pytest.approx(
        best, 1e-4
    )


AMPLIFIED = {"distortion_weight": 0.3, "leakage_weight": 0.3, "oversampling": 4}
KERNELS = {
    "untouched data": (ta.AFDM(32), {"papr_weight": 1.0, "oversampling": 4}),
    "sidelobes alone": (ta.AFDM(32), {"papr_weight": 0.0}),
    "odd n": (ta.AFDM(21, 2 / 21), {"max_offset": 0.1, "acf": "aperiodic"}),
    "per block": (ta.AFDM(32), {"max_offset": torch.linspace(0, 0.3, 18)}),
    "pilots": (ta.AFDM(32), {"max_offset": 0.2, "theta_safe": torch.arange(32) % 8 / 8}),
    "zone": (ta.AFDM(32), {"dopplers": [-0.5, 0.5], "lag_weights": torch.arange(31.0)}),
    "pulse": (ta.AFDM(32, roll_off=0.2), {"pa": PA, "max_offset": 0.05, **AMPLIFIED}),
    "otfs": (ta.OTFS(32, 4), {"pa": POLYNOMIAL, "equalized": True, **AMPLIFIED}),
    "train": (ta.AFDM(32), {"train_blocks": 18, "dopplers": [-0.05, 0.05], "max_offset": 0.05}),
    "amplified train": (ta.AFDM(32), {"train_blocks": 18, "pa": PA, **AMPLIFIED}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", KERNELS)
@torch.no_grad()
def test_the_kernels_agree_with_torch_and_keep_the_bounds(case):
    modulator, settings = KERNELS[case]
    places = [1, 6, 7, 19]
    task = ta.Problem(modulator, reserved=places, **settings)
    x = blocks(18, modulator.n, places, "16qam")
    x[5] = 0
    start = 0.2 * gaussian(*x.shape, dtype=torch.complex64) * x.any(-1, True)
    lone = not (task.train_blocks or task.engine.per_block)
    for make in (
        lambda backend: ta.NMLSSPG(task, 3, backend=backend),
        lambda backend: ta.load_predictor(task, backend=backend, steps=None if task.pa else 3),
    ):
        compiled, plain = make("numba"), make("torch")
        for arguments in [(x,), (x, start), *[(x[0],)] * lone]:
            d = compiled(*arguments)
            torch.testing.assert_close(d, plain(*arguments), atol=5e-3, rtol=0)
            torch.testing.assert_close(task.project(d, arguments[0]), d, atol=1e-5, rtol=0)
        torch.testing.assert_close(
            ta.PerturbedAFDM(compiled)(x), modulator(x + compiled(x)), atol=1e-5, rtol=0
        )
        assert task(x, compiled(x)).mean() < 0.95


@pytest.mark.slow
@pytest.mark.parametrize("places", [EIGHT, [0, 5, 11, 24, 27, 41, 43, 58]])
@torch.no_grad()
def test_sixteen_steps_lower_the_peaks_without_touching_the_data(places):
    x, afdm = blocks(10_000, 64, places, seed=34), ta.AFDM()
    for settings, papr_db in (({"papr_weight": 1.0, "oversampling": 4}, 6.3), ({}, 6.6)):
        task = ta.Problem(afdm, max_offset=0.0, reserved=places, **settings)
        d = ta.load_predictor(task, backend="numba", steps=16)(x)
        assert not d[:, ~task.reserved].any()
        assert d[:, places].abs().square().mean(-1).max() <= 1 + 1e-5
        assert peak_at_one_percent(afdm(x + d), task.oversampling) <= papr_db
    assert sidelobes_db(afdm(x + d)) <= -20.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "count", "settings"),
    [
        (16, 1, {}),
        (120, 40, {"papr_weight": 0.0}),
        (1024, 16, {"papr_weight": 1.0, "oversampling": 4}),
        (64, 4, {"max_offset": 0.3}),
        (64, 8, {"pa": ta.predistort(ta.RappPA(6.0)), "papr_weight": 0.0, **AMPLIFIED}),
        (64, 8, {"train_blocks": 25, "papr_weight": 0.1, "dopplers": [-0.1, 0.1]}),
    ],
)
@torch.no_grad()
def test_the_predictor_is_close_to_the_solver_over_its_range(n, count, settings):
    places = torch.randperm(n, generator=seeded())[:count].tolist()
    task, x = (
        problem(n, reserved=places, **settings),
        blocks((1600 // n + 1, 25), n, places, "64qam"),
    )
    learned, classical = (task(x, make(task)(x)).mean() for make in (ta.load_predictor, ta.NMLSSPG))
    assert learned < 1.03 * classical < 1


def test_a_problem_and_its_checkpoint_keep_them(tmp_path):
    task, x = problem(16, reserved=[3, 9]), blocks(4, 16, [3, 9])
    assert "max_offset=0.0, reserved=[3, 9]" in repr(copy.deepcopy(task).replace(mu=3.0))
    for network in (ta.UnrolledPredictor(task, 2), ta.DirectPredictor(task)):
        task(x, network(x)).mean().backward()
        assert any(weights.grad.any() for weights in network.parameters())
        ta.save_predictor(network, tmp_path / "p")
        assert read_coverage(tmp_path / "p").reserved == [0.125, 0.125]
        assert torch.equal(ta.load_predictor(task, tmp_path / "p")(x), network(x))
    with pytest.raises(ValueError, match=r"reserved is 0.75, .* --data.coverage.reserved=0.75"):
        ta.load_predictor(problem(16, reserved=range(12)))
    cache = tmp_path / "targets"
    ta.solver_targets(task, x, 1, cache)
    with pytest.raises(ValueError, match="differs in reserved"):
        ta.solver_targets(task.replace(reserved=[3]), x, 1, cache)


@pytest.mark.slow
def test_a_frozen_layer_and_an_export_fill_them(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    task, x = problem(16, reserved=[3, 9]), blocks(4, 16, [3, 9])
    predictor = ta.load_predictor(task, steps=1).requires_grad_(False)
    layer = ta.PerturbedAFDM(predictor)
    np.testing.assert_allclose(layer.frozen()(x[0].numpy()), layer(x)[0], atol=1e-5)
    ta.export_onnx(predictor, tmp_path / "p.onnx")
    iq = {"iq": torch.view_as_real(x).numpy()}
    [offsets] = runtime.InferenceSession(tmp_path / "p.onnx").run(["offsets"], iq)
    np.testing.assert_allclose(offsets, torch.view_as_real(predictor(x)), atol=1e-3)
