"""A modulator's pulse, against matrices from its definition."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_afdm as ta
from tests import reference, transmitter
from tests.blocks import gaussian, qpsk, seeded

ROLL_OFFS = st.sampled_from([0.0, 0.11, 0.22, 0.5, 1.0])


@given(st.integers(2, 40), st.integers(2, 5), ROLL_OFFS)
def test_the_samples_and_their_peaks_follow_the_pulse(n, rate, roll_off):
    s = gaussian(3, n)
    fine = s.numpy() @ transmitter.shaping_matrix(n, roll_off, rate).T
    np.testing.assert_allclose(ta.oversample(s, rate, roll_off), fine, atol=1e-9)
    powers = abs(fine) ** 2
    np.testing.assert_allclose(powers.mean(-1), s.abs().square().mean(-1))
    peaks_db = 10 * np.log10(powers.max(-1) / powers.mean(-1))
    np.testing.assert_allclose(ta.papr_db(s, rate, roll_off), peaks_db, atol=1e-9)


def test_one_sample_becomes_the_textbooks_root_raised_cosine():
    beta, impulse = 0.22, torch.eye(512, dtype=torch.complex128)[0]
    t = np.arange(1, 40) / 4
    top = np.sin(np.pi * t * (1 - beta)) + 4 * beta * t * np.cos(np.pi * t * (1 + beta))
    pulse = top / (np.pi * t * (1 - (4 * beta * t) ** 2))
    np.testing.assert_allclose(ta.oversample(impulse, 4, beta)[1:40], pulse, atol=1e-4)


@pytest.mark.parametrize(("n", "roll_off", "occupancy"), [(33, 0.11, 0.9), (20, 0.25, 0.75)])
def test_the_link_and_the_aclr_take_the_amplifier_through_the_matched_filter(
    n, roll_off, occupancy
):
    afdm, x, pa = ta.AFDM(n, 0.07, roll_off=roll_off), gaussian(1, n), ta.RappPA(3.0)
    s, pulse = afdm(x), transmitter.shaping_matrix(n, roll_off)
    _, _, aclr_db = transmitter.emission(
        s.numpy(), s.numpy(), lambda u: reference.rapp(u, 3.0), roll_off, occupancy
    )
    found = ta.aclr_db(pa, s, 4, roll_off=roll_off, occupancy=occupancy)
    assert float(found) == pytest.approx(aclr_db)
    link = ta.Link(afdm, pa=pa, oversampling=4).double()
    bits = torch.randint(2, (5, 2 * n), generator=seeded())
    clean = afdm(link.constellation.map(bits)).numpy()
    wanted = reference.rapp(clean @ pulse.T, 3.0) @ pulse.conj() / 4
    np.testing.assert_allclose(link.send(bits), wanted, atol=1e-9)


def test_a_stream_holds_each_blocks_pulses_behind_its_prefix():
    carrier, s = ta.SingleCarrier(30, roll_off=0.22), gaussian(5, 30)
    fine = s.numpy() @ transmitter.shaping_matrix(30, 0.22).T
    stream = ta.to_stream(carrier, s, 6, oversampling=4)
    np.testing.assert_allclose(stream, np.c_[fine[:, -24:], fine].ravel(), atol=1e-9)
    smooth = ta.to_stream(carrier, qpsk(200, 30), 16, oversampling=4, window=12)
    assert ta.stream_aclr_db(carrier, smooth, 4, 0.75) > 50


@pytest.mark.parametrize("roll_off", [0.11, 0.5])
def test_a_fractional_delay_acts_through_the_pulse_in_the_channel_and_the_echo(roll_off):
    afdm, s = ta.AFDM(65, 0.0, roll_off=roll_off), gaussian(8, 65)
    paths = ta.Paths(torch.ones(1, dtype=torch.complex128), [2.4], torch.zeros(1))
    late, pulse = (transmitter.shaping_matrix(65, roll_off, delay=d) for d in (2.4, 0))
    wanted = s.numpy() @ late.T @ pulse.conj() / 4
    np.testing.assert_allclose(ta.echo(afdm, s, paths), wanted, atol=1e-6)
    cut = (s @ ta.channel_matrix(afdm, paths).T).roll(-paths.bulk_delay, -1).numpy()
    assert np.linalg.norm(cut - wanted) < {0.11: 0.04, 0.5: 0.002}[roll_off] * np.linalg.norm(s)
    received = ta.apply_channel(afdm.add_prefix(s, 20), paths, 20, roll_off=roll_off)
    np.testing.assert_allclose(received.roll(-paths.bulk_delay, -1), cut, atol=1e-9)


def half_sample_ber(roll_off, blocks):
    """Return the BER of 16-QAM at 25 dB, for a stream that NumPy delays."""
    afdm = ta.AFDM(256, roll_off=roll_off)
    frame, points = ta.Frame.embedded_pilot(afdm, 13, 0.0), ta.Constellation("16qam")
    link = ta.Link(afdm, points, frame=frame, estimator=ta.PilotEstimator(13, 0.0))
    bits = torch.randint(2, (blocks, 4 * frame.count), generator=seeded())
    stream = ta.to_stream(afdm, link.send(bits), 32).numpy()
    late = transmitter.delayed_stream(stream, 6.5, roll_off).reshape(blocks, -1)[:, 32:]
    received = torch.from_numpy(late) + gaussian(blocks, 256, seed=1) * 10 ** (-25 / 20)
    return float(((link.receive(received.cfloat(), 25.0) > 0) != bits).double().mean())


@pytest.mark.slow
@torch.no_grad()
def test_a_stream_that_is_half_a_sample_late_needs_a_pulse():
    assert half_sample_ber(0.11, 600) < 1e-4
    with pytest.warns(UserWarning, match="At a `?roll_off`? of 0, a fractional delay is longer"):
        assert half_sample_ber(0.0, 40) > 0.02


def test_clipping_follows_the_pulse():
    carrier, x = ta.SingleCarrier(roll_off=0.22), qpsk(200, 64)
    matched, other = ta.ClipAndFilter(carrier, 3.0), ta.ClipAndFilter(ta.SingleCarrier(), 3.0)
    peaks = [float(ta.papr_db(one(x), 4, 0.22).mean()) for one in (matched, other, carrier)]
    assert peaks[0] < min(peaks[1:]) - 0.2


def test_what_is_wrong_with_a_pulse_is_named():
    for roll_off in (-0.1, 1.5, math.nan):
        with pytest.raises(ValueError, match="roll_off"):
            ta.OTFS(roll_off=roll_off)
    with pytest.warns(UserWarning, match="samples before it"):
        ta.Problem(ta.AFDM(roll_off=0.2))
    with pytest.warns(UserWarning, match="they touch at 0.833"):
        ta.aclr_db(ta.RappPA(), qpsk(1, 64), 4, roll_off=0.2, occupancy=0.9)
    with pytest.raises(ValueError, match="oversampling of 5 or more"):
        ta.aclr_db(ta.RappPA(), qpsk(1, 64), 4, roll_off=0.2, occupancy=0.3)
