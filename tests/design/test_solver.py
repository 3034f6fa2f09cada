import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference
from tests.blocks import angles, gaussian, peak_at_one_percent, problem, qpsk, sidelobes_db

BACKENDS = ["torch", "numba"]
# From an independent float64 implementation: J, PAPR, PAPR 4x and sidelobes, all but J in dB.
TABLE = {
    (16, 0.0): (0.548, 9.5, 9.8, -20.7),
    (16, 0.5): (0.651, 7.2, 8.5, -19.9),
    (16, 1.0): (0.562, 6.3, 8.3, -18.0),
    (12, 0.0): (0.443, 9.4, 9.7, -21.6),
    (12, 0.5): (0.576, 6.6, 8.5, -20.7),
    (12, 1.0): (0.506, 5.4, 8.1, -18.0),
    (8, 0.0): (0.280, 9.4, 9.6, -23.6),
    (8, 0.5): (0.469, 5.5, 8.2, -22.0),
    (8, 1.0): (0.445, 4.3, 7.8, -18.0),
}


@pytest.mark.parametrize(
    ("settings", "rules", "warm"),
    [
        ({}, {}, False),
        ({"papr_weight": 1.0}, {}, True),
        ({"papr_weight": 0.0}, {"memory": 3, "tolerance": 1e-3}, False),
        ({"acf": "aperiodic", "oversampling": 2, "lag_weights": angles(15).abs()}, {}, False),
        ({}, {"memory": 1, "shrink": 0.3, "armijo": 0.2, "step_min": 0.5, "step_max": 2.0}, True),
    ],
)
def test_follows_the_dense_algorithm_iterate_by_iterate(settings, rules, warm):
    x, bounds = gaussian(4, 16), np.r_[0, np.full(15, math.pi / 8)]
    start = warm * angles(4, 16) * torch.tensor(bounds > 0)
    paths = [
        reference.algorithm_1(reference.dense_objective(block, **settings), bounds, theta, **rules)
        for block, theta in zip(x.numpy(), start.numpy(), strict=True)
    ]
    for count in range(21):
        solver = ta.NMLSSPG(problem(16, **settings), count, keep_best=False, **rules)
        solution = solver.solve(x, start if warm else None)
        for block, path in enumerate(paths):
            taken = min(count, len(path) - 1)
            np.testing.assert_allclose(solution.theta[block], path[taken][0], atol=1e-7)
            assert solution.value[block].item() == pytest.approx(path[taken][1], abs=1e-8)
            assert solution.iterations[block] == taken
    best = ta.NMLSSPG(problem(16, **settings), **rules).solve(x, start).value
    np.testing.assert_allclose(best, [min(value for _, value in path) for path in paths], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("divisor", "papr_weight"), TABLE)
def test_reaches_the_reference_table(backend, divisor, papr_weight):
    task, x = problem(theta_safe=math.pi / divisor, papr_weight=papr_weight), qpsk(6000, 64)
    solution = ta.NMLSSPG(task, keep_best=False, backend=backend).solve(x)
    s, (value, papr, papr_4x, lobes) = task.afdm(x, solution.theta), TABLE[divisor, papr_weight]
    assert solution.value.mean().item() == pytest.approx(value, abs=0.005)
    assert peak_at_one_percent(s) == pytest.approx(papr, abs=0.3)
    assert peak_at_one_percent(s, 4) == pytest.approx(papr_4x, abs=0.3)
    assert sidelobes_db(s) == pytest.approx(lobes, abs=0.15)
    assert_close(solution.value, task(x, solution.theta))


@pytest.mark.parametrize("backend", BACKENDS)
def test_reaches_the_aperiodic_reference(backend):
    solver = ta.NMLSSPG(problem(papr_weight=0.0, acf="aperiodic"), keep_best=False, backend=backend)
    assert solver.solve(qpsk(2000, 64)).value.mean().item() == pytest.approx(0.396, abs=0.005)


def test_a_block_does_not_depend_on_its_batch():
    solver, x = ta.NMLSSPG(problem()), qpsk(40, 64, dtype=torch.complex128)
    assert_close(torch.stack([solver(block) for block in x[:8]]), solver(x)[:8], atol=1e-7, rtol=0)
    x = x.to(torch.complex64)
    assert torch.equal(solver(x[13:30].flip(0)).flip(0), solver(x)[13:30])
    assert (torch.stack([solver(block) for block in x]) - solver(x)).abs().median() < 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_block_has_its_own_settings_and_stop(backend):
    x = qpsk(2, 3, 16)
    x[0, 0] = 0
    weights, bounds = torch.tensor([0.0, 0.4, 1.0]), torch.tensor([0.1, 0.3]).reshape(2, 1, 1)
    solution = ta.NMLSSPG(
        problem(16, theta_safe=bounds, papr_weight=weights), 3, backend=backend
    ).solve(x)
    for i, j in np.ndindex(2, 3):
        own = problem(16, theta_safe=bounds[i].item(), papr_weight=weights[j].item())
        assert_close(solution.theta[i, j], ta.NMLSSPG(own, 3)(x[i, j]), atol=1e-4, rtol=0)
    assert (solution.iterations[0, 0], solution.value[0, 0], solution.converged[0, 0]) == (
        0,
        1,
        True,
    )
    assert solution.iterations[1].tolist() == [3, 3, 3]
    assert not solution.converged[1].any()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_failed_line_search_stops_without_converging(backend):
    solver = ta.NMLSSPG(problem(), backend=backend, armijo=0.9999, max_backtracks=0)
    solution = solver.solve(qpsk(8, 64))
    assert not solution.theta.any()
    assert not solution.converged.any()


def test_theta_is_a_constant_to_autograd():
    assert not ta.NMLSSPG(problem())(
        gaussian(64).requires_grad_(), angles(64).requires_grad_()
    ).requires_grad


@pytest.mark.parametrize(
    ("task", "x", "message"),
    [
        (problem(), gaussian(64), "not complex64"),
        (problem(34), qpsk(34), "n=34 has a prime factor above 13"),
        (problem(pa=lambda s: ta.RappPA()(s), distortion_weight=0.5), qpsk(64), "distortion term"),
    ],
)
def test_numba_raises_where_auto_falls_back(task, x, message):
    with pytest.raises(ValueError, match=message):
        ta.NMLSSPG(task, backend="numba")(x)
    assert ta.NMLSSPG(task).solve(x).value < 0.9


@pytest.mark.parametrize(
    "settings",
    [{"max_iter": -1}, {"backend": "jax"}, {"shrink": 1.0}, {"memory": 0}, {"step_max": 1e-9}],
)
def test_mistakes_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ta.NMLSSPG(problem(), **settings)
