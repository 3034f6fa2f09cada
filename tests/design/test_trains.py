"""A train as the problem's unit: its objective, its designers and their kernels."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference, remote
from tests.blocks import angles, gaussian, qpsk, seeded
from torch_afdm.evaluation.measures.delivery import needed_snr

KINDS = [None, 0.15]


def window(n, last):
    return (torch.arange(1, n) <= last).double()


def small(n=16, blocks=5, **settings):
    usual = {"papr_weight": 0.0, "lag_weights": window(n, 3), "dopplers": [-0.1, 0.2], "prefix": 4}
    return ta.Problem(ta.AFDM(n, 2 / n), train_blocks=blocks, **usual | settings)


def theta_for(problem, x):
    theta = 0.3 * angles(*x.shape)
    return theta if problem.max_offset is None else problem.project(gaussian(*x.shape, seed=2), x)


def zone_db(problem, trains):
    zone = problem.lag_weights.numpy(), *problem.dopplers, problem.prefix, 60
    return 10 * np.log10(np.mean([reference.train_zone(s.numpy(), *zone) for s in trains]))


@given(
    n=st.integers(4, 21),
    blocks=st.integers(1, 9),
    prefix=st.integers(0, 4),
    shifts=st.lists(st.sampled_from([-1.3, -0.2, 0.0, 0.05, 0.4]), min_size=1, max_size=3),
    max_offset=st.sampled_from(KINDS),
)
def test_the_objective_is_the_direct_maps_mean_over_the_band(n, blocks, prefix, shifts, max_offset):
    weights = angles(n - 1).abs() * window(n, n - 2)
    zone = {"lag_weights": weights, "dopplers": shifts, "prefix": prefix}
    problem = small(n, blocks, max_offset=max_offset, **zone)
    x = gaussian(2, blocks, n) * (0.2 + angles(2, blocks, 1).abs())
    theta = theta_for(problem, x)
    sent = problem.afdm(x, theta) if max_offset is None else problem.afdm(x + theta)
    band = weights.numpy(), min(shifts), max(shifts), prefix, 1500
    expected = [
        reference.train_zone(s.numpy(), *band) / reference.train_zone(plain.numpy(), *band)
        for s, plain in zip(sent, problem.afdm(x), strict=True)
    ]
    np.testing.assert_allclose(problem(x, theta), expected, rtol=1e-6)
    np.testing.assert_allclose(problem(x.cfloat(), theta), expected, rtol=1e-4)


def test_the_other_terms_are_their_means_over_the_blocks():
    others = {"pa": ta.RappPA(2.0), "oversampling": 3, "distortion_weight": 0.2}
    problem = small(papr_weight=0.25, leakage_weight=0.4, **others)
    x, theta = gaussian(3, 5, 16), 0.2 * angles(3, 5, 16)
    rest = ta.Problem(problem.afdm, papr_weight=1.0, **others).replace(
        distortion_weight=2 / 7, leakage_weight=4 / 7
    )
    assert_close(problem(x, theta), 0.3 * small()(x, theta) + 0.7 * rest(x, theta).mean(-1))


@pytest.mark.parametrize("max_offset", KINDS)
def test_it_is_differentiable_and_its_gradients_are_those_of_autograd(max_offset):
    weights = torch.tensor([0.0, 0.3, 0.9])  # Each block has its own.
    problem = small(7, 3, papr_weight=weights, max_offset=max_offset)
    x = gaussian(2, 3, 7).requires_grad_()
    theta = theta_for(problem, x.detach()).requires_grad_()
    assert gradcheck(problem, (x, theta), fast_mode=True)
    [expected] = torch.autograd.grad(problem(x, theta).sum(), theta)
    assert_close(problem.gradients(x, theta).sum(-1), expected)
    layer = ta.PerturbedAFDM(ta.load_predictor(small(16, 2, max_offset=max_offset), steps=3))
    assert gradcheck(layer, gaussian(2, 16).requires_grad_(), fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("max_offset", KINDS)
@pytest.mark.parametrize(
    ("n", "blocks", "settings"),
    [
        (16, 1, {"dopplers": None}),
        (21, 37, {"theta_safe": ta.Frame.of(21, [2, 7]).bounds(0.3)}),
        (32, 16, {"papr_weight": torch.linspace(0.1, 0.6, 16), "oversampling": 2}),
        (16, 18, {"papr_weight": torch.tensor([[0.0], [0.2], [0.7]]), "dopplers": [-1, 0.5]}),
        (16, 5, {"pa": ta.RappPA(3.0), "distortion_weight": 0.3, "lag_weights": None}),
        (16, 40, {"pa": ta.RappPA(3.0), "distortion_weight": 0.7}),  # Three groups of 16 blocks.
        (16, 20, {"pa": ta.RappPA(3.0), "oversampling": 4, "leakage_weight": 0.5}),
    ],
)
@torch.no_grad()
def test_the_kernels_take_the_steps_of_torch(n, blocks, settings, max_offset):
    problem = small(n, blocks, max_offset=max_offset, **settings)
    x = (gaussian(3, blocks, n) * (0.5 + angles(3, blocks, 1).abs())).cfloat()
    x[1, -1] = 0
    start = 0.1 * theta_for(problem, x)
    for theta0 in (None, start):
        fast, slow = (
            ta.NMLSSPG(problem, 4, backend=b).solve(x, theta0) for b in ("numba", "torch")
        )
        assert_close(fast, slow, atol=3e-3, rtol=0)
        assert fast.value.shape == (3,)
        fast, slow = (ta.load_predictor(problem, None, b, steps=3) for b in ("numba", "torch"))
        assert_close(fast(x, theta0), slow(x, theta0), atol=3e-3, rtol=0)
    assert_close(ta.PerturbedAFDM(fast)(x), ta.PerturbedAFDM(slow)(x), atol=1e-2, rtol=0)


@torch.no_grad()
def test_no_train_depends_on_its_batch_its_scale_or_the_threads(threads):
    predictor = ta.load_predictor(small(64, 20, max_offset=0.1), steps=4)
    x = qpsk(120, 20, 64)
    threads(2)
    offsets = predictor(x)
    assert torch.equal(offsets[77], predictor(x[77]))
    assert_close(predictor(x[0] * 1e-20) * 1e20, offsets[0], atol=1e-4, rtol=0)
    assert not predictor(0 * x[0]).any()
    assert predictor(x[:0]).shape == (0, 20, 64)
    assert (
        (offsets.norm(dim=-1) <= 0.8001) & ((x + offsets).norm(dim=-1) - 8).abs().lt(1e-4)
    ).all()


RADAR = ta.Problem(
    ta.AFDM(256),
    papr_weight=0.0,
    lag_weights=window(256, 18),
    dopplers=[-0.06, 0.06],
    max_offset=0.08,
    train_blocks=64,
    prefix=18,
)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qpsk", "64qam"])
@pytest.mark.parametrize("make", [ta.load_predictor, lambda problem: ta.NMLSSPG(problem, 16)])
@torch.no_grad()
def test_sixteen_steps_clear_a_radars_zone(name, make):
    x = ta.Constellation(name).sample(8, 64, 256, generator=seeded(5))
    assert zone_db(RADAR, RADAR.afdm(x)) == pytest.approx(-42.1, abs=0.4)
    assert zone_db(RADAR, ta.PerturbedAFDM(make(RADAR))(x)) <= -67


@pytest.mark.slow
@torch.no_grad()
def test_qpsk_loses_little_snr():
    bits = torch.randint(2, (256, 512), generator=seeded())
    layers = ta.PerturbedAFDM(ta.load_predictor(RADAR)), RADAR.afdm
    own, plain = (needed_snr(ta.Link(v, receiver=ta.MMSEReceiver()), bits, 0.75, 0) for v in layers)
    assert 0.03 < own[0] - plain[0] <= 0.15


@pytest.mark.slow
@pytest.mark.parametrize("max_offset", KINDS)
@pytest.mark.parametrize(
    ("n", "blocks", "settings"),
    [
        (63, 14, {}),
        (32, 700, {"dopplers": [-0.01, 0.01]}),
        (1024, 4, {"dopplers": None, "lag_weights": window(1024, 100)}),
        (64, 8, {"dopplers": [-1, 1]}),
        (64, 32, {"papr_weight": 0.5, "oversampling": 4}),
        (64, 32, {"theta_safe": ta.Frame.of(64, range(0, 64, 8)).bounds(0.2)}),
        (64, 16, {"pa": ta.RappPA(3.0), "distortion_weight": 0.5}),
        (64, 16, {"pa": ta.RappPA(6.0), "leakage_weight": 0.5, "oversampling": 4}),
    ],
)
@torch.no_grad()
def test_the_shipped_predictor_is_close_to_the_solver_over_its_range(
    n, blocks, settings, max_offset
):
    problem = small(n, blocks, max_offset=max_offset, **settings)
    x = ta.Constellation("16qam").sample(6, blocks, n, generator=seeded(7))
    ours, solver = (
        problem(x, d(x)).mean() for d in (ta.load_predictor(problem), ta.NMLSSPG(problem))
    )
    assert ours < min(1.06 * solver + 0.003, 0.9)


@torch.no_grad()
def test_the_simulated_gpu_designs_as_the_cpu_does():
    problem, x = small(max_offset=0.1, papr_weight=0.2), gaussian(2, 5, 16)
    designers = ta.load_predictor(problem, steps=3), ta.NMLSSPG(problem, 3)
    expected = [designer(x) for designer in designers]
    with remote.RemoteDevice():
        found = [d.to(remote.DEVICE)(x.to(remote.DEVICE)).cpu() for d in designers]
    assert_close(found, expected)


def test_the_settings_are_kept_and_stated():
    problem = small(prefix=None)
    assert (problem.train_blocks, problem.prefix) == (5, 3)
    x, theta = gaussian(5, 16), angles(5, 16)
    for copy in (problem.replace(mu=3.0), pickle.loads(pickle.dumps(problem))):
        assert copy(x, theta) == problem(x, theta)
    assert "train_blocks=5, prefix=3" in repr(problem)
    assert "train_blocks" not in ta.Problem(ta.AFDM()).settings()
    assert ta.Coverage.of(problem).train_blocks == [5, 5]


def test_a_checkpoint_for_blocks_warns_on_a_train_and_one_for_trains_is_saved(tmp_path):
    with pytest.warns(UserWarning, match="the unit is a train, not one block"):
        ta.load_predictor(small(), "proximal_doppler")
    ta.save_predictor(ta.UnrolledPredictor(small(), 2), path := tmp_path / "own.safetensors")
    assert ta.load_predictor(small(), path)(qpsk(5, 16)).shape == (5, 16)
    with pytest.warns(UserWarning, match="train_blocks is 6, not 5"):
        ta.load_predictor(small(blocks=6), path)


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda: small()(qpsk(4, 16), angles(16)), r"\[4, 16\], but .* trains \[..., 5, 16\]"),
        (lambda: ta.NMLSSPG(small())(qpsk(16)), "takes trains"),
        (lambda: ta.PerturbedAFDM(ta.load_predictor(small()))(qpsk(10, 16)), "takes trains"),
        (lambda: small(blocks=0), "train_blocks must be between 1 and 4096"),
        (lambda: small(prefix=17), "prefix must be between 0 and 16"),
        (lambda: small(blocks=None), "give train_blocks"),
        (lambda: small(acf="aperiodic"), "acf must be periodic"),
        (lambda: small(blocks=4096, dopplers=[-9, 9]), "too much work"),
        (lambda: ta.PerturbedAFDM(ta.NMLSSPG(small())).frozen(), "unit is a train"),
        (lambda: ta.export_onnx(ta.load_predictor(small()), "x.onnx"), "block by block"),
        (lambda: ta.tune_for_limits(ta.AFDM(), ta.RappPA(), train_blocks=4), "block by block"),
        (lambda: ta.load_predictor(small(theta_safe=math.pi)), "coverage.train_blocks=5"),
    ],
)
def test_what_cannot_work_says_so(work, words):
    with pytest.raises(ValueError, match=words):
        work()
