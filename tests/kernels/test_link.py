"""The link's kernels beside torch, which defines them. Double precision always runs in torch."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import gaussian, seeded
from torch_afdm.link import backend, compiled
from torch_afdm.link.receivers import mixtures
from torch_afdm.link.receivers.guesses import GuessEvaluator
from torch_afdm.link.receivers.messages import Belief, Observation


def single(*shape, seed=0):
    return gaussian(*shape, seed=seed).to(torch.complex64)


def doubled(tensor):
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float64))


def assert_near(found, expected, tolerance):
    """Compare at the scale of the largest entry, as suits anything behind a transform."""
    expected = doubled(expected)
    assert_close(doubled(found), expected, rtol=0, atol=tolerance * float(expected.abs().max()))


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels that ran."""
    names = []

    def spy(name, function):
        return lambda *given, **named: names.append(name) or function(*given, **named)

    for name in ("_solve", "_llrs", "_llr_gradients", "posterior"):
        monkeypatch.setattr(compiled, name, spy(name, getattr(compiled, name)))
    return names


@st.composite
def modulators(draw):
    n = draw(st.integers(2, 70) | st.sampled_from([127, 128, 256, 300, 515]))
    divisors = [k for k in range(1, n + 1) if n % k == 0]
    chirped = st.builds(ta.AFDM, st.just(n), st.sampled_from([None, 0.0, 0.0137]))
    return draw(chirped | st.builds(ta.OTFS, st.just(n), st.sampled_from(divisors)))


@settings(max_examples=120)
@given(modulators(), st.integers(1, 25), st.floats(-10, 80), st.integers(1, 11), st.data())
def test_the_equalizer_agrees_with_torch(modulator, count, snr_db, blocks, data):
    n, seed = modulator.n, data.draw(st.integers(0, 999))
    count, drift = min(count, n), data.draw(st.sampled_from([0, 0.05, 1]))
    taps = single(blocks, 1, count, seed=seed) + drift * single(blocks, n, count, seed=seed + 1)
    scale = 10.0 ** data.draw(st.integers(-12, 12))
    noise = scale**2 * 10 ** (-snr_db / 10) * torch.linspace(1, 2, blocks).double()
    sent = modulator.add_prefix(modulator(single(blocks, n, seed=seed + 2)), count - 1)
    received = ta.awgn(ta.apply_channel(sent, scale * taps, count - 1), noise, seeded(seed))
    estimates, variances = ta.mmse_equalize(modulator, received, scale * taps, noise)
    expected = ta.mmse_equalize(modulator, doubled(received), scale * taps, noise)
    assert_near(estimates, expected[0], 1e-6)
    assert_close(variances.double(), expected[1], rtol=2e-6, atol=0)


@pytest.mark.parametrize("n", [16, 200])
@pytest.mark.parametrize("c1", [None, 0.0])
def test_a_channel_with_a_null_at_80_db_equals_the_dense_formula(n, c1, launches):
    afdm, received = ta.AFDM(n, c1), single(n)
    taps = torch.tensor([[1, -2, 1]], dtype=torch.complex64)
    e = (ta.channel_matrix(afdm, doubled(taps)) @ afdm(doubled(torch.eye(n) + 0j)).T).numpy()
    left, values, right = np.linalg.svd(e)
    w = right.conj().T * (values / (values**2 + 1e-8)) @ left.conj().T
    error = (np.abs(right) ** 2).T @ (1e-8 / (values**2 + 1e-8))
    estimates, variances = ta.mmse_equalize(afdm, received, taps, 1e-8)
    seen = error < 0.999  # OFDM loses the symbol in the null.
    assert launches == ["_solve"] and seen.sum() >= n - 1
    assert_near(
        estimates[seen], torch.tensor((w @ received.numpy())[seen] / (1 - error[seen])), 1e-5
    )
    np.testing.assert_allclose(variances[seen], error[seen] / (1 - error[seen]), rtol=1e-4)


def test_any_layout_thread_count_and_batch_give_the_same(threads, launches):
    afdm, received, taps = ta.AFDM(50), single(50, 1501).T, single(4, 50, 1501, seed=1)
    lazy = taps.permute(2, 1, 0).conj()
    threads(1)
    expected = ta.mmse_equalize(afdm, received.contiguous(), lazy.resolve_conj().contiguous(), 0.1)
    threads(3)
    with torch.inference_mode():
        assert_close(ta.mmse_equalize(afdm, received, lazy, 0.1), expected, rtol=1e-6, atol=0)
    assert_close(ta.mmse_equalize(afdm, received[7], lazy[7], 0.1)[0], expected[0][7])
    assert launches == ["_solve"] * 3


def test_no_channel_and_no_noise_stay_finite():
    afdm, received = ta.AFDM(19), single(2, 19)
    for taps, noise in (
        (torch.zeros(1, 3), 0.1),
        (torch.zeros(1, 3), 0.0),
        (torch.ones(1, 2), 0.0),
    ):
        assert all(
            part.isfinite().all() for part in ta.mmse_equalize(afdm, received, taps + 0j, noise)
        )


def gradients(function, *inputs):
    """Return a function's outputs, and the gradients of a random sum of them."""
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    outputs = function(*inputs)
    weighted = ((y * gaussian(*y.shape, seed=k)).real.sum() for k, y in enumerate(outputs))
    return *outputs, *torch.autograd.grad(sum(weighted), inputs)


@given(modulators(), st.integers(1, 9), st.floats(-10, 80))
def test_the_equalizers_gradients_agree_with_torch(modulator, count, snr_db):
    n, noise = modulator.n, torch.tensor([1.0, 2, 3]).double() * 10 ** (-snr_db / 10)
    taps = single(3, 1, min(count, n), seed=1) + 0.1 * single(3, n, min(count, n), seed=2)

    def equalize(received, level):
        estimates, variances = ta.mmse_equalize(modulator, received, taps, noise * level.exp())
        return estimates, variances.log()

    found = gradients(equalize, single(3, n), torch.zeros(3).double())
    expected = gradients(equalize, doubled(single(3, n)), torch.zeros(3).double())
    for pair in zip(found, expected, strict=True):
        assert_near(*pair, 1e-4)


@st.composite
def mixtures_of(draw):
    points = ta.Constellation(draw(st.sampled_from(["bpsk", "qpsk", "8psk", "64qam"]))).points
    generator, shape = seeded(draw(st.integers(0, 999))), (3, draw(st.integers(1, 21)))
    angles = torch.randn(*draw(st.sampled_from([(1,), (5,), (3, 5)])), generator=generator) / 8
    variance = 10 ** (-draw(st.floats(-10, 80)) / 10) * (1 + torch.rand(shape, generator=generator))
    sent = points[torch.randint(len(points), shape, generator=generator)]
    noise = variance.sqrt() * torch.randn(shape, dtype=sent.dtype, generator=generator)
    return sent * torch.exp(1j * angles[..., :1]) + noise, variance, points, angles


@given(mixtures_of())
def test_the_llrs_and_their_gradients_agree_with_torch(mixture):
    def llrs(mean, variance, points, angles):
        return [mixtures.llrs(Belief(mean, variance), points, angles)]

    found, expected = gradients(llrs, *mixture), gradients(llrs, *map(doubled, mixture))
    for pair in zip(found, expected, strict=True):
        assert_near(*pair, 1e-4)


@given(mixtures_of(), st.integers(0, 8))
def test_the_posterior_agrees_with_torch(mixture, count):
    labels = torch.randint(len(mixture[2]), (count, *mixture[0].shape), generator=seeded())
    drawn = mixture[2][labels] + 0.05 * single(*labels.shape)

    def posterior(mean, variance, points, angles, drawn):
        draws = mixtures.Draws(labels, drawn) if count else None
        return mixtures.posterior(Belief(mean, variance), points, angles, draws)

    scores, moments = posterior(*mixture, drawn)
    expected, exact = posterior(*map(doubled, (*mixture, drawn)))
    assert_close(scores.double(), expected, rtol=1e-4, atol=1e-2)
    assert_close(tuple(map(doubled, moments)), tuple(exact), rtol=0, atol=2e-5)


@pytest.mark.parametrize("snr_db", [5.0, 80.0])
@pytest.mark.parametrize("receiver", [ta.InformedReceiver, ta.MMSEReceiver, ta.EPReceiver])
def test_a_link_and_its_gradients_agree_with_torch(receiver, snr_db, monkeypatch, launches):
    afdm, points = ta.AFDM(45, 2 / 45), ta.Constellation("16qam", learnable=True)
    frame = ta.Frame.of(45, [0, 9], [20])
    designer = ta.load_predictor(ta.Problem(afdm, frame.bounds(0.1)))
    parts = {"pa": ta.RappPA(3.0), "channel": ta.JakesChannel(delays=(0, 1.5)), "frame": frame}
    link = ta.Link(ta.PerturbedAFDM(designer, detach=True), points, receiver=receiver(), **parts)
    bits = torch.randint(2, (9, 4 * frame.count), generator=seeded())

    def step():
        llr = link(bits, snr_db, seeded(1))
        loss = torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.float())
        with torch.no_grad():
            constant = link(bits, snr_db, seeded(1))
        return llr, constant, *torch.autograd.grad(loss, points.coordinates)

    found, ran = step(), len(launches)
    assert {"_solve", "posterior" if receiver is ta.EPReceiver else "_llr_gradients"} <= {*launches}
    monkeypatch.setattr(backend, "is_disabled", lambda: True)
    for pair in zip(found, step(), strict=True):
        assert_near(*pair, 1e-3)
    assert len(launches) == ran


def test_all_other_derivatives_and_traces_are_those_of_torch():
    afdm, taps, points = ta.AFDM(6), single(6, 2, seed=1), ta.Constellation().points

    def llrs(parts, channel=taps):
        received = torch.complex(parts[:6], parts[6:])
        found = ta.mmse_equalize(afdm, received, channel, 0.3 + parts[0].square())
        return mixtures.llrs(Belief(*found), points.to(received), parts[1:3] / 9)

    x, other = torch.randn(2, 12, generator=seeded())
    functional = torch.autograd.functional
    jacobian = functional.jacobian(llrs, x.double())
    assert_near(functional.jacobian(llrs, x), jacobian, 1e-5)
    assert_near(functional.jacobian(llrs, x, vectorize=True), jacobian, 1e-5)
    assert_near(torch.func.jacrev(llrs)(x), jacobian, 1e-5)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(llrs(forward_ad.make_dual(x, other))).tangent
    assert_near(tangent, jacobian @ other.double(), 1e-5)
    second = [functional.hvp(lambda v: llrs(v).sum(), v, other.to(v))[1] for v in (x, x.double())]
    assert_near(*second, 1e-4)
    by_taps = [gradients(lambda h, v=v: [llrs(v, h)], taps)[1] for v in (x, x.double())]
    assert_near(*by_taps, 1e-5)


def test_a_mixture_of_certain_llrs_is_the_ratio_of_their_weights():
    llr, weights = torch.tensor([1e8, -1e8]), torch.tensor([0.2, 0.8]).log()
    mixed = mixtures.mixed_llrs([(weights[0], llr), (weights[1], -llr)])
    assert_close(mixed, torch.tensor([0.25, 4.0]).log())


def test_a_trace_records_torch_and_no_kernel():
    qpsk, (y, other) = ta.Constellation(), single(2, 6)

    def demap(y):
        return mixtures.llrs(Belief(y, torch.ones(6)), qpsk.points, torch.zeros(1))

    assert_near(make_fx(demap)(y)(other), qpsk.llr(other, 1.0), 1e-5)


def test_replay_sends_each_guess_once_and_judges_it_for_its_own_block():
    afdm, sent = ta.AFDM(21, 2 / 21), []
    layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(afdm, math.pi / 8)))
    sender = ta.Link(layer, pa=ta.RappPA()).sender
    received, taps, noise = single(3, 21), single(3, 21, 2, seed=1), torch.tensor([[0.1], [1], [3]])
    labels = torch.randint(4, (2, 1, 21), generator=seeded()).repeat(2, 3, 1)
    with torch.no_grad():
        statistics, additions = sender.averages(received)
        evaluator = GuessEvaluator(
            Observation(received, taps, noise, sender, *statistics, additions)
        )
        faded = (
            ta.channel_matrix(afdm, taps)
            @ sender.send(sender.constellation.points[labels]).samples[..., None]
        )
        expected = ((received - faded[..., 0]).abs().square() / noise).sum(-1)
        layer.register_forward_hook(lambda _, __, s: sent.append(len(s)))
        blocks = torch.tensor([2, 0])
        assert_close(evaluator.outcome(labels[:, blocks], blocks).misfits, expected[:, blocks])
        assert_close(evaluator.misfits(labels, torch.arange(3)), expected)
    assert sent == [4, 2]
