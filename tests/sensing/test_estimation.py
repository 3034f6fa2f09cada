"""Estimates of targets off the grid, and their bounds."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import gaussian, qpsk, seeded

pytestmark = pytest.mark.filterwarnings("ignore:.*the prefix is not cyclic")
TRUTH = np.array([[0.8, -0.02, 0.1], [0.5, 0.03, -0.2], [1.3, 4.75, 2.9], [0.04, -0.11, 0.1]])


def numpy_echo(train, unknowns, prefix):
    """The unknowns are the gains' real and imaginary parts, the delays and the shifts."""
    blocks, n = train.shape
    times = (np.arange(blocks)[:, None] * (n + prefix) + np.arange(n)) / n
    total = sum(
        (real + 1j * imaginary)
        * np.exp(-2j * np.pi * shift * times)
        * np.fft.ifft(np.fft.fft(train) * np.exp(-2j * np.pi * delay * np.fft.fftfreq(n)))
        for real, imaginary, delay, shift in unknowns.reshape(4, -1).T
    )
    return total.ravel().view(float)


def paths(unknowns):
    real, imaginary, delays, shifts = torch.from_numpy(unknowns.reshape(4, -1))
    return ta.Paths(torch.complex(real, imaginary), delays, shifts)


def test_the_estimate_is_scipys_least_squares_fit():
    train = gaussian(6, 31)
    received = numpy_echo(train.numpy(), TRUTH, 5) + 0.01 * gaussian(186, seed=1).numpy().view(
        float
    )
    fit = least_squares(lambda v: numpy_echo(train.numpy(), v, 5) - received, TRUTH.ravel())
    heard = torch.from_numpy(received.view(complex)).view(6, 31)
    found = ta.estimate_targets(heard, train, count=3, max_delay=5, max_doppler=0.2, prefix=5)
    expected, order = paths(fit.x), [0, 2, 1]
    assert_close(found.gains, expected.gains[order], atol=1e-4, rtol=0)
    assert_close(found.delays, expected.delays[order], atol=5e-4, rtol=0)
    assert_close(found.dopplers, expected.dopplers[order], atol=1e-4, rtol=0)


def test_the_bound_is_the_inverse_of_a_numerical_fisher_matrix():
    train, unknowns = gaussian(6, 31), TRUTH.ravel()
    steps = 1e-6 * np.eye(12)
    sides = [[numpy_echo(train.numpy(), unknowns + k * step, 5) for step in steps] for k in (1, -1)]
    slopes = np.subtract(*sides) / 2e-6
    expected = np.linalg.inv(2 / 0.3 * slopes @ slopes.T).diagonal().reshape(4, 3)[2:]
    np.testing.assert_allclose(
        ta.cramer_rao(paths(TRUTH), train, 0.3, prefix=5), expected, rtol=1e-6
    )


def test_the_bound_has_its_closed_form_and_a_gradient():
    n, blocks = 64, 16
    train = ta.AFDM(n, 0, 0)(qpsk(blocks, n))
    of_delay, of_shift = ta.cramer_rao(ta.Paths([2], [0], [0.01]), train, 0.5, prefix=0)
    snr = 4 * n * blocks / 0.5
    assert float(of_delay) == pytest.approx(3 / (2 * math.pi**2 * snr), rel=0.002)
    assert float(of_shift) == pytest.approx(3 / (2 * math.pi**2 * snr * blocks**2), rel=0.02)

    def bounds(s, delays):
        return ta.cramer_rao(ta.Paths([1, 0.5j], delays, [0, 0.2]), s, 10.0, prefix=3)

    inputs = gaussian(2, 6), torch.tensor([0.4, 2.0], dtype=torch.float64)
    assert gradcheck(bounds, [value.requires_grad_() for value in inputs], fast_mode=True)


def test_what_cannot_be_estimated_has_no_bound():
    silent = ta.cramer_rao(ta.Paths([1, 0], [1, 4], [0, 0]), gaussian(16), 1.0)[0]
    assert silent.isfinite().tolist() == [True, False]
    for delays, s in (([2, 2], gaussian(16)), ([1, 4], 0 * gaussian(16))):
        assert ta.cramer_rao(ta.Paths([1, 1], delays, [0, 0]), s, 1.0)[0].min() > 1e6


@pytest.mark.parametrize("snr_db", [-10, 20, 60])
@pytest.mark.parametrize(
    ("afdm", "shape", "settings"),
    [
        (ta.AFDM(64), (8, 64), {"prefix": 6}),
        (ta.AFDM(63, 0.0371), (8, 63), {"prefix": 6}),
        (ta.AFDM(500), (500,), {"acf": "aperiodic"}),
    ],
)
def test_one_target_is_estimated_as_well_as_the_bound_allows(afdm, shape, settings, snr_db):
    s, noise_var = afdm(qpsk(400, *shape)), 10 ** (-snr_db / 10)
    target = ta.draw_targets([400], [2.4], [1.0], [0.03], seeded())
    received = ta.awgn(ta.echo(afdm, s, target, **settings), noise_var, seeded(1))
    fastest = 0.2 if "prefix" in settings else 1.0
    found = ta.estimate_targets(received, s, 1, 6, fastest, afdm=afdm, **settings)
    bounds = ta.cramer_rao(target, s, noise_var, afdm=afdm, **settings)
    for errors, bound in zip((found.delays - 2.4, found.dopplers - 0.03), bounds, strict=True):
        assert (errors.square().mean() / bound.mean()).sqrt() == pytest.approx(1, abs=0.15)


def test_cancelling_a_strong_target_uncovers_one_fifty_db_below():
    afdm = ta.AFDM(64)
    train = afdm(qpsk(2, 3, 16, 64))
    targets = ta.draw_targets([2, 3], [9, 2.4], [0.1, 1e4], [0.06, 0.01], seeded())
    received = ta.awgn(ta.echo(afdm, train, targets, prefix=12), 1.0, seeded(1))
    found = ta.estimate_targets(received, train, count=2, max_doppler=0.1, prefix=12)
    assert_close(found.delays, targets.delays.flip(-1), atol=0.15, rtol=0)
    left = received - ta.echo(afdm, train, found, prefix=12)
    assert left.abs().square().mean() == pytest.approx(1, abs=0.05)


def test_the_limits_hold_and_odd_inputs_give_finite_estimates():
    afdm, s = ta.AFDM(32), ta.AFDM(32)(qpsk(50, 32))
    received = ta.awgn(s, 1e-7, seeded())
    found = ta.estimate_targets(received, s, 2, 3.5)
    assert not found.dopplers.any()
    assert 0 == found.delays.min() <= found.delays[:, 0].max() < 1e-3 < found.delays.max() <= 3.5
    assert_close(ta.echo(afdm, s, found), s, atol=1e-3, rtol=0)
    assert not ta.estimate_targets(0 * s, s, 2, 3, 1.0).gains.any()
    assert ta.estimate_targets(s, 0 * s).gains.isfinite().all()
    assert ta.estimate_targets(s[:0], s[0], 2).delays.shape == (0, 2)
    scaled = ta.estimate_targets(received.roll(2, -1) * 1e-12, s * 1e-12, 1, 3.5, 0.5)
    assert_close(scaled.delays, torch.full((50, 1), 2.0).double(), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"count": 0}, "count must be"),
        ({"max_delay": 16}, "max_delay must be"),
        ({"max_doppler": -1}, "max_doppler must be"),
        ({"acf": "aperiodic"}, "received has 16 samples, but an echo 32"),
        ({"prefix": 2}, "must be a train"),
    ],
)
def test_a_bad_search_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        ta.estimate_targets(gaussian(16), gaussian(16), **settings)
