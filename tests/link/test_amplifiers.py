import json
import math
import re

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference
from tests.blocks import gaussian, problem, qpsk

COEFFICIENTS = torch.tensor(
    [[2, 0.2j, -0.05], [0.1, 0, 0], [-0.6 + 0.2j, 0.05, 0]], dtype=torch.complex128
)


def measured(u):
    """The memory polynomial of COEFFICIENTS, by convolution."""
    terms = (
        np.convolve(u * abs(u) ** p, row)[: len(u)] for p, row in enumerate(COEFFICIENTS.numpy())
    )
    return sum(terms)


def capture(samples=3000, seed=0):
    u = gaussian(samples, seed=seed).numpy()
    return u / abs(u).max()


@pytest.mark.parametrize("ibo_db", [-3.0, 0.0, 10.0])
def test_rapp_follows_the_paper(ibo_db):
    s = 2 * gaussian(200)
    np.testing.assert_allclose(ta.RappPA(ibo_db)(s), reference.rapp(s.numpy(), ibo_db), atol=1e-12)
    assert gradcheck(ta.RappPA(ibo_db), s[:5].requires_grad_())


@pytest.mark.parametrize(
    "pa", [ta.RappPA(), ta.RappPA(smoothness=50), ta.MemoryPolynomialPA(COEFFICIENTS, 1.0)]
)
@pytest.mark.filterwarnings("ignore:the amplifier is driven")
def test_gradients_are_finite_at_zero_and_in_deep_saturation(pa):
    s = torch.tensor([0, 1e-30, 1e-10j, 1e6, 1e15j], requires_grad=True)
    amplified = pa(s)
    torch.view_as_real(amplified).sum().backward()
    assert s.grad.isfinite().all()
    assert s.grad[0] != 0
    assert 0.9 < amplified[-1].abs() < 3


def test_bussgang_gain_of_a_limiter_has_its_closed_form():
    s = gaussian(400_000)
    limited = ta.RappPA(smoothness=200, phase_gain=0.0)(s)
    gain = ta.bussgang_gain(s, limited)
    assert gain.item() == pytest.approx(
        1 - math.exp(-1) + math.sqrt(math.pi) / 2 * math.erfc(1), abs=2e-3
    )
    assert torch.vdot(s, limited - gain * s).abs() < 1e-6


def test_evm_and_aclr_of_two_tones_in_a_cubic():
    k, e = torch.arange(16, dtype=torch.float64), 0.01
    s = torch.exp(2j * math.pi * k / 16) + torch.exp(2j * math.pi * 6 * k / 16)
    pa = lambda s: s - e * s * s.abs() ** 2  # noqa: E731
    # The products fall on bin -4, in band, and on bin 11, in the upper channel.
    tones = 2 * (1 - 3 * e) ** 2
    assert ta.evm_db(pa, s).item() == pytest.approx(10 * math.log10(e**2 / tones))
    assert ta.aclr_db(pa, s).item() == pytest.approx(10 * math.log10((tones + e**2) / e**2))


@pytest.mark.slow
def test_fit_recovers_an_amplifier_from_a_long_capture():
    u, other = capture(70_000), 0.9 * capture(seed=1)
    pa = ta.MemoryPolynomialPA.fit(5 * u, measured(u))
    np.testing.assert_allclose(pa(torch.from_numpy(5 * other)), measured(other), atol=1e-7)
    assert gradcheck(pa, gaussian(10).requires_grad_())


def test_backoff_sets_where_the_warning_begins():
    pa = (
        ta.MemoryPolynomialPA.fit(capture(), measured(capture()))
        .at_backoff(20 * math.log10(2))
        .float()
    )
    steady = torch.ones(20, dtype=torch.complex64)
    assert pa(0.5 * steady)[-1].item() == pytest.approx(0.5, rel=0.05)
    assert_close(pa(1.99 * steady), pa(2 * steady), atol=0.02, rtol=0)
    with pytest.warns(UserWarning, match="beyond the amplitudes that it was fitted on"):
        assert_close(pa(30 * steady), pa(2 * steady))


@pytest.mark.filterwarnings("ignore:the amplifier is driven")
def test_a_design_for_a_fitted_amplifier_lowers_its_evm():
    pa = ta.MemoryPolynomialPA(COEFFICIENTS, 1.0).at_backoff(3.0)
    task, x = problem(pa=pa, distortion_weight=1.0, oversampling=4), qpsk(20, 64)
    plain, designed = task.afdm(x), task.afdm(x, ta.NMLSSPG(task)(x))
    assert (ta.evm_db(pa, designed, plain) < ta.evm_db(pa, plain) - 0.5).all()


def test_bad_captures_are_named():
    u = capture()
    with pytest.raises(ValueError, match="pa_in has shape"):
        ta.MemoryPolynomialPA.fit(u, u[1:])
    with pytest.raises(ValueError, match="too few samples"):
        ta.MemoryPolynomialPA.fit(u[:50], u[:50])
    with pytest.raises(ValueError, match="pa_out has a NaN"):
        ta.MemoryPolynomialPA.fit(u, u * math.nan)
    with pytest.warns(UserWarning, match="aligned in time"):
        ta.MemoryPolynomialPA.fit(u, np.roll(u, 40))
    with pytest.warns(UserWarning) as caught:
        ta.MemoryPolynomialPA.fit(u, capture(seed=1))
    assert "unexplained" in str(caught[-1].message)


@pytest.mark.parametrize("pa", [ta.RappPA(), ta.RappPA(2.0, nominal_power=3.0, phase_order=3.0)])
def test_backing_off_is_driving_softer(pa):
    s, g = 3 * gaussian(200), 10 ** (-9 / 20)
    assert_close(pa.at_backoff(9.0)(s), pa(g * s) / g)
    assert_close(pa.at_backoff(4).at_backoff(5)(s), pa(g * s) / g)


def test_only_backing_off_moves_the_phase_curve(cli):
    def aclr(flags):
        line = f"compare --designers conventional --blocks 200 --oversampling 4 --json {flags}"
        return json.loads(cli(line).out)["designers"][0]["aclr_db"]

    assert aclr("--ibo-db 30") == pytest.approx(24, abs=0.5)
    # Both curves are of the fourth order, so the leakage falls by 4 dB for each dB.
    assert aclr("--backoff-db 25") - aclr("--backoff-db 20") == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize("unit", [1e-9, 0.03, 50.0])
def test_units_do_not_change_the_amplifier(unit):
    s = gaussian(200, dtype=torch.complex64)
    assert_close(ta.RappPA(3.0, nominal_power=unit**2)(unit * s) / unit, ta.RappPA(3.0)(s))


def narrow(factor, seed=0, samples=1000):
    """Return periodic noise that fills one part in ``factor`` of the band."""
    return scipy.signal.resample(gaussian(samples, seed=seed).numpy(), factor * samples) / 2


def compressed(u):
    return u * (1 - 0.1 * abs(u) ** 2)


def delayed(signal, samples):
    return np.fft.ifft(scipy.ndimage.fourier_shift(np.fft.fft(signal), samples))


def nmse_db(pa, u, wanted):
    return 20 * np.log10(
        np.linalg.norm(pa(torch.from_numpy(u)).numpy() - wanted) / np.linalg.norm(wanted)
    )


@pytest.mark.parametrize("delay", [2, -2, 100, -37.5, 0.4, -0.3, 7.15, -0.1])
@pytest.mark.parametrize("records", [1, 2])
def test_fit_removes_the_captures_delay(delay, records, recwarn):
    u = narrow(4)
    late = delayed(compressed(u), delay) + 1e-3 * gaussian(len(u), seed=1).numpy()
    pa = ta.MemoryPolynomialPA.fit(*(side[150:-150].reshape(records, -1) for side in (u, late)))
    assert pa.delay + pa.latency == pytest.approx(delay, abs=0.005)
    reports = [re.search("a delay of (.*) samples", str(w.message))[1] for w in recwarn]
    assert reports == [f"{delay:.2f}"] * (abs(delay) > 0.25)
    s = ta.AFDM()(qpsk(20, 64, dtype=torch.complex128)) / 3
    assert_close(ta.evm_db(pa, s), ta.evm_db(compressed, s), atol=0.3, rtol=0)


def test_an_aligned_amplifier_with_memory_keeps_its_own_timing(recwarn):
    def amplifier(u):
        return np.convolve(compressed(u), [1, 0.2, -0.03j])[: len(u)]

    u, other = narrow(4), 0.8 * narrow(4, seed=1)
    pa = ta.MemoryPolynomialPA.fit(u, amplifier(u) + 1e-3 * gaussian(len(u), seed=2).numpy())
    assert nmse_db(pa, other, amplifier(other)) < -55
    assert (pa.delay, len(recwarn)) == (0, 0)


@pytest.mark.parametrize("taps", [8, 16])
@pytest.mark.parametrize("echo", [0, 0.03])
def test_the_fit_is_tame_outside_the_captures_band(taps, echo):
    def amplifier(u):  # An echo from beyond the taps tempts the fit to extrapolate.
        return compressed(u) + echo * np.roll(u, 22)

    u, other = narrow(5), 0.8 * narrow(5, seed=1)
    noise = 0.005 * gaussian(len(u), seed=2).numpy()
    pa = ta.MemoryPolynomialPA.fit(u, amplifier(u) + noise, taps=taps)
    assert nmse_db(pa, other, amplifier(other)) < (-29 if echo else -50)


def test_too_little_oversampling_is_named_also_after_saving(recwarn):
    u, s = narrow(5), ta.AFDM()(qpsk(2, 64))
    fitted = ta.MemoryPolynomialPA.fit(u, compressed(u))
    pa = ta.MemoryPolynomialPA(torch.ones(7, 8, dtype=torch.complex128), 1.0)
    pa.load_state_dict(fitted.state_dict())
    ta.evm_db(pa.at_backoff(15.0), s, oversampling=5)
    assert not recwarn
    with pytest.warns(UserWarning, match="use oversampling 5"):
        ta.Link(ta.AFDM(), pa=pa.at_backoff(15.0), oversampling=4).transmit(qpsk(64), 10.0)
