"""A layer as a function of NumPy arrays."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torch_afdm as ta
from tests import reference, remote
from tests.blocks import gaussian, problem, qpsk

pytestmark = pytest.mark.filterwarnings("ignore:at n=")

DESIGNERS = {
    "offsets": lambda: ta.load_predictor(problem(max_offset=0.22), steps=2),
    "rotations": lambda: ta.load_predictor(problem()),
    "without moves": lambda: ta.load_predictor(
        problem(48, oversampling=2), "any_depth_oversampled"
    ),
    "solver": lambda: ta.NMLSSPG(ta.Problem(ta.AFDM(45, 0.03), acf="aperiodic")),
    "frame and amplifier": lambda: ta.load_predictor(
        problem(
            32,
            theta_safe=ta.Frame.of(32, [0, 9]).bounds(1.0),
            max_offset=0.1,
            pa=ta.RappPA(3.0),
            distortion_weight=0.5,
        ),
        steps=1,
    ),
}


@pytest.fixture
def send():
    return ta.PerturbedAFDM(DESIGNERS["offsets"]()).frozen()


@pytest.mark.parametrize("name", DESIGNERS)
@pytest.mark.parametrize("batch", [(), (1,), (3,), (37,), (2, 5), (0,)])
@torch.no_grad()
def test_it_gives_the_layers_blocks(name, batch):
    layer = ta.PerturbedAFDM(DESIGNERS[name]())
    afdm = layer.afdm
    x = qpsk(*batch, afdm.n)
    found = layer.frozen()(x.numpy())
    assert (type(found), found.dtype, found.shape) == (np.ndarray, np.complex64, x.shape)
    np.testing.assert_array_equal(found, layer(x))
    theta = layer.design(x)
    sent = x + theta if theta.is_complex() else x * (1j * theta).exp()
    matrix = reference.modulation_matrix(afdm.n, afdm.c1)
    np.testing.assert_allclose(found, sent.numpy() @ matrix.T, atol=1e-5)


def test_it_keeps_the_weights_and_the_amplifier_that_the_layer_had():
    layer, x = ta.PerturbedAFDM(DESIGNERS["frame and amplifier"]()), qpsk(32).numpy()
    send = layer.frozen()
    before = send(x)
    layer.designer.output.data += 0.1
    layer.designer.problem.pa.ibo_db = 1.0
    assert not np.allclose(layer.frozen()(x), before, atol=1e-3)
    del layer
    gc.collect()
    litter = [torch.full((size,), torch.nan) for size in range(1, 2000)]
    np.testing.assert_array_equal(send(x), before)
    assert litter


def test_a_layer_on_another_device_freezes_for_the_cpu(send):
    with remote.RemoteDevice():
        far = ta.PerturbedAFDM(DESIGNERS["offsets"]()).to(remote.DEVICE).frozen()
    np.testing.assert_array_equal(far(qpsk(64).numpy()), send(qpsk(64).numpy()))


@pytest.mark.parametrize("batch", [(), (20,)])
def test_nothing_of_torch_is_in_its_path(send, batch):
    x, called = qpsk(*batch, 64).numpy(), set()

    def note(frame, event, function):
        module = function.__module__ if event == "c_call" else frame.f_globals["__name__"]
        owner = type(getattr(function, "__self__", None)).__module__
        called.update(str(name).partition(".")[0] for name in (module, owner))

    sys.setprofile(note)
    try:
        send(x)
    finally:
        sys.setprofile(None)
    assert {"torch_afdm", "numpy"} <= called
    assert "torch" not in called


def test_threads_share_one_function(send):
    inputs = [*qpsk(300, 64).numpy(), *qpsk(30, 40, 64, seed=1).numpy()]
    expected = [send(x) for x in inputs]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(send, inputs * 5))
    assert all(map(np.array_equal, found, expected * 5))


def test_any_memory_layout_is_read_and_left_as_it_is(send, tmp_path):
    x = qpsk(6, 64).numpy()
    np.save(tmp_path / "x.npy", x)
    shifted = np.frombuffer(b"." + x.tobytes(), np.complex64, offset=1).reshape(x.shape)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for view in (np.asfortranarray(x), x[::-1, ::-1].copy()[::-1, ::-1], shifted, mapped):
        np.testing.assert_array_equal(send(view), send(x))
        np.testing.assert_array_equal(send(view[1]), send(x[1]))
        np.testing.assert_array_equal(view, qpsk(6, 64))


@pytest.mark.parametrize(
    ("symbols", "error", "message"),
    [
        (np.ones(64, complex), TypeError, "must be complex64, but has dtype complex128"),
        (np.ones(64, ">c8"), TypeError, "must be complex64, but has dtype >c8"),
        (qpsk(64), TypeError, "must be a plain NumPy array, but is of type Tensor"),
        (np.ma.ones(64, np.complex64), TypeError, "of type MaskedArray"),
        (np.ones((64, 5), np.complex64), ValueError, r"shape \[64, 5\], but needs n=64"),
        (np.ones((), np.complex64), ValueError, r"shape \[\], but needs n=64"),
        (np.r_[np.ones(63), np.inf].astype("c8"), ValueError, r"infinite value at index \[63\]"),
        (
            np.pad(np.ones((20, 64), "c8"), ((0, 1), (0, 0)), constant_values=np.nan),
            ValueError,
            r"\[20, 0\]",
        ),
    ],
)
def test_bad_input_is_named_and_harms_no_later_call(send, symbols, error, message):
    before = send(qpsk(64).numpy())
    with pytest.raises(error, match=message):
        send(symbols)
    np.testing.assert_array_equal(send(qpsk(64).numpy()), before)


def test_it_warns_as_the_layer_does():
    pa = ta.MemoryPolynomialPA(torch.tensor([[1, 0.2j], [-0.3, 0]]), 1.0).at_backoff(3.0)
    send = ta.PerturbedAFDM(ta.NMLSSPG(problem(16, pa=pa, distortion_weight=1.0))).frozen()
    with pytest.warns(UserWarning, match="the amplifier is driven"):
        send(3 * gaussian(16, dtype=torch.complex64).numpy())


class Louder(ta.PerturbedAFDM):
    def forward(self, x):
        return 2 * super().forward(x)


class Halved(ta.NMLSSPG):
    def forward(self, x):
        return super().forward(x) / 2


class Energy(ta.Term):
    def value(self, s, origin):
        return s.abs().sum(-1)


def hooked(place):
    layer = ta.PerturbedAFDM(ta.NMLSSPG(problem(8)))
    layer.get_submodule(place).register_forward_hook(lambda module, inputs, output: -output)
    return layer


def solving(*n, **settings):
    return ta.PerturbedAFDM(ta.NMLSSPG(problem(*n, **settings)))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: ta.PerturbedAFDM(None, ta.AFDM()), "only the solver and the unrolled"),
        (lambda: ta.PerturbedAFDM(ta.DirectPredictor(problem())), "only the solver and the"),
        (lambda: solving(34), "n=34 has a prime factor above 13"),
        (lambda: solving(extra_terms=[(0.1, Energy())]), "the energy term has no kernel"),
        (lambda: solving(papr_weight=torch.ones(3)), "its problem has settings per block"),
        (lambda: ta.PerturbedAFDM(ta.NMLSSPG(problem(), backend="torch")), "the back end is set"),
        (lambda: ta.PerturbedAFDM(Halved(problem())), "Halved may do more"),
        (lambda: Louder(ta.NMLSSPG(problem())), "it has a forward of its own"),
        (lambda: hooked(""), "it has a forward of its own, or hooks"),
        (lambda: hooked("designer"), "its designer or its modulator has hooks"),
    ],
)
def test_a_layer_without_a_kernel_says_why(make, reason):
    with pytest.raises(ValueError, match=f"cannot be frozen, since {reason}"):
        make().frozen()
