"""The gradients that learning through the layer relies on."""

import math

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck
from torch.func import functional_call
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import angles, gaussian, problem, qpsk
from torch_afdm.design.compiled import Kernels
from torch_afdm.evaluation import compare, measure_ber


class Onset(ta.Term):
    def value(self, s, origin):
        return (s[..., :3] * s[..., :3].conj()).real.mean(-1)


class Descent(nn.Module):
    """One step down the gradient, which autograd finds. It may turn autograd on by itself."""

    def __init__(self, problem, enables=True):
        super().__init__()
        self.problem, self.enables = problem, enables
        self.size = nn.Parameter(torch.tensor(0.1))

    def forward(self, x):
        with torch.set_grad_enabled(self.enables or torch.is_grad_enabled()):
            theta = torch.zeros_like(x.real, requires_grad=True)
            [slope] = torch.autograd.grad(self.problem(x, theta).sum(), theta, create_graph=True)
        return self.problem.project(-self.size * slope)


def pulled_back(layer, x, incoming):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(layer(x), x, incoming)[0]


def amplification(layer, x):
    incoming = gaussian(*x.shape, seed=3, dtype=x.dtype)
    return pulled_back(layer, x, incoming).norm(dim=-1) / incoming.norm(dim=-1)


def test_eight_steps_have_the_exact_derivative():
    predictor = ta.load_predictor(ta.Problem(ta.AFDM(17, 3 / 17))).double()
    weights = predictor.output.detach().clone().requires_grad_()

    def design(x, output):
        return functional_call(predictor, {"output": output}, x)

    assert gradcheck(design, (gaussian(4, 17).requires_grad_(), weights), fast_mode=True)
    x = qpsk(64, 17, dtype=torch.complex128)  # Among so many, a limit would touch some.
    incoming, direction = angles(64, 17), gaussian(64, 17)
    forward = torch.func.jvp(predictor, (x,), (direction,))[1]
    backward = pulled_back(predictor, x, incoming)
    assert_close((backward.conj() * direction).real.sum(-1), (forward * incoming).sum(-1))


@pytest.mark.parametrize(
    ("task", "steps", "scale"),
    [
        (problem(), 32, 1.0),
        (problem(), 64, 1e-3),
        (ta.Problem(ta.AFDM(45, 2 / 45), math.pi / 4, 0.0), 64, 40.0),
        (problem(32, papr_weight=1.0, oversampling=2), 24, 1.0),
    ],
)
def test_a_deep_predictor_amplifies_no_gradient_much(task, steps, scale):
    layer = ta.PerturbedAFDM(ta.load_predictor(task, steps=steps))
    found = amplification(layer, scale * qpsk(128, task.n))
    assert found.max() < 51
    assert found.median() > 1.5  # The modulator alone gives 1.


def test_the_limit_holds_where_the_steps_are_far_too_long():
    predictor = ta.UnrolledPredictor(problem(16), steps=200)
    predictor.output.data[:, 1, -1] = 0  # a momentum of 1
    predictor.output.data[:, 0, -1] = -2
    x = qpsk(32, 16)
    assert pulled_back(predictor, x, angles(32, 16).float()).norm(dim=-1).div(
        angles(32, 16).norm(dim=-1)
    ).max() == pytest.approx(50, 1e-4)


def test_forward_mode_shows_what_the_limit_holds_back():
    predictor, x = ta.load_predictor(problem(), steps=64), qpsk(128, 64)
    tangent = torch.func.jvp(predictor, (x,), (gaussian(128, 64, dtype=x.dtype),))[1]
    assert tangent.abs().max() > 1e3
    x, direction = gaussian(2, 64), gaussian(2, 64, seed=1)
    predictor = ta.load_predictor(problem(), steps=9).double()
    difference = (predictor(x + 1e-7 * direction) - predictor(x - 1e-7 * direction)) / 2e-7
    assert_close(torch.func.jvp(predictor, (x,), (direction,))[1], difference, atol=1e-5, rtol=1e-4)


@pytest.mark.slow
def test_the_limited_gradient_is_each_blocks_own_in_every_mode():
    layer = ta.PerturbedAFDM(ta.load_predictor(problem(16, theta_safe=0.7), steps=10).double())
    x, incoming = gaussian(6, 16), gaussian(6, 16, seed=1)
    expected = pulled_back(layer, x, incoming)
    scales = torch.logspace(-6, 6, 6, dtype=torch.float64).unsqueeze(-1)
    assert_close(pulled_back(layer, x, scales * incoming) / scales, expected)

    def alone(x, incoming):
        return torch.func.vjp(layer, x)[1](incoming)[0]

    assert_close(torch.func.vmap(alone)(x, incoming), expected)
    assert_close(pulled_back(torch.func.vmap(layer), x, incoming), expected)
    traced = torch.compile(layer, fullgraph=True, backend="eager")
    assert_close(pulled_back(traced, x, incoming), expected)


@pytest.mark.slow
def test_a_deep_predictor_can_be_trained():
    task, unseen = problem(32, theta_safe=math.pi / 4), qpsk(512, 32, seed=99)
    predictor = ta.UnrolledPredictor(task, 32)
    before = task(unseen, predictor(unseen)).mean().item()
    optimizer = torch.optim.Adam(predictor.parameters(), 0.003)
    for seed in range(20):
        x = qpsk(32, 32, seed=seed)
        optimizer.zero_grad()
        task(x, predictor(x)).mean().backward()
        optimizer.step()
    assert predictor.output.grad.flatten(1).any(1).all()  # The first steps learn too.
    assert task(unseen, predictor(unseen)).mean() < before - 0.01


@pytest.mark.parametrize("make", [ta.load_predictor, ta.NMLSSPG, Descent])
def test_a_detached_layer_passes_gradients_through_the_modulator_alone(make):
    task = ta.Problem(ta.AFDM(45, 2 / 45), papr_weight=0.7)
    layer = ta.PerturbedAFDM(make(task), detach=True)
    x, incoming = qpsk(5, 45).requires_grad_(), gaussian(5, 45, dtype=torch.complex64)
    theta = layer.design(x)
    matrices = task.afdm(torch.eye(45, dtype=x.dtype), theta.unsqueeze(1))
    layer(x).backward(incoming)
    assert_close(x.grad, (matrices.conj() @ incoming.unsqueeze(-1)).squeeze(-1))
    assert theta.abs().max() > 0.005
    assert all(weights.grad is None for weights in layer.parameters())


def test_a_detached_layer_runs_compiled_inside_a_link(monkeypatch):
    calls, run = [], Kernels.run
    monkeypatch.setattr(Kernels, "run", lambda *a: calls.append(a[2].shape) or run(*a))
    points, frame = ta.Constellation(learnable=True), ta.Frame.of(32, pilots=[4])
    predictor = ta.load_predictor(problem(32, theta_safe=frame.bounds(0.3)))
    link = ta.Link(ta.PerturbedAFDM(predictor, detach=True), points, frame=frame)
    link(points.decide(qpsk(3, 31)), 10.0).sum().backward()
    assert len(calls) == 2  # The receiver tries it on blocks of its own.
    assert points.coordinates.grad.abs().min() > 0
    assert predictor.hidden.grad is None


@pytest.mark.slow
def test_a_detached_layer_under_the_transforms():
    layer = ta.PerturbedAFDM(ta.UnrolledPredictor(problem(16), 2), detach=True)
    x, incoming = gaussian(3, 16), gaussian(3, 16, seed=1)
    expected = pulled_back(layer, x, incoming)
    assert_close(torch.func.vjp(layer, x)[1](incoming)[0], expected)
    traced = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(pulled_back(traced, x, incoming), expected)


EVERY_TERM = ta.Problem(
    ta.AFDM(9, 1 / 9),
    papr_weight=0.4,
    oversampling=3,
    dopplers=[0.0, 0.5],
    pa=ta.RappPA(2.0),
    distortion_weight=0.2,
    leakage_weight=0.1,
    extra_terms=[(0.25, Onset())],
)


def slope(task, x, theta):
    theta = theta.clone().requires_grad_()
    return torch.autograd.grad(task.engine.objective(x).value(theta).sum(), theta)[0]


def test_each_share_is_the_weighted_gradient_of_its_term_alone():
    x, theta = gaussian(2, 3, 9), angles(3, 9)
    bare = EVERY_TERM.replace(distortion_weight=0.0, leakage_weight=0.0, extra_terms=())
    alone = [
        (0.75 * 0.7 * 0.4, bare.replace(papr_weight=1.0)),
        (0.75 * 0.7 * 0.6, bare.replace(papr_weight=0.0)),
        (0.75 * 0.2, bare.replace(distortion_weight=1.0)),
        (0.75 * 0.1, bare.replace(leakage_weight=1.0)),
        (0.25, bare.replace(extra_terms=[(1.0, Onset())])),
    ]
    whole = theta.expand(x.shape)
    expected = torch.stack([weight * slope(task, x, whole) for weight, task in alone], -1)
    assert_close(EVERY_TERM.gradients(x, theta), expected)
    assert_close(expected.sum(-1), slope(EVERY_TERM, x, whole))
    assert [task.gradients(x, theta).shape[-1] for _, task in alone] == [1] * 5


def test_another_mu_gives_the_gradient_of_that_problem():
    x, theta, mu = gaussian(2, 9), angles(2, 9), torch.tensor([1.5, 7.0])
    expected = [slope(EVERY_TERM.replace(mu=float(one)), x, theta) for one in mu]
    assert_close(EVERY_TERM.gradients(x, theta, 1.5).sum(-1), expected[0])
    per_block = torch.stack([expected[0][0], expected[1][1]])
    assert_close(EVERY_TERM.gradients(x, theta, mu).sum(-1), per_block)


def test_the_shares_are_differentiable():
    inputs = gaussian(2, 9), angles(2, 9), torch.tensor(3.0, dtype=torch.float64)
    assert gradcheck(EVERY_TERM.gradients, [v.requires_grad_() for v in inputs], fast_mode=True)


@pytest.mark.slow
def test_the_shares_in_any_mode():
    x, theta, mu = gaussian(3, 9), angles(3, 9), torch.tensor(3.0, requires_grad=True)
    shares = EVERY_TERM.gradients
    expected = shares(x, theta, mu)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(shares(x.clone(), theta.clone(), mu.exp().log()), expected)
    assert_close(torch.func.vmap(shares, (0, 0, None))(x, theta, mu), expected)
    [derivative] = torch.autograd.grad(expected.square().sum(), mu)
    assert_close(torch.func.grad(lambda mu: shares(x, theta, mu).square().sum())(mu), derivative)
    traced = torch.compile(shares, fullgraph=True, backend="aot_eager")(x, theta, mu)
    assert_close(traced, expected)
    assert_close(torch.autograd.grad(traced.square().sum(), mu)[0], derivative)


@pytest.mark.parametrize(
    "mu", [0.0, math.nan, torch.tensor(-1.0), torch.ones(3), torch.tensor(1j), "sharp"]
)
def test_a_bad_mu_is_named(mu):
    with pytest.raises((ValueError, TypeError), match=r"^mu "):
        problem(8).gradients(qpsk(2, 8), torch.zeros(8), mu)


@pytest.mark.parametrize("enables", [True, False])
def test_a_designer_that_uses_autograd_runs_where_gradients_are_off(enables):
    task, x = problem(16), qpsk(50, 16)
    designer = Descent(task, enables)
    expected = task.afdm(x, designer(x)).detach()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(ta.PerturbedAFDM(designer)(x.clone()), expected)
    designers = {"alone": designer, "chain": ta.WarmStart(designer, ta.NMLSSPG(task, 2))}
    scores = compare(task, designers, symbols=x)
    assert scores["alone"].objective == pytest.approx(task(x, designer(x)).mean().item())
    assert scores["chain"].objective < scores["alone"].objective < 1
    assert measure_ber(task.afdm, designers, [0], max_blocks=20).points[0].events


def test_any_other_error_of_a_designer_is_raised_at_once():
    class Broken(nn.Module):
        calls = 0

        def forward(self, x):
            self.calls += 1
            return x.real @ torch.ones(3, 3)

    layer = ta.PerturbedAFDM(Broken(), detach=True)
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        layer(qpsk(2, 8))
    assert layer.designer.calls == 1
