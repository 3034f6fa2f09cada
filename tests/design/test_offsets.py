"""Offsets: their objective, their bounds, and the designers on both back ends."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

import torch_afdm as ta
from tests.blocks import angles, gaussian, problem, qpsk
from tests.reference import dense_objective, modulation_matrix

FRAME = ta.Frame.of(48, pilots=[0, 7, 30], empty=range(20, 26))
AMPLIFIED = {"pa": ta.RappPA(2.0), "distortion_weight": 0.3, "leakage_weight": 0.2}
SETTINGS = {
    "usual": (64, {}),
    "odd": (45, {"acf": "aperiodic", "oversampling": 2}),
    "zone": (32, {"lag_weights": torch.arange(31.0) % 3, "dopplers": [-1, 0.5]}),
    "amplified": (32, {"oversampling": 3, **AMPLIFIED}),
    "frame": (48, {"theta_safe": FRAME.bounds(0.1)}),
}


def length(z):
    return torch.linalg.vector_norm(z, dim=-1)


def check_bounds(x, d, budget, free=True):
    moving = x * free
    assert not d[moving == 0].any()
    torch.testing.assert_close(length(x + d), length(x))
    assert (length(d) <= budget * length(moving) * (1 + 1e-5)).all()


class Free(nn.Module):
    """A user's designer that declares nothing, and returns offsets."""

    def forward(self, x):
        return 0.1j * x.roll(1, -1) * x.abs()


@pytest.mark.parametrize(
    ("n", "settings"),
    [(16, {}), (21, {"acf": "aperiodic", "oversampling": 3, "papr_weight": 0.3, "mu": 7.0})],
)
def test_the_objective_and_its_gradients_equal_those_of_dense_matrices(n, settings):
    task, x = problem(n, max_offset=0.3, **settings), 2.5 * gaussian(n)
    d = task.project(gaussian(n, seed=1), x).requires_grad_()
    value, gradient = dense_objective(x.numpy(), **settings)(d.numpy(force=True))
    task(x, d).backward()
    assert task(x, d).item() == pytest.approx(value)
    np.testing.assert_allclose(d.grad, gradient, atol=1e-9)
    np.testing.assert_allclose(task.gradients(x, d.detach()).sum(-1), gradient, atol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"dopplers": [0.5], "oversampling": 3, **AMPLIFIED}])
def test_gradcheck_of_the_objective_away_from_the_sphere_too(settings):
    task = problem(6, max_offset=0.2, **settings)
    inputs = gaussian(2, 6).requires_grad_(), (0.3 * gaussian(2, 6, seed=1)).requires_grad_()
    assert gradcheck(task, inputs, fast_mode=True)
    assert gradgradcheck(task, inputs, fast_mode=True)
    [expected] = torch.autograd.grad(task(*inputs).sum(), inputs[1])
    torch.testing.assert_close(task.gradients(*inputs).sum(-1), expected)


def test_the_layer_and_its_backward_pass_equal_the_dense_matrix():
    afdm, x, incoming = ta.AFDM(9, 0.07, 0.3), gaussian(9).requires_grad_(), gaussian(9, seed=1)
    matrix = torch.from_numpy(modulation_matrix(9, 0.07, 0.3))
    s = ta.PerturbedAFDM(Free(), afdm, detach=True)(x)
    torch.testing.assert_close(s, matrix @ (x + Free()(x)))
    torch.testing.assert_close(torch.autograd.grad(s, x, incoming)[0], matrix.mH @ incoming)
    assert gradcheck(ta.PerturbedAFDM(Free(), afdm), [x])


def test_gradcheck_through_the_predictor_in_a_frame():
    task = problem(8, max_offset=0.22, theta_safe=torch.arange(8) % 4 * 0.1)
    layer = ta.PerturbedAFDM(ta.UnrolledPredictor(task, 3)).double()
    assert gradcheck(layer, [gaussian(2, 8).requires_grad_()], fast_mode=True)


@given(st.integers(2, 20), st.floats(0, 1), st.integers(-6, 6), st.integers(0, 99))
def test_a_projection_lies_in_the_cap_and_stays_there(n, budget, decade, seed):
    free = angles(n, seed=seed) > -0.2
    task = problem(n, max_offset=budget, theta_safe=free * 0.1, acf="aperiodic")
    x = 3 * gaussian(4, n, seed=seed)
    x[0], x[1, 0] = 0, 0
    d = task.project(10.0**decade * gaussian(4, n, seed=seed + 1), x)
    check_bounds(x, d, budget, free)
    torch.testing.assert_close(task.project(d, x), d)


@pytest.mark.parametrize("scale", [0.05, 1.0, 4.0])
def test_the_projection_is_the_nearest_point_as_scipy_finds_it(scale):
    x, wanted = gaussian(6), scale * gaussian(6, seed=2)
    u, w = (torch.view_as_real(z).flatten().numpy() for z in (x, wanted))
    limits = [
        {"type": "eq", "fun": lambda d: (u + d) @ (u + d) - u @ u},
        {"type": "ineq", "fun": lambda d: 0.3**2 * u @ u - d @ d},
    ]
    found = minimize(lambda d: (d - w) @ (d - w), 0 * u, constraints=limits, tol=1e-12).x
    ours = problem(6, max_offset=0.3).project(wanted, x)
    np.testing.assert_allclose(torch.view_as_real(ours).flatten(), found, atol=1e-5)


def test_the_solver_reaches_the_optimum_that_scipy_finds_with_dense_matrices():
    x = gaussian(12, seed=3).numpy()
    objective, energy = dense_objective(x, mu=5.0), np.vdot(x, x).real
    limits = [
        {"type": "eq", "fun": lambda d: np.sum(abs(x + d.view(complex)) ** 2) - energy},
        {"type": "ineq", "fun": lambda d: 0.15**2 * energy - d @ d},
    ]
    found = minimize(
        lambda d: objective(d.view(complex))[0], np.zeros(24), constraints=limits, tol=1e-12
    )
    solver = ta.NMLSSPG(problem(12, max_offset=0.15, mu=5.0), 300, tolerance=1e-12)
    solution = solver.solve(torch.from_numpy(x))
    assert solution.value.item() == pytest.approx(found.fun, abs=1e-6)
    np.testing.assert_allclose(solution.theta, found.x.view(complex), atol=1e-3)


@pytest.mark.parametrize("make", [ta.NMLSSPG, ta.UnrolledPredictor])
@pytest.mark.parametrize("case", SETTINGS)
@torch.no_grad()
def test_the_kernels_equal_torch_and_keep_the_bounds(case, make):
    n, settings = SETTINGS[case]
    budgets = torch.linspace(0.05, 0.4, 35)
    x, free = 1.2 * gaussian(35, n, dtype=torch.complex64), True
    if case == "frame":
        x, free = FRAME.fill(FRAME.extract(x)), FRAME.data
    x[20, 3], x[21], budgets[22] = 0, 0, 0  # The other groups of 16 step among the samples.
    task = problem(n, max_offset=budgets, **settings)
    fast, slow = (make(task, 3, backend=backend) for backend in ("numba", "torch"))
    for start in (None, 9 * x.roll(1, -1)):
        d = fast(x, start)
        check_bounds(x, d, budgets, free)
        check_bounds(x, slow(x, start), budgets, free)
        assert (d - slow(x, start)).abs().amax(-1).quantile(0.9) < 1e-3
    torch.testing.assert_close(ta.PerturbedAFDM(fast)(x), task.afdm(x + fast(x)))
    assert task(x, fast(x))[:16].mean() < 0.9
    alone = make(task.replace(max_offset=0.4), 3, backend="numba")
    torch.testing.assert_close(alone(x[-1]), fast(x)[-1], atol=1e-3, rtol=0)
    torch.testing.assert_close(alone(x[-1], d[-1]), fast(x, d)[-1], atol=1e-3, rtol=0)


def test_beyond_its_zeros_theta_safe_plays_no_part():
    x, free = qpsk(4, 16), torch.arange(16) != 5
    narrow, wide = (problem(16, max_offset=0.2, theta_safe=free * k) for k in (0.01, 3.0))
    d = ta.NMLSSPG(narrow)(x)
    assert torch.equal(d, ta.NMLSSPG(wide)(x))
    assert d.ne(0).all(0).tolist() == free.tolist()


def test_a_users_term_and_the_direct_predictor_keep_the_bounds():
    class FirstSample(ta.Term):
        def value(self, s, origin):
            return 1 + s[..., 0].abs().square()

    task, x = problem(16, max_offset=0.3, extra_terms=[(1.0, FirstSample())]), qpsk(20, 16)
    d = ta.NMLSSPG(task)(x)
    check_bounds(x, d, 0.3)
    assert task.afdm(x + d)[:, 0].abs().mean() < 0.2 * task.afdm(x)[:, 0].abs().mean()
    check_bounds(x, ta.DirectPredictor(task)(x), 0.3)


def test_a_problem_keeps_its_kind_through_replace_and_pickle():
    task = pickle.loads(pickle.dumps(problem(16, max_offset=0.2))).replace(mu=9.0)
    x = qpsk(2, 16)
    assert "max_offset=0.2" in repr(task)
    assert ta.NMLSSPG(task)(x).is_complex()
    assert repr(task.replace(max_offset=None)) == repr(problem(16, mu=9.0))
    assert not ta.GPS(task.afdm, 2, problem=task)(x).is_complex()


def test_the_wrong_kind_is_named():
    x, task = qpsk(2, 16), problem(16, max_offset=0.2)
    with pytest.raises(TypeError, match="must be complex offsets"):
        task(x, x.real)
    with pytest.raises(TypeError, match=r"Offsets need Problem\(max_offset"):
        problem(16)(x, x)
    with pytest.raises(TypeError, match="theta0 must be complex offsets"):
        ta.WarmStart(ta.NMLSSPG(problem(16)), ta.NMLSSPG(task))(x)
    with pytest.raises(TypeError, match=r"call project\(d, x\)"):
        task.project(x)
    with pytest.raises(ValueError, match="max_offset must be between 0 and 1"):
        problem(16, max_offset=22)
    with pytest.raises(ValueError, match="max_offset"):
        ta.NMLSSPG(problem(16, max_offset=torch.full((3,), 0.2)))(x)
