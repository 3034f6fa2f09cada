"""What the shipped checkpoints achieve, on blocks that training never drew."""

import functools
import math

import pytest
import torch

import torch_afdm as ta
from benchmarks.moves import without_moves
from tests.blocks import ONE_DEPTH, peak_at_one_percent, problem, qpsk, seeded, sidelobes_db
from torch_afdm.evaluation import measure_ber


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def objectives(task, x):
    """Return the mean objective of the predictor, and of the 20-iteration solver."""
    return torch.stack([task(x, make(task)(x)).mean() for make in (ta.load_predictor, ta.NMLSSPG)])


def test_beats_the_solver_over_the_nine_settings():
    x = qpsk(4000, 64)
    tasks = [
        problem(theta_safe=math.pi / k, papr_weight=w) for k in (16, 12, 8) for w in (0, 0.5, 1)
    ]
    learned, classical = torch.stack([objectives(task, x) for task in tasks]).T
    assert learned.mean() < classical.mean()
    assert (learned / classical).max() <= 1.02


@pytest.mark.parametrize(("oversampling", "limit_db"), [(1, 4.0), (4, 5.0)])
def test_peaks(oversampling, limit_db):
    layer = ta.PerturbedAFDM(ta.load_predictor(problem(papr_weight=1.0, oversampling=oversampling)))
    assert peak_at_one_percent(layer(qpsk(10_000, 64)), oversampling) <= limit_db


@pytest.mark.parametrize("n", [1024, 4096])
def test_beats_the_solver_on_long_blocks(n):
    learned, classical = objectives(problem(n), qpsk(64, n))
    assert learned < classical


@pytest.mark.parametrize("acf", ["periodic", "aperiodic"])
@pytest.mark.parametrize("theta_safe", [math.pi / 32, math.pi / 4])
@pytest.mark.parametrize(
    ("n", "name"), [(16, "bpsk"), (16, "64qam"), (100, "16qam"), (512, "bpsk")]
)
def test_is_close_to_the_solver_at_the_corners_of_its_range(acf, theta_safe, n, name):
    x = ta.Constellation(name).sample(16_000 // n, n, generator=seeded())
    learned, classical = objectives(problem(n, acf=acf, theta_safe=theta_safe), x)
    assert learned < 1.05 * classical


@pytest.mark.parametrize("papr_weight", [0.5, 1.0])
def test_warm_starts(papr_weight):
    task, x = problem(papr_weight=papr_weight), qpsk(2000, 64)
    predictor, cold = ta.load_predictor(task), ta.NMLSSPG(task, 20).solve(x).value.mean()
    assert task(x, ta.WarmStart(predictor, ta.NMLSSPG(task, 5))(x)).mean() < cold
    assert (
        task(x, ta.WarmStart(ta.NMLSSPG(task, 3), predictor)(x)).mean()
        < task(x, predictor(x)).mean()
    )


@pytest.mark.slow
@pytest.mark.parametrize("divisor", [16, 8, 6, 4])
@pytest.mark.parametrize("papr_weight", [0.0, 0.5, 1.0])
def test_more_steps_reach_the_solver(divisor, papr_weight):
    task, x = problem(theta_safe=math.pi / divisor, papr_weight=papr_weight), qpsk(4000, 64, seed=5)
    learned = functools.partial(ta.load_predictor, task)

    def mean(designer):
        return task(x, designer(x)).mean()

    assert mean(learned()) <= 1.005 * mean(learned(ONE_DEPTH))
    assert mean(learned(steps=16)) <= 1.01 * mean(ta.NMLSSPG(task, 20))
    assert mean(learned(steps=32)) <= (1.05 if divisor == 4 else 1.01) * mean(ta.NMLSSPG(task, 500))


@pytest.mark.parametrize("steps", [1, 5, 64])
def test_any_depth_is_differentiable_compiled_and_saved(steps, tmp_path):
    task, x = problem(30), qpsk(50, 30)
    predictor = ta.load_predictor(task, steps=steps)
    with torch.enable_grad():
        value = task(x, predictor(x)).mean()
        value.backward()
    assert predictor.output.grad.flatten(1).any(1).tolist() == [True] * steps
    assert predictor.obstacle(x) is None
    assert task(x, predictor(x)).mean() == pytest.approx(value.item(), rel=2e-3)
    ta.save_predictor(predictor, tmp_path / "p")
    assert torch.equal(ta.load_predictor(task, tmp_path / "p")(x), predictor(x))
    with pytest.raises(ValueError, match=f"steps is 9, but .* for {steps} steps alone"):
        ta.load_predictor(task, tmp_path / "p", steps=9)
    with pytest.raises(ValueError, match="steps must be between 1 and 64"):
        ta.load_predictor(task, steps=65)
    with pytest.raises(ValueError, match="steps must be between 2 and 64"):
        ta.load_predictor(task, "any_depth", steps=1)


@pytest.mark.parametrize("case", ["pilots", "empty", "zone", "256qam"])
def test_is_close_to_the_solver_on_real_frames(case):
    m, x = torch.arange(120), qpsk(300, 120)
    settings = {
        "pilots": {"theta_safe": (m % 6 > 0) * math.pi / 8},
        "zone": {"lag_weights": (m[1:] <= 8).double(), "papr_weight": 0.2},
        "256qam": {"theta_safe": math.radians(2)},
    }
    x = x * ((m < 45) | (m > 75)) if case == "empty" else x
    x = ta.Constellation(case).sample(300, 120, generator=seeded()) if case == "256qam" else x
    learned, classical = objectives(problem(120, **settings.get(case, {})), x)
    assert learned < 1.02 * classical


@pytest.mark.slow
def test_the_distortion_term_lowers_the_ber():
    pa = ta.RappPA(0.0)
    full = ta.load_predictor(problem(pa=pa, distortion_weight=1.0))
    shared = ta.load_predictor(problem(papr_weight=0.0, pa=pa, distortion_weight=0.5))
    designers = {"plain": None, "full": full, "shared": shared}
    sweep = measure_ber(ta.AFDM(), designers, [25], pa=pa, target_errors=10**6, max_blocks=12_000)
    plain, with_full, with_shared = (point.rate for point in sweep.points)
    assert with_full <= 0.8 * plain
    assert with_shared <= plain
    x = qpsk(4000, 64)
    assert sidelobes_db(ta.PerturbedAFDM(shared)(x)) <= sidelobes_db(ta.AFDM()(x)) - 1.5


def reached(task, steps, checkpoint=None, symbols=64_000):
    x = qpsk(symbols // task.n, task.n, seed=6)
    return task(x, ta.load_predictor(task, checkpoint, steps=steps)(x)).mean()


@pytest.mark.parametrize(
    ("max_offset", "steps", "most"), [(0.22, 1, 0.458), (0.22, 2, 0.445), (None, 4, 0.472)]
)
def test_a_few_moves_come_near_the_optimum(max_offset, steps, most):
    assert reached(problem(max_offset=max_offset), steps, symbols=1_280_000) <= most


def test_four_moves_of_offsets_reach_the_converged_solver():
    task, x = problem(max_offset=0.22), qpsk(1000, 64, seed=6)
    assert reached(task, 4) <= 1.003 * ta.NMLSSPG(task, 300).solve(x).value.mean()


@pytest.mark.parametrize(
    "settings",
    [
        *({"max_offset": b, "papr_weight": w} for b in (0.1, 0.22) for w in (0.0, 0.5, 1.0)),
        {"max_offset": 0.25},
        {"max_offset": 0.22, "acf": "aperiodic"},
        {"max_offset": 0.22, "n": 1024},
        {"max_offset": 0.22, "oversampling": 4},
        {"max_offset": 0.22, "oversampling": 4, "papr_weight": 1.0},
    ],
    ids=str,
)
def test_moves_of_offsets_need_half_the_steps(settings):
    task = problem(**settings)
    for steps in (2, 4):
        assert reached(task, steps) <= 1.001 * reached(task, 2 * steps, without_moves(task))


@pytest.mark.slow
@pytest.mark.parametrize("max_offset", [None, 0.22])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n": 256, "papr_weight": 1.0, "acf": "aperiodic"},
        {"oversampling": 4},
        {"pa": ta.RappPA(), "distortion_weight": 0.1},
        {"dopplers": [-1.0, 0.0, 1.0], "lag_weights": (torch.arange(63) < 8).double()},
        {"pa": ta.RappPA(9.0), "oversampling": 4, "leakage_weight": 0.99},
    ],
    ids=["plain", "long", "oversampled", "distortion", "doppler", "leakage"],
)
def test_the_default_is_no_worse_than_gradient_steps_at_any_depth(settings, max_offset):
    task = problem(**settings, max_offset=max_offset)
    assert reached(task, 1) < 0.9
    for steps in (2, 3, 4, 8, 12, 16, 17, 32, 64):
        new, old = (reached(task, steps, name, 16_000) for name in (None, without_moves(task)))
        assert new <= 1.001 * old, steps


@pytest.mark.parametrize(
    ("n", "name", "settings"),
    [
        (16, "bpsk", {"max_offset": 0.4}),
        (45, "64qam", {"max_offset": 0.02, "acf": "aperiodic"}),
        (1024, "16qam", {"max_offset": 0.1, "theta_safe": (torch.arange(1024) % 6 > 0) * 0.1}),
        (64, "qpsk", {"max_offset": 0.3, "oversampling": 4, "papr_weight": 1.0}),
        (
            48,
            "qpsk",
            {"max_offset": 0.2, "dopplers": [-1.0, 0.5], "lag_weights": torch.arange(47.0)},
        ),
        (64, "qpsk", {"max_offset": 0.1, "pa": ta.RappPA(3.0), "distortion_weight": 0.5}),
    ],
)
def test_offsets_are_close_to_the_solver_over_their_range(n, name, settings):
    x = ta.Constellation(name).sample(16_000 // n, n, generator=seeded())
    learned, classical = objectives(problem(n, **settings), x)
    assert learned < 1.02 * classical


def test_offsets_halve_the_errors_of_rotations_and_with_the_distortion_term_of_plain_afdm():
    pa = ta.RappPA(0.0)
    amplified = problem(max_offset=0.3, papr_weight=0.0, pa=pa, distortion_weight=0.35)
    run = {"pa": pa, "receivers": {"mmse": ta.MMSEReceiver()}, "target_errors": 10**6}

    def ratio(designer, other, snr_db, blocks):
        pair = {"ours": designer, "other": other}
        ours, theirs = measure_ber(ta.AFDM(), pair, [snr_db], max_blocks=blocks, **run).points
        return ours.rate / theirs.rate

    offsets = ta.load_predictor(problem(max_offset=0.22), steps=4)
    assert ratio(offsets, ta.load_predictor(problem()), 20, 2000) <= 0.55
    assert ratio(ta.load_predictor(amplified), None, 25, 8000) <= 0.6
    assert sidelobes_db(ta.PerturbedAFDM(ta.load_predictor(amplified))(qpsk(2000, 64))) <= -22
