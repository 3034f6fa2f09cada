import copy
import json
import math
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import angles, gaussian, problem, qpsk
from torch_afdm.design.backend import backend_of
from torch_afdm.design.terms import Sidelobes, SmoothPAPR
from torch_afdm.evaluation import compare
from torch_afdm.kernels import elementary, lanes, structs
from torch_afdm.kernels.rows import read
from torch_afdm.numerics import bridge

_rows_at = structs.pointer_to(structs.RealRows)


@numba.njit
def _tabulate(values, table):
    """Fill ``table [4, WIDTH]``, whose address must be a multiple of 64."""
    rows, v = _rows_at(table.ctypes.data), read(structs.floats_at(values.ctypes.data), 0)
    turn = elementary.phasor(v)
    rows[0], rows[1] = lanes.real(turn), lanes.imag(turn)
    rows[2], rows[3] = elementary.exp(v * 9), elementary.log(v * v)


def test_elementary_functions_match_numpy():
    table = torch.empty(4, lanes.WIDTH).numpy()  # torch aligns to 64 bytes.
    for values in np.linspace(-math.pi, math.pi, 1600, dtype=np.float32).reshape(100, -1):
        _tabulate(values, table)
        exact = values.astype(float)
        np.testing.assert_allclose(table[:2], [np.cos(exact), np.sin(exact)], atol=6e-7)
        np.testing.assert_allclose(table[2], np.exp(9 * exact), rtol=3e-6)
        np.testing.assert_allclose(table[3], np.log(exact**2), atol=2e-6)


MEASURED = ta.MemoryPolynomialPA(
    torch.tensor([[2, 0.2j, -0.05], [0.1, 0, 0], [-0.6 + 0.2j, 0.05, 0]]), 1.0
).at_backoff(5.0)
MEASURED.latency = 0.2
AMPLIFIERS = [
    None,
    None,
    ta.RappPA(1.0),
    ta.RappPA(-3.0, nominal_power=2.0, smoothness=3.5, phase_gain=0.8, phase_order=3.0).at_backoff(
        2
    ),
    MEASURED,
]


@pytest.mark.parametrize("n", [*range(2, 17), 32, 39, 48, 49, 64, 77, 128, 176, 600, 1200, 1584])
@pytest.mark.parametrize("blocks", [1, 19])
def test_the_compiled_layer_modulates_as_the_dense_matrix_does(n, blocks):
    afdm, x = ta.AFDM(n, 2 / n, 0.3), 7 * gaussian(blocks, n, dtype=torch.complex64)
    solver = ta.NMLSSPG(ta.Problem(afdm), 1, backend="numba")
    rotated, k = (x * torch.exp(1j * solver(x))).numpy(), np.arange(n)
    turns = 2 / n * k[:, None] ** 2 + np.outer(k, k) / n + 0.3 * k**2
    expected = rotated @ np.exp(2j * np.pi * turns).T / n**0.5
    np.testing.assert_allclose(solver.modulated(x), expected, atol=1e-4)
    assert torch.equal(ta.PerturbedAFDM(solver)(x), solver.modulated(x))


@pytest.mark.filterwarnings("ignore:the amplifier is driven", "ignore:at n=")
@settings(max_examples=120)
@given(
    n=st.sampled_from([3, 8, 15, 16, 26, 48, 64, 77, 80, 128, 243, 600, 2048, 3276]),
    blocks=st.sampled_from([1, 3, 5, 17]),
    acf=st.sampled_from(["periodic", "aperiodic"]),
    oversampling=st.integers(1, 4),
    weighted=st.booleans(),
    warm=st.booleans(),
    pa=st.sampled_from(AMPLIFIERS),
    alone=st.sampled_from([None, None, 0.0, 1.0]),
)
def test_kernels_agree_with_torch(n, blocks, acf, oversampling, weighted, warm, pa, alone):
    task = problem(
        n,
        theta_safe=2 * angles(blocks, n, seed=2).clamp(min=0) + 0.05 * (torch.arange(n) == 1),
        papr_weight=angles(blocks, seed=3).abs() * 2 if alone is None else alone,
        pa=pa,
        distortion_weight=0.0 if pa is None else alone or 0.3,
        mu=12.0,
        acf=acf,
        lag_weights=angles(n - 1).abs() if weighted else None,
        oversampling=oversampling,
    )
    x, start = gaussian(blocks, n, dtype=torch.complex64), angles(blocks, n) if warm else None
    fast, exact = (
        ta.NMLSSPG(task, 2, backend="numba").solve(x, start),
        ta.NMLSSPG(task, 2).solve(x.cdouble(), start),
    )
    assert (fast.theta - exact.theta).abs().mean() < 2e-4
    value, slope = task.engine.kernels(x).differentiate(x, theta := angles(blocks, n, seed=4))
    true_value, true_slope = task.engine.objective(x.cdouble()).value_and_gradient(theta)
    assert_close(value, true_value.float(), atol=1e-4, rtol=1e-3)
    assert (slope - true_slope).norm() < 1e-3 * true_slope.norm()
    assert_close(fast.value, task(x.cdouble(), fast.theta).float(), atol=1e-4, rtol=1e-4)
    predictor = ta.UnrolledPredictor(
        task, steps=3, terms=["papr", "distortion", "sidelobes"][warm:], backend="numba"
    ).requires_grad_(False)
    predictor.output += angles(*predictor.output.shape) / 2
    theta, predictor.backend = predictor(x, start), "torch"
    assert (theta - predictor(x.cdouble(), start)).abs().mean() < 2e-5


def test_the_longest_block():
    task, x = problem(65_536), qpsk(65_536)
    assert_close(
        ta.NMLSSPG(task, 2, backend="numba")(x),
        ta.NMLSSPG(task, 2, backend="torch")(x),
        atol=1e-3,
        rtol=0,
    )


@pytest.mark.parametrize("make", [ta.NMLSSPG, ta.load_predictor])
def test_threads_change_nothing(make, threads, monkeypatch):
    x = qpsk(3073, 64)
    designer = make(problem(papr_weight=torch.linspace(0, 1, len(x))), backend="numba")
    pools = []
    monkeypatch.setattr(
        bridge, "ThreadPoolExecutor", lambda n: pools.append(n) or ThreadPoolExecutor(n)
    )
    threads(1)
    expected = designer(x)
    threads(3)
    assert torch.equal(designer(x), expected)
    assert pools == [2]
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(theta, expected) for theta in pool.map(designer, [x] * 8))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("make", [ta.NMLSSPG, ta.load_predictor])
def test_forked_workers_after_the_parent(make, threads):
    threads(2)
    designer, batches = make(problem(), backend="numba"), list(qpsk(2, 2500, 64))
    expected = [designer(x) for x in batches]
    loader = torch.utils.data.DataLoader(
        batches,
        None,
        collate_fn=designer,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_close(list(loader), expected, atol=0, rtol=0)


@pytest.mark.slow
def test_compiles_once_per_version_even_in_a_read_only_install(tmp_path, python):
    package = shutil.copytree(
        Path(ta.__file__).parent,
        tmp_path / "torch_afdm",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # A file in a folder's place stops even root from writing there.
    for source in (package / "kernels").rglob("__init__.py"):
        source.with_name("__pycache__").touch()
    (tmp_path / "file").touch()
    np.save(tmp_path / "x.npy", qpsk(200, 64))
    results = set()

    def run(cache, *command):
        places = {"XDG_CACHE_HOME": str(tmp_path / cache), "NUMBA_CACHE_DIR": ""}
        return python(*command, **places, NUMBA_DEBUG_CACHE="1")

    def loads_a_small_kernel(cache):
        code = "from torch_afdm.kernels.terms import papr; assert papr.evaluate()"
        return "data loaded" in run(cache, "-c", code).out

    for cold in (True, False):
        result = run(
            "cache", *["-m", "torch_afdm", "design", "x.npy", "-o", "out.npz", "--papr-weight", "1"]
        )
        assert "compiled by Numba" in result.out
        assert ("compiling the solver kernel" in result.err) == cold
        results.add(np.load(tmp_path / "out.npz")["theta"].tobytes())
    assert len(results) == 1  # Fresh code and cached code round alike.
    assert [loads_a_small_kernel(cache) for cache in ("file", "cache")] == [False, True]
    with (package / "kernels" / "elementary.py").open("a") as source:
        source.write("# A change to a file that the cached function only calls into.\n")
    assert not loads_a_small_kernel("cache")


@pytest.mark.parametrize(("shape", "acf"), [((3, 30, 64), "periodic"), ((1, 4096), "aperiodic")])
def test_the_problems_compiled_backward_agrees_with_torch(shape, acf):
    task = problem(shape[-1], acf=acf, oversampling=2, mu=5.0, papr_weight=angles(shape[-2]).abs())
    x, far = gaussian(*shape), 20 * angles(*shape[1:])  # far outside the bounds

    def derivatives(x):
        theta = far.to(x.real).requires_grad_()
        value = task(x, theta)
        [first] = torch.autograd.grad(value.square().sum(), theta, retain_graph=True)
        [again] = torch.autograd.grad(value.square().sum(), theta, create_graph=True)
        [second] = torch.autograd.grad(again.square().sum(), theta)
        return value.grad_fn.name(), [part.detach().double() for part in (value, first, second)]

    (name, fast), (_, exact) = derivatives(x.cfloat()), derivatives(x)
    assert name == "PrecomputedBackward"
    assert all((a - b).norm() < 1e-4 * b.norm() for a, b in zip(fast, exact, strict=True))


class Steeper(Sidelobes):
    def value(self, s, origin):
        return super().value(s, origin) ** 2


@pytest.mark.parametrize(
    "terms",
    [
        [SmoothPAPR(20, 4)],
        [SmoothPAPR(3, 1)],
        [SmoothPAPR(20, 1), SmoothPAPR(20, 1)],
        [Sidelobes("aperiodic", None)],
        [Sidelobes("periodic", torch.arange(63.0))],
        [Steeper("periodic", None)],
    ],
)
def test_a_term_is_not_taken_for_its_namesake(terms):
    class Own(ta.Problem):
        def _terms(self):
            return [(torch.tensor(1 / len(terms)), term) for term in terms]

    task, x = Own(ta.AFDM()), qpsk(64, 64)
    solution = ta.NMLSSPG(task, 5).solve(x)
    signals = [task.afdm(x, theta) for theta in (solution.theta, None)]
    expected = terms[0].value(signals[0], None) / terms[0].value(signals[1], None)
    assert_close(solution.value, expected, atol=1e-4, rtol=0)
    assert_close(task(x, solution.theta.requires_grad_()), expected, atol=1e-4, rtol=0)
    with torch.no_grad():
        assert_close(
            ta.load_predictor(task)(x),
            ta.load_predictor(task, backend="torch")(x),
            atol=1e-3,
            rtol=0,
        )


class Onset(ta.Term):
    def value(self, s, origin):
        return s[..., :4].abs().square().mean(-1)


def test_an_extra_term_takes_its_share_and_is_minimised():
    plain, x, theta = problem(20, papr_weight=0.3), qpsk(30, 20), angles(30, 20).float()
    task = plain.replace(extra_terms=[(0.6, Onset())])
    before, after = (Onset().value(plain.afdm(x, t), None) for t in (None, theta))
    assert_close(task(x, theta), 0.4 * plain(x, theta) + 0.6 * after / before)
    for designer in (ta.NMLSSPG(task), ta.load_predictor(task).requires_grad_(False)):
        assert designer.obstacle(x) == "the onset term has no kernel for its settings"
        assert (Onset().value(ta.PerturbedAFDM(designer)(x), None) / before).mean() < 0.4
    with pytest.raises(ValueError, match=r"add up to 1\.2"):
        plain.replace(extra_terms=[(0.6, Onset())] * 2)
    with pytest.raises(TypeError, match="pairs of a weight and a Term"):
        plain.replace(extra_terms=[Onset()])


def test_an_amplifier_that_is_changed_in_place_is_followed():
    x = qpsk(9, 64) / 2
    for pa, change in (
        (ta.RappPA(), lambda pa: setattr(pa, "ibo_db", -5.0)),
        (copy.deepcopy(MEASURED), lambda pa: pa.coefficients.data[2].mul_(2)),
    ):
        task = problem(pa=pa, distortion_weight=1.0)
        solver = ta.NMLSSPG(task, 3, backend="numba")
        first = solver(x)
        change(pa)
        solution = solver.solve(x)
        assert not torch.allclose(first, solution.theta, atol=1e-3)
        assert_close(solution.value, task(x, solution.theta), atol=1e-4, rtol=0)


def test_the_kernel_warns_of_an_overdriven_amplifier(recwarn):
    solver = ta.NMLSSPG(problem(pa=MEASURED, distortion_weight=1.0), 1, backend="numba")
    with pytest.warns(UserWarning, match="driven beyond"):
        solver(2 * qpsk(64))
    solver(0.1 * qpsk(64))
    assert not recwarn


def test_the_layer_does_not_bypass_hooks_or_gradients():
    solver, x, seen = ta.NMLSSPG(problem()), qpsk(5, 64), []
    assert ta.PerturbedAFDM(solver)(x.clone().requires_grad_()).requires_grad
    solver.register_forward_hook(lambda *_: seen.append(1) or torch.zeros(64))
    assert_close(ta.PerturbedAFDM(solver)(x), ta.AFDM()(x))
    assert seen


def test_compare_says_which_back_end_ran_and_draws_the_curves(cli):
    said = cli("compare --n 34 --blocks 4 --designers solver predictor:3 --no-curves").out
    assert "Ran in torch, since n=34 has a prime factor above 13: solver, predictor:3" in said
    result = json.loads(cli("compare --n 48 --blocks 300 --designers solver predictor --json").out)
    curves = {(row["designer"], row["depth"]): row["objective"] for row in result["tradeoff"]}
    for row, depth in zip(result["designers"], (20, 8), strict=True):
        assert row["backend"] == "compiled by Numba"
        assert curves[row["designer"], depth] == pytest.approx(row["objective"], rel=1e-5)
    assert curves["predictor", 32] < curves["predictor", 8] < curves["predictor", 2]
    assert curves["solver", 500] < curves["solver", 20] < curves["solver", 5]


@pytest.mark.slow
def test_without_the_jit_all_runs_in_torch(python, tmp_path):
    np.save(tmp_path / "x.npy", qpsk(5, 64))
    command = "-m torch_afdm design x.npy -o out.npz --method predictor+solver:2"
    assert "in torch" in python(*command.split(), NUMBA_DISABLE_JIT="1").out


def test_only_what_ran_wholly_compiled_is_called_so():
    class Halved(ta.NMLSSPG):
        def forward(self, x):
            return super().forward(x) / 2

    task = ta.Problem(ta.AFDM(16))
    solver, predictor = ta.NMLSSPG(task, 2), ta.load_predictor(task)
    ways = {
        "compiled by Numba": [ta.WarmStart(solver, predictor), torch.nn.Sequential(solver)],
        "partly in torch": [
            ta.WarmStart(ta.DirectPredictor(task), solver),
            ta.WarmStart(solver, ta.UnrolledPredictor(task, backend="torch")),
            torch.nn.Sequential(predictor, torch.nn.Hardtanh(-0.1, 0.1)),
            torch.nn.Sequential(ta.PerturbedAFDM(solver), torch.nn.Identity()),
            Halved(task),
        ],
        "in torch": [ta.DirectPredictor(task), ta.ClipAndFilter(task.afdm, 4.0)],
    }
    designers = {f"{way} {k}": d for way, parts in ways.items() for k, d in enumerate(parts)}
    scores = compare(task, designers | {"plain": None, "ofdm": ta.AFDM(16, 0, 0)}, blocks=20)
    assert [scores[name].backend.split(",")[0] for name in designers] == [k[:-2] for k in designers]
    marked = [row.split("  ")[0] for row in str(scores).splitlines() if re.search(r"\d\*", row)]
    assert marked == [name for name in designers if "torch" in name]
    assert "not like for like" in str(scores)
    panel = scores.figure().axes[0]
    marked = [text.xy for text in panel.texts if text.get_text() == "in torch"]
    assert [tuple(line.get_xydata()[0]) in marked for line in panel.lines] == [
        "torch" in k for k in designers
    ]
    assert backend_of(torch.compile(predictor), qpsk(4, 16)).startswith("in torch")
    scores = compare(task, {"solver": solver}, blocks=20)
    assert "*" not in str(scores)
    assert not scores.figure().axes[0].texts
