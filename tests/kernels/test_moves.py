"""The compiled moves and their backward pass, against torch in double precision."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import angles, gaussian, problem, qpsk
from tests.kernels.test_kernels import AMPLIFIERS
from torch_afdm.design.compiled import Kernels

pytestmark = pytest.mark.filterwarnings("ignore:at n=")

TERMS = ["papr", "sidelobes", "distortion", "leakage"]
CASES = {
    "n": st.sampled_from([3, 15, 16, 26, 64, 77, 80, 600]),
    "blocks": st.sampled_from([1, 3, 5, 16, 37]),
    "acf": st.sampled_from(["periodic", "aperiodic"]),
    "oversampling": st.integers(1, 4),
    "weighted": st.booleans(),
    "offsets": st.booleans(),
    "framed": st.booleans(),
    "alone": st.sampled_from([None, None, 0.0, 1.0]),
}


def case(n, blocks, weighted, offsets, framed, alone, **settings):
    """Return a problem with settings per block, and its symbols."""
    sizes, m = 0.05 + angles(blocks, seed=2).abs(), torch.arange(n)
    task = problem(
        n,
        theta_safe=sizes.unsqueeze(-1) * (m % 4 > 0 if framed else 1),
        max_offset=sizes if offsets else None,
        papr_weight=angles(blocks, seed=3).abs() * 2 if alone is None else alone,
        mu=12.0,
        lag_weights=angles(n - 1).abs() if weighted else None,
        **settings,
    )
    return task, gaussian(blocks, n, dtype=torch.complex64) * (m % 7 < 6 if framed else 1)


def twins(task, steps, moves):
    """Return a compiled predictor whose every weight matters, and the same in double precision."""
    fast = ta.UnrolledPredictor(task, steps, 8, TERMS, "numba", moves=moves)
    fast.output.data += angles(*fast.output.shape) / 3
    exact = copy.deepcopy(fast).double()
    exact.backend = "torch"
    return fast, exact


def gradients(predictor, x):
    x = x.clone().requires_grad_()
    theta = predictor(x)
    incoming = gaussian(*x.shape, seed=5)
    incoming = (incoming if theta.is_complex() else incoming.real).to(theta)
    return torch.autograd.grad(theta, [x, *predictor.step_weights()], incoming)


def assert_near(found, expected, tolerance):
    for mine, theirs in zip(found, expected, strict=True):
        assert (mine - theirs).norm() <= tolerance * theirs.norm()


@pytest.mark.filterwarnings("ignore:the amplifier is driven")
@settings(max_examples=120)
@given(
    **CASES,
    warm=st.booleans(),
    moving=st.booleans(),
    pa=st.sampled_from(AMPLIFIERS),
    moves=st.sampled_from([TERMS, TERMS, TERMS[::-1], TERMS[:1], TERMS[1:]]),
)
@torch.no_grad()
def test_compiled_moves_agree_with_torch(warm, moving, pa, moves, **drawn):
    leaks = pa is not None and drawn["oversampling"] > 2
    weights = {"distortion_weight": 0.3 * (pa is not None), "leakage_weight": 0.3 * leaks}
    task, x = case(**drawn, **weights, pa=pa, dopplers=[-0.3, 1.0] if moving else None)
    theta0 = ta.NMLSSPG(task, 1)(x) if warm else None
    fast, exact = twins(task, 3, moves)
    assert (fast(x, theta0) - exact(x.cdouble(), theta0)).abs().mean() < 2e-5


@settings(max_examples=80)
@given(**CASES, steps=st.sampled_from([1, 2, 3, 10]))
def test_the_compiled_backward_pass_agrees_with_autograd(steps, **drawn):
    task, x = case(**drawn)
    fast, exact = twins(task, steps, TERMS[:2])
    assert_near(gradients(fast, x), gradients(exact, x.cdouble()), 2e-3)


@pytest.mark.parametrize("max_offset", [None, 0.22])
@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_silent_blocks_and_extreme_symbols_have_their_gradients(max_offset, scale):
    fast, exact = twins(problem(16, max_offset=max_offset), 2, TERMS[:2])
    x = scale * gaussian(6, 16, dtype=torch.complex64)
    x[2] = 0
    found = gradients(fast, x)
    assert not found[0][2].any()
    assert_near([part.cdouble() for part in found], gradients(exact, x.cdouble()), 1e-3)


@pytest.fixture
def undone(monkeypatch):
    """The shape of each batch whose backward pass ran compiled."""
    shapes, undo = [], Kernels.undo
    monkeypatch.setattr(Kernels, "undo", lambda *a: shapes.append(a[2].shape) or undo(*a))
    return shapes


def test_a_large_batch_takes_the_kernel_in_any_number_of_threads(undone, threads):
    task, x = problem(max_offset=0.22), qpsk(7, 331, 64)
    predictor = ta.load_predictor(task, steps=2)
    found = []
    for count in (1, 3):
        threads(count)
        found.append(gradients(predictor, x))
    gradients(predictor, x[0, :8])
    gradients(ta.load_predictor(task.replace(dopplers=[0.5]), steps=2), x[0])
    expected = gradients(ta.load_predictor(task, backend="torch", steps=2), x)
    assert undone == [x.shape] * 2
    assert torch.equal(found[0][0], found[1][0])
    for one in found:
        assert_near(one, expected, 1e-3)


@pytest.mark.parametrize("learns", [True, False])
def test_second_derivatives_and_batched_gradients_pass_the_kernel_by(learns, undone):
    found = []
    for backend in ("auto", "torch"):
        predictor = ta.load_predictor(problem(max_offset=0.22), backend=backend, steps=2)
        x = qpsk(64, 64).requires_grad_()
        s = ta.PerturbedAFDM(predictor.requires_grad_(learns))(x)
        many = gaussian(2, 64, 64, dtype=torch.complex64)
        batched = torch.autograd.grad(s, x, many, retain_graph=True, is_grads_batched=True)
        [first] = torch.autograd.grad(s, x, many[0], create_graph=True)
        found.append([*batched, first, *torch.autograd.grad(first.abs().square().sum(), x)])
    assert not undone
    assert_near(*found, 1e-3)


def test_weights_that_change_before_the_backward_pass_are_refused():
    predictor = ta.load_predictor(problem(), steps=2)
    theta = predictor(qpsk(64, 64))
    with torch.no_grad():
        predictor.output += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        theta.sum().backward()


def test_the_leakages_overdrive_is_no_cause_for_a_warning():
    pa = AMPLIFIERS[-1].at_backoff(12.0)
    task, x = problem(pa=pa, leakage_weight=1.0, oversampling=4, max_offset=0.1), qpsk(4, 64)
    fast, exact = twins(task, 1, TERMS)
    for predictor in (fast, exact):
        predictor.output.data[:, -1, -1] = 2  # It asks for many times the capture's peak.
    with torch.no_grad():
        assert_close(fast(x), exact(x.cdouble()).cfloat(), atol=1e-4, rtol=0)


def test_the_symbols_may_be_overwritten_before_the_backward_pass(undone):
    predictor, x = ta.load_predictor(problem(), steps=2), qpsk(64, 64)
    first, second = predictor(x).square().sum(), predictor(x.clone()).square().sum()
    x.zero_()
    found = [torch.autograd.grad(loss, predictor.output) for loss in (first, second)]
    assert_close(*found, atol=0, rtol=0)
    assert len(undone) == 2
