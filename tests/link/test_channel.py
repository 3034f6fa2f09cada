import math

import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference
from tests.blocks import gaussian, seeded


@st.composite
def channels(draw):
    n = draw(st.integers(2, 140))
    delays = draw(st.lists(st.integers(0, min(n, 12)), min_size=1, max_size=4))
    gains, dopplers = gaussian(len(delays)), 2 * gaussian(len(delays), seed=1).real
    afdm = ta.AFDM(n, draw(st.floats(0, 0.1)))
    matrix = reference.channel(n, afdm.c1, gains.numpy(), delays, dopplers.numpy())
    return afdm, ta.Paths(gains, delays, dopplers), matrix


@given(channels())
def test_time_domain_channel_and_matrix_follow_the_definition(case):
    afdm, paths, matrix = case
    np.testing.assert_allclose(ta.channel_matrix(afdm, paths), matrix, atol=1e-9)
    s, prefix = gaussian(2, afdm.n), min(paths.max_delay + 1, afdm.n)
    for channel in (paths, paths.taps(afdm.n)):
        received = ta.apply_channel(afdm.add_prefix(s, prefix), channel, prefix)
        np.testing.assert_allclose(received, s.numpy() @ matrix.T, atol=1e-9)


@settings(max_examples=60)
@given(channels(), st.floats(-5, 1))
def test_equalizer_equals_the_dense_formula(case, exponent):
    afdm, paths, matrix = case
    noise, r = 10**exponent, gaussian(2, afdm.n)
    e = matrix @ reference.modulation_matrix(afdm.n, afdm.c1)
    w = e.conj().T @ np.linalg.inv(e @ e.conj().T + noise * np.eye(afdm.n))
    gain = np.diag(w @ e).real
    estimates, variances = ta.mmse_equalize(afdm, r, paths, noise)
    np.testing.assert_allclose(estimates, r.numpy() @ w.T / gain, atol=1e-6)
    np.testing.assert_allclose(variances[0], 1 / gain - 1, rtol=1e-6)


def test_equalizer_equals_sionnas(sionna):
    afdm, paths, r = ta.AFDM(32), ta.JakesChannel()((5,), seeded()), gaussian(5, 32)
    identity = torch.eye(32, dtype=torch.complex128)
    effective = ta.channel_matrix(afdm, paths) @ afdm(identity).T
    expected = sionna.mimo.lmmse_equalizer(r, effective, 0.1 * identity, precision="double")
    assert_close(ta.mmse_equalize(afdm, r, paths, 0.1), tuple(expected))


def test_equalizer_is_unbiased_at_its_stated_variance_for_long_blocks():
    afdm, x = ta.AFDM(4096), gaussian(2, 4, 4096, dtype=torch.complex64)
    paths, noise = ta.JakesChannel()((4,), seeded()), torch.tensor([[0.01], [0.3]])
    r = ta.awgn(ta.apply_channel(afdm.add_prefix(afdm(x), 2), paths, 2), noise, seeded(1))
    estimates, variances = ta.mmse_equalize(afdm, r, paths, noise)
    assert (ta.bussgang_gain(x, estimates) - 1).abs().max() < 0.06
    assert_close((estimates - x).abs().square().mean(-1), variances.mean(-1), rtol=0.12, atol=0)


def test_equalizer_gradients_and_limits():
    afdm, r, taps = ta.AFDM(19), gaussian(19), gaussian(19, 2, seed=1)
    inputs = (tensor.clone().requires_grad_() for tensor in (r, taps, torch.tensor(0.1).double()))
    assert gradcheck(lambda *inputs: ta.mmse_equalize(afdm, *inputs), tuple(inputs))
    forced = afdm.demodulate(torch.linalg.solve(ta.channel_matrix(afdm, taps), r))
    assert_close(ta.mmse_equalize(afdm, r, taps, 0.0)[0], forced, atol=1e-4, rtol=1e-5)
    assert all(part.isfinite().all() for part in ta.mmse_equalize(afdm, r, 0 * taps, 0.1))
    assert ta.mmse_equalize(afdm, gaussian(0, 19), taps, 0.1)[0].shape == (0, 19)


def test_fading_has_its_power_profile_and_a_bessel_autocorrelation():
    model = ta.JakesChannel(speed_kmh=4000, delays=(0, 2), powers_db=(0, -10 * math.log10(3)))
    taps = model((40_000,), seeded()).taps(16)
    assert_close(
        taps.abs().square().mean((0, 1)), torch.tensor([0.75, 0, 0.25]).double(), atol=0.01, rtol=0
    )
    correlation = (taps * taps[:, :1].conj()).sum(-1).mean(0)
    shift = 4000 / 3.6 * 4e9 / 299_792_458 / 15e3
    np.testing.assert_allclose(
        correlation, scipy.special.j0(2 * np.pi * shift * np.arange(16) / 16), atol=0.02
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ta.apply_channel(gaussian(10), ta.Paths([1], [3], [0]), 2),
            "prefix is 2 .* up to 3",
        ),
        (lambda: ta.apply_channel(gaussian(10), gaussian(10, 2), 2), r"taps has shape \[10, 2\]"),
        (lambda: ta.Paths([1], [-1], [0]), "delays must be between"),
        (lambda: ta.Paths([1, 1], [0, 1, 2], [0]), "delays has shape"),
        (lambda: ta.JakesChannel(powers_db=[0]), "powers_db has 1 entries"),
        (lambda: ta.awgn(gaussian(4), -1.0), "noise_var"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
