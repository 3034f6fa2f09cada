"""The layers behave as any other module does."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import DEVICES, angles, gaussian, problem, qpsk
from torch_afdm.design.objective import Objective

N = 16
PLAIN = problem(
    N, theta_safe=torch.full((N,), 0.3), lag_weights=torch.arange(1.0, N), oversampling=2
)
AMPLIFIED = problem(N, pa=ta.RappPA(), distortion_weight=0.5)


class Rotated(nn.Module):
    """Gives a module of (x, theta) a theta that depends on x, so that both gradients count."""

    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, x):
        return self.module(x, 0.2 * x.real.flip(-1))


MODULES = {
    "afdm": lambda: Rotated(ta.AFDM(N)),
    "problem": lambda: Rotated(PLAIN.replace(afdm=ta.AFDM(N))),
    "distortion": lambda: Rotated(AMPLIFIED.replace(afdm=ta.AFDM(N))),
    "predictor": lambda: ta.PerturbedAFDM(ta.UnrolledPredictor(copy.deepcopy(PLAIN), steps=1)),
    "amplified predictor": lambda: ta.PerturbedAFDM(
        ta.UnrolledPredictor(copy.deepcopy(AMPLIFIED), steps=2)
    ),
    "moves": lambda: ta.PerturbedAFDM(ta.load_predictor(problem(N, max_offset=0.2), steps=2)),
    "offsets": lambda: ta.PerturbedAFDM(ta.UnrolledPredictor(problem(N, max_offset=0.2), steps=2)),
    "solver": lambda: ta.PerturbedAFDM(ta.NMLSSPG(problem(N), 3)),
    "amplified solver": lambda: ta.PerturbedAFDM(ta.NMLSSPG(copy.deepcopy(AMPLIFIED), 3)),
    "gps": lambda: ta.PerturbedAFDM(ta.GPS(ta.AFDM(N))),
}
LOOSE = {"atol": 2e-4, "rtol": 1e-3}


@pytest.fixture(params=MODULES)
def module(request):
    return MODULES[request.param]()


def loss(output):
    return output.abs().pow(4).sum() + output.real.sum()


def value_and_gradient(function, x):
    x = x.clone().requires_grad_()
    output = function(x)
    return output.detach(), torch.autograd.grad(loss(output), x)[0]


@pytest.mark.slow
def test_compile(module, request):
    torch.compiler.reset()
    whole = not isinstance(getattr(module, "designer", None), ta.NMLSSPG)
    # Inductor is slow. It builds the parts of these in the other cases, and in the next test.
    traced = request.node.callspec.id in ("amplified predictor", "moves", "offsets", "problem")
    backend = "aot_eager" if traced else "inductor"
    compiled = torch.compile(module, fullgraph=whole, backend=backend)
    x = gaussian(3, N, dtype=torch.complex64)
    assert_close(value_and_gradient(compiled, x), value_and_gradient(module, x), **LOOSE)


@pytest.mark.slow
def test_compile_with_a_gradient_for_theta_alone():
    x, theta = gaussian(3, N), angles(3, N)
    objective = lambda theta: PLAIN(x, theta)  # noqa: E731
    assert_close(
        value_and_gradient(torch.compile(objective, fullgraph=True), theta),
        value_and_gradient(objective, theta),
    )


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_func_grad_and_vmap(module, dtype):
    x = gaussian(5, N, dtype=dtype)
    output, gradient = value_and_gradient(module, x)
    derivative = torch.func.grad(lambda x: loss(module(x)))
    assert_close(derivative(x), gradient, **LOOSE)
    assert_close(torch.func.vmap(derivative)(x), gradient, **LOOSE)
    with torch.no_grad():
        assert_close(torch.func.vmap(module, in_dims=1)(x.T), output, **LOOSE)


def test_modes_and_copies(module):
    x = gaussian(2, 3, N, dtype=torch.complex64)
    expected = module(x).detach()
    with torch.inference_mode():
        assert_close(module(x.clone()), expected, **LOOSE)
    with torch.autocast("cpu"):
        assert_close(module(x), expected)
    for twin in (
        copy.deepcopy(module),
        pickle.loads(pickle.dumps(module)),
        nn.Sequential(nn.Identity(), module),
    ):
        assert_close(twin(x), expected)
    assert value_and_gradient(module, x)[1].isfinite().all()


def test_precision_follows_the_input(module):
    x = gaussian(3, N)
    expected = module(x)
    assert expected.real.dtype == torch.float64
    assert_close(module.to(torch.float32).double()(x), expected, atol=1e-12, rtol=0)
    assert module(x.to(torch.complex64)).real.dtype == torch.float32


def test_views_and_unused_subcarriers(module):
    x = gaussian(N, 4)
    x[3:7] = 0
    view = x.T.conj()
    output, gradient = value_and_gradient(lambda x: module(x.T.conj()), x)
    assert_close(output, module(view.resolve_conj().contiguous()))
    assert gradient.isfinite().all()


@pytest.mark.parametrize("device", ["meta", *DEVICES])
def test_devices(module, device):
    x = gaussian(3, N)
    expected, output = module(x), module.to(device)(x.to(device))
    assert (output.device.type, output.shape) == (device, expected.shape)
    tensors = [v for part in module.modules() for v in vars(part).values() if torch.is_tensor(v)]
    assert {tensor.device.type for tensor in tensors} == {device}
    if device != "meta":
        assert_close(output.cpu(), expected)


@pytest.mark.parametrize("task", [PLAIN, AMPLIFIED])
def test_the_line_search_makes_its_tensors_on_the_device_of_the_input(task, monkeypatch):
    """The meta device has no values to search with. As the default, it spoils any stray tensor."""
    solver, x = ta.NMLSSPG(task, 12, armijo=0.9), gaussian(6, N)
    expected, sizes, select = solver(x), [], Objective.select
    monkeypatch.setattr(Objective, "select", lambda o, rows: sizes.append(rows) or select(o, rows))
    with torch.device("meta"):
        assert torch.equal(solver(x), expected)
    assert len(sizes) > 12
    assert any(torch.is_tensor(rows) for rows in sizes)  # Some blocks backtracked alone.


def test_a_state_dict_restores_another_instance(request, module):
    other, x = MODULES[request.node.callspec.params["module"]](), gaussian(3, N)
    for weights in module.parameters():
        weights.data += angles(*weights.shape).float()
    assert torch.equal(other(x), module(x)) == (not list(module.parameters()))
    other.load_state_dict(module.state_dict())
    assert torch.equal(other(x), module(x))


def test_state_dict_carries_the_weights():
    trained, fresh = (
        ta.PerturbedAFDM(make(problem())) for make in (ta.load_predictor, ta.UnrolledPredictor)
    )
    fresh.load_state_dict(trained.state_dict())
    assert torch.equal(fresh(qpsk(64)), trained(qpsk(64)))


def test_any_module_is_a_designer():
    class Tilt(nn.Module):
        def forward(self, x):
            return 0.1 * x.real

    x = gaussian(2, 12)
    assert_close(ta.PerturbedAFDM(Tilt())(x), ta.AFDM(12)(x, 0.1 * x.real))
    rotating = nn.Identity()
    rotating.problem = problem(12)
    with pytest.raises(TypeError, match="the designer's theta must be real"):
        ta.PerturbedAFDM(rotating)(x)
    with pytest.raises(ValueError, match="the designer was made for"):
        ta.PerturbedAFDM(ta.NMLSSPG(problem()), ta.AFDM(c2=0.0))
