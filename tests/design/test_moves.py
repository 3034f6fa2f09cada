"""The terms' moves, and the predictor that takes them."""

import copy
from typing import ClassVar

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference, remote
from tests.blocks import ONE_DEPTH, angles, gaussian, problem, qpsk
from torch_afdm.design.terms import SmoothPAPR

pytestmark = pytest.mark.filterwarnings("ignore:at n=")

MOVES = ["papr", "sidelobes"]
CONTROLS = ("margin", "drive", "floor", "saturation", "feedback", "overdrive")
AMPLIFIED = {"pa": ta.RappPA(2.0), "distortion_weight": 0.2, "leakage_weight": 0.2}


def start(task, *shape):
    """Return a perturbation of the problem's kind."""
    return angles(*shape) if task.max_offset is None else 0.1 * gaussian(*shape, seed=1)


def shaken(task, steps, **arguments):
    """Return a predictor with moves whose every weight matters."""
    predictor = ta.UnrolledPredictor(task, steps, 4, moves=MOVES, **arguments).double()
    predictor.output.data += angles(*predictor.output.shape) / 2
    return predictor


@pytest.mark.parametrize("max_offset", [None, 0.2])
@pytest.mark.parametrize("dopplers", [None, [-0.5, 1.0]])
def test_without_controls_the_moves_are_the_gradients(max_offset, dopplers):
    task = problem(15, oversampling=3, max_offset=max_offset, dopplers=dopplers, **AMPLIFIED)
    x, theta = gaussian(4, 15), start(task, 4, 15)
    gradients = task.gradients(x, theta, 3.0)
    assert_close(task.moves(x, theta, 3.0, **dict.fromkeys(CONTROLS, 0.0)), gradients)
    differs = (task.moves(x, theta, 3.0) - gradients).abs().amax((0, 1)) > 1e-4
    assert differs.tolist() == [True, dopplers is None, True, True]


@pytest.mark.parametrize("acf", ["periodic", "aperiodic"])
@pytest.mark.parametrize(("n", "c1", "rate"), [(9, 0.07, 3), (16, 1 / 32, 1)])
def test_moves_match_dense_matrices(n, c1, rate, acf):
    weights = angles(n - 1).abs() / angles(n - 1).abs().max()
    task = ta.Problem(ta.AFDM(n, c1), 0.4, 0.3, 7.0, acf, weights, rate)
    x, theta = qpsk(n, dtype=torch.complex128), angles(n)
    matrix = reference.modulation_matrix(n, c1)
    plain, rotated = matrix @ x.numpy(), (x * (1j * theta).exp()).numpy()
    peak = np.logaddexp.reduce(2 * abs(reference.interpolation_matrix(n, rate) @ plain) ** 2) / 2
    lobes = weights.numpy() @ abs(reference.shift_matrices(n, acf) @ plain @ plain.conj() / n) ** 2
    moves = [
        0.3 / peak * reference.soft_clip(matrix @ rotated, rate, 2.0, 0.2, 0.4, 0.1),
        0.7 / lobes * reference.saturating_correction(matrix @ rotated, acf, weights.numpy(), 1.5),
    ]
    expected = np.stack([(rotated.conj() * (matrix.conj().T @ move)).imag for move in moves], -1)
    found = task.moves(x, theta, 2.0, margin=0.2, drive=0.4, floor=0.1, saturation=1.5)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_two_steps_of_offsets_match_the_manuals_formulas():
    n, bound = 12, 0.25
    predictor = shaken(problem(n, max_offset=bound, oversampling=2), 2)
    predictor.hidden.data.zero_()
    x, matrix = qpsk(n, dtype=torch.complex128), reference.modulation_matrix(n)
    origin = matrix @ x.numpy()
    peak = np.logaddexp.reduce(20 * abs(reference.interpolation_matrix(n, 2) @ origin) ** 2) / 20
    lobes = np.sum(abs(reference.shift_matrices(n, "periodic") @ origin @ origin.conj() / n) ** 2)

    def limited(slope):
        return n * bound * slope / np.sqrt(1 + n * bound**2 * np.sum(abs(slope) ** 2))

    s, velocity = origin, 0
    for row in predictor.output[..., -1].exp().tolist():
        size, momentum, mu, of_peaks, of_lobes, ahead, back, *clip, saturation = row
        total = of_lobes / 2 / lobes * reference.saturating_correction(s, "periodic", 1, saturation)
        seen = s - back * (s - origin) - ahead * bound * limited(total)
        total = total + of_peaks / 2 / peak * reference.soft_clip(seen, 2, mu, *clip)
        total -= s * np.vdot(s, total).real / n
        velocity = momentum / (1 + momentum) * velocity - size * limited(total)
        moved = s + bound * velocity
        along = np.vdot(origin, moved).real / n
        across = moved - along * origin
        width = np.linalg.norm(across) / n**0.5
        angle = min(np.arctan2(width, along), 2 * np.arcsin(bound / 2))
        s = np.cos(angle) * origin + np.sin(angle) * across / width
    np.testing.assert_allclose(ta.PerturbedAFDM(predictor)(x).detach(), s, atol=1e-10)


def test_the_amplifiers_moves_have_their_closed_forms():
    x, d = qpsk(3, 16, dtype=torch.complex128), 0.1 * gaussian(3, 16)
    linear = problem(16, max_offset=0.3, pa=ta.RappPA(20.0, phase_gain=0.0), distortion_weight=1.0)
    small = 1e-3 * d  # Behind a linear amplifier, the error is its own gradient.
    assert_close(
        linear.moves(x, small, feedback=2.0), 3 * linear.gradients(x, small), rtol=0.02, atol=1
    )
    task = problem(16, max_offset=0.3, pa=ta.RappPA(6.0), leakage_weight=1.0, oversampling=3)
    louder = task.gradients(1.5 * x, 1.5 * d)[..., 0]
    ratio = task.moves(x, d, overdrive=0.5)[..., 0] / louder
    assert_close(ratio, ratio.real[:, :1].expand_as(ratio).to(ratio))


@pytest.mark.parametrize("max_offset", [None, 0.2])
def test_moves_are_differentiable_in_all_their_arguments(max_offset):
    task = problem(6, oversampling=3, acf="aperiodic", max_offset=max_offset, **AMPLIFIED)
    inputs = gaussian(2, 6), start(task, 2, 6), 0.2 + angles(7, 2).abs()

    def moves(x, theta, controls):
        return task.moves(
            x, theta, 9 * controls[0], **dict(zip(CONTROLS, controls[1:], strict=True))
        )

    assert torch.autograd.gradcheck(moves, [t.requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("max_offset", [None, 0.2])
def test_the_predictor_has_exact_first_and_second_derivatives(max_offset):
    bounds = (torch.arange(7) != 3) * 0.4
    task = problem(7, theta_safe=bounds, oversampling=2, max_offset=max_offset)
    predictor = shaken(task, 2)

    def design(x, theta0, hidden, output):
        weights = {"hidden": hidden, "output": output}
        return torch.func.functional_call(predictor, weights, (x, theta0))

    inputs = gaussian(2, 7), 0.3 * start(task, 2, 7), *predictor.step_weights()
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(design, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(design, inputs, fast_mode=True)


@pytest.mark.parametrize("max_offset", [None, 0.2])
def test_the_simulated_gpu_gives_the_cpus_design(max_offset):
    task, x = problem(21, max_offset=max_offset, oversampling=3, **AMPLIFIED), qpsk(5, 21)
    predictor = ta.load_predictor(task, steps=1)
    expected = predictor(x), task.moves(x, predictor(x), drive=torch.tensor(0.3))
    with remote.RemoteDevice():
        there, far = copy.deepcopy(predictor).to(remote.DEVICE), x.to(remote.DEVICE)
        moves = there.problem.moves(far, there(far), drive=torch.tensor(0.3).to(remote.DEVICE))
        found = there(far).cpu(), moves.cpu()
    assert_close(found, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"level": 1.0}, "a move's control must be one of .*margin"),
        ({"drive": -0.1}, "drive must be finite and at least 0"),
        ({"floor": torch.tensor([1.0, -1.0])}, "floor must be real, finite and at least 0"),
        ({"saturation": torch.ones(3)}, r"saturation has shape \[3\]"),
    ],
)
def test_bad_controls_are_named(controls, message):
    with pytest.raises(ValueError, match=message):
        problem(8).moves(qpsk(2, 8), torch.zeros(8), **controls)


@pytest.mark.parametrize("moves", ["papr", ["peaks"]])
def test_unknown_moves_are_named(moves):
    with pytest.raises(ValueError, match="moves must list terms that offer a move, of papr, "):
        ta.UnrolledPredictor(problem(8), moves=moves)


class Onset(ta.Term):
    controls: ClassVar = {"fade": 0.5}

    def value(self, s, origin):
        return (s[..., :4] * s[..., :4].conj()).real.mean(-1)

    def move(self, s, origin, scale, sharpness, controls):
        gradient = self.value_and_gradient(s, origin, scale, sharpness)[1]
        return gradient / (1 + controls["fade"] * torch.arange(s.shape[-1]))


def test_a_users_term_offers_a_move_that_is_learned_and_stored(tmp_path):
    task, x = problem(16, max_offset=0.2, extra_terms=[(0.5, Onset())]), qpsk(6, 16)
    d = torch.zeros_like(x)
    assert_close(task.moves(x, d, fade=0.0)[..., 2], task.gradients(x, d)[..., 2])
    assert not torch.allclose(task.moves(x, d)[..., 2], task.gradients(x, d)[..., 2], atol=1e-4)
    predictor = ta.UnrolledPredictor(task, 2, moves=["onset", "papr"])
    task(x, predictor(x)).sum().backward()
    assert predictor.output.grad[1].any(-1).all()
    ta.save_predictor(predictor, tmp_path / "p")
    assert torch.equal(ta.load_predictor(task, tmp_path / "p")(x), predictor(x))
    with pytest.raises(ValueError, match="moves must list terms that offer a move"):
        ta.load_predictor(task.replace(extra_terms=()), tmp_path / "p")


def test_a_subclass_with_another_value_does_not_inherit_the_move():
    class Squared(SmoothPAPR):
        def value(self, s, origin):
            return super().value(s, origin) ** 2

    task, x = problem(8, extra_terms=[(1.0, Squared(5.0, 1))]), gaussian(3, 8)
    assert_close(task.moves(x, angles(8)), task.gradients(x, angles(8)))


@pytest.mark.parametrize("backend", ["torch", "auto"])
@torch.no_grad()
def test_weights_with_and_without_moves_load_into_either_predictor(backend):
    task, x = problem(16), qpsk(5, 16)
    old = ta.PerturbedAFDM(ta.load_predictor(task, "any_depth", backend))
    new = ta.PerturbedAFDM(ta.load_predictor(task, backend=backend))
    assert not torch.allclose(new(x), old(x), atol=1e-3)
    new.load_state_dict(old.state_dict())
    assert torch.equal(new(x), old(x))
    assert repr(new) == repr(old)
    shipped = ta.PerturbedAFDM(ta.load_predictor(task, backend=backend))
    old.load_state_dict(shipped.state_dict())
    assert torch.equal(old(x), shipped(x))
    with pytest.raises(RuntimeError, match="size mismatch"):
        ta.load_predictor(task, steps=4).load_state_dict(old.designer.state_dict())


@torch.no_grad()
def test_a_checkpoint_without_moves_loads_into_the_default_predictor():
    task, x = problem(), qpsk(5, 64)
    tuned = ta.load_predictor(task, ONE_DEPTH, model=ta.load_predictor(task))
    assert torch.equal(tuned(x), ta.load_predictor(task, ONE_DEPTH)(x))
