"""Frames, the estimator, and the channels of 3GPP."""

import json
import math

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import gaussian, problem, qpsk, seeded
from tests.link.test_receivers import EACH, FADING, PA, ber, bits_for, effective
from torch_afdm.training.data import DesignData


def test_an_embedded_pilot_has_bemanis_guards():
    afdm = ta.AFDM(256)
    frame = ta.Frame.embedded_pilot(afdm, max_delay=2, max_doppler=0.5)
    assert (~frame.data).nonzero().flatten().tolist() == [*range(15), *range(242, 256)]
    assert frame.energy == pytest.approx(256)
    # With whole Dopplers within the limit, no echo of the pilot meets one of the data.
    paths = ta.Paths([1, 1, 1, 1], [0, 0, 2, 2], [-2, 2, -2, 2])
    reached = afdm.demodulate(effective(afdm, paths).T).abs() > 1e-4
    assert not (reached[0] & reached[frame.data].any(0)).any()
    with pytest.raises(ValueError, match=r"c1 = .* too small .* at least 7/\(2n\)"):
        ta.Frame.embedded_pilot(afdm, 2, 2.6)
    with pytest.raises(ValueError, match="no subcarrier for data"):
        ta.Frame.embedded_pilot(ta.AFDM(16), 2, 0.5)


@EACH
def test_bits_fill_the_data_and_pilots_are_sent_as_they_are(receiver):
    frame = ta.Frame.of(30, pilots=[3, 13, 23], empty=[15, 16])
    with pytest.warns(UserWarning, match="frame.bounds"):
        link = ta.Link(ta.PerturbedAFDM(ta.NMLSSPG(problem(30))), frame=frame, receiver=receiver)
    bits = bits_for(link, 5)
    x = link.afdm.demodulate(link.send(bits))
    assert bits.shape == (5, 50)
    assert_close(x[:, ~frame.data], frame.pilots[~frame.data].cfloat().expand(5, -1))
    assert torch.equal(link(bits, 30.0) > 0, bits > 0)


def test_the_equalizer_uses_what_the_frame_knows():
    afdm, frame = ta.AFDM(32), ta.Frame.of(32, pilots=range(0, 32, 4))

    def dense(received, taps, noise_var, sender):
        matrix = effective(afdm, taps.cdouble())
        rest, matrix = received - matrix @ frame.pilots, matrix[..., frame.data]
        gram = matrix.mH @ matrix + noise_var[:, None, None] * torch.eye(frame.count)
        return sender.constellation.llr(
            torch.linalg.solve(gram, (matrix.mH @ rest[..., None])[..., 0]), 1.0
        )

    ours, exact = (
        ber(ta.Link(afdm, channel=FADING, frame=frame, receiver=r), 1500, 12.0)
        for r in (None, dense)
    )
    assert ours == pytest.approx(exact, rel=0.05)


def test_ebno_counts_the_pilots_energy_and_the_datas_bits(cli):
    line = "ber --designers conventional --channel awgn --embedded-pilot --max-delay 2"
    [point] = json.loads(cli(f"{line} --ebno-db 5 --json").out)["points"]
    assert point["trials"] == point["blocks"] * 2 * 35
    assert point["rate"] == pytest.approx(
        scipy.stats.norm.sf(math.sqrt(2 * 10**0.5 * 35 / 64)), rel=0.06
    )


@pytest.mark.slow
def test_training_and_the_other_commands_obey_a_frame(cli):
    batch = DesignData(pilots=[4], empty=[9, 10]).batch("training", 0)
    assert batch.symbols[:, [4, 9, 10]].abs().unique(dim=0).tolist() == [[1, 0, 0]]
    assert (batch.problem.engine.region.bounds() == 0).nonzero().flatten().tolist() == [0, 4, 9, 10]
    line = "compare --designers conventional --blocks 300 --json --c1 0 --empty 16:47"
    [row] = json.loads(cli(line).out)["designers"]
    assert row["sidelobes_db"] == pytest.approx(
        -10 * math.log10(63), abs=0.01
    )  # half a flat spectrum
    assert (
        "pd"
        in cli("cfar --designers solver --max-blocks 5 --snr-db 0 --pilots 8 --known-pilots").out
    )


@pytest.mark.parametrize(("doppler", "snr_db"), [(0.12, 20.0), (0.99, 15.0)])
@torch.no_grad()
def test_an_estimated_channel_costs_little(doppler, snr_db):
    afdm, channel = ta.AFDM(256), ta.JakesChannel(speed_kmh=500 * doppler / FADING.max_doppler)
    frame = ta.Frame.embedded_pilot(afdm, 2, doppler)
    known, estimated, unrefined = (
        ber(ta.Link(afdm, channel=channel, frame=frame, estimator=estimator), 500, snr_db)
        for estimator in (None, ta.PilotEstimator(2, doppler), ta.PilotEstimator(2, doppler, 0))
    )
    assert known < estimated < min(1.4 * known, unrefined)


@torch.no_grad()
def test_the_estimates_error_is_added_to_the_noise():
    afdm, frame = ta.AFDM(63), ta.Frame.of(63, pilots=range(0, 63, 3))
    link = ta.Link(afdm, frame=frame)
    taps = FADING((300,), seeded()).taps(63).cfloat()
    faded = ta.apply_channel(afdm.add_prefix(link.send(bits_for(link, 300)), 2), taps, 2)
    noise = torch.full((300,), 0.05)
    estimator = ta.PilotEstimator(2, FADING.max_doppler, 0)
    received = ta.awgn(faded, noise, seeded())
    with pytest.warns(UserWarning, match="11% of the channel's power unknown"):
        found, total = estimator(received, noise, link.sender, ta.MMSEReceiver())
    assert (found - taps).abs().square().sum(-1).mean() == pytest.approx(
        (total - noise).mean(), rel=0.25
    )


@torch.no_grad()
def test_a_channel_beyond_the_estimator_is_named():
    afdm, long = ta.AFDM(128), ta.JakesChannel(delays=[0, 1, 5])
    stages = {
        "frame": ta.Frame.embedded_pilot(afdm, 2, 0.2),
        "estimator": ta.PilotEstimator(2, 0.2),
    }
    link = ta.Link(afdm, pa=PA.at_backoff(9.0), channel=long, **stages)
    with pytest.raises(
        ValueError, match="delays by up to 5 samples, but the estimator's max_delay is 2"
    ):
        link(bits_for(link), 20.0)
    faded = ta.apply_channel(
        afdm.add_prefix(link.send(bits_for(link, 9)), 5), long((9,), seeded()), 5
    )
    with pytest.warns(UserWarning, match="longer than max_delay=2"):
        link.receive(faded, 25.0)
    with pytest.raises(ValueError, match="needs a frame with a pilot"):
        ta.Link(afdm, estimator=stages["estimator"]).receive(qpsk(128), 20.0)


def test_a_fractional_delay_delays_a_slow_signal_by_that_and_the_bulk():
    paths, k = ta.Paths([1.0], [2.3], [0.0]), torch.arange(-15, 40)
    assert (paths.bulk_delay, paths.max_delay) == (6, 15)
    received = ta.apply_channel(torch.exp(0.4j * k), paths, 15)
    assert_close(received, torch.exp(0.4j * (k[15:] - 8.3)), atol=0.06, rtol=0)
    assert paths.taps(40).abs().square().sum(-1) == pytest.approx(torch.ones(40), abs=1e-6)
    afdm, s = ta.AFDM(40, 0.03), gaussian(40, dtype=torch.complex64)
    assert_close(
        ta.channel_matrix(afdm, paths) @ s, ta.apply_channel(afdm.add_prefix(s, 15), paths, 15)
    )


@pytest.mark.parametrize(
    ("name", "spread", "expected"),
    [("EVA", None, 357), ("etu", None, 991), ("EVA", 1e-7, 100), ("TDL-B", 3e-7, 300)],
)
def test_profiles_have_their_delay_spreads(name, spread, expected):
    channel = ta.JakesChannel.profile(name, 100, spread, spacing_hz=1e7)  # A sample is 1 ns.
    powers = 10 ** (np.array(channel.powers_db) / 10)
    assert np.cov(channel.delays, aweights=powers, bias=True) ** 0.5 == pytest.approx(
        expected, abs=1
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", "ABC")
def test_tdl_has_sionnas_numbers_and_statistics(model, sionna):
    n, speed, spread = 32, 500 / 3.6, 2e-6
    ours = ta.JakesChannel.profile(f"TDL-{model}", n, spread, carrier_hz=3e10)
    theirs = sionna.channel.tr38901.TDL(
        model, spread, 3e10, min_speed=speed, max_speed=speed, device="cpu"
    )
    np.testing.assert_allclose(ours.delays, theirs.delays * n * 15e3, atol=1e-5)
    powers = 10 ** (np.array(ours.powers_db) / 10)
    np.testing.assert_allclose(powers / powers.sum(), theirs.mean_powers, atol=1e-6)
    sionna.config.seed = 0
    expected = sionna.channel.cir_to_time_channel(
        n * 15e3, *theirs(800, n, n * 15e3), -6, ours.max_delay - 6
    )
    taps = ours((8000,), seeded()).taps(n)
    assert_close(
        *(t.reshape(len(t), n, -1).abs().square().mean((0, 1)).float() for t in (taps, expected)),
        atol=0.01,
        rtol=0.12,
    )
    bessel = scipy.special.j0(2 * math.pi * ours.max_doppler * np.arange(n) / n)
    for t, slack in ((taps, 0.03), (expected.reshape(800, n, -1), 0.08)):
        np.testing.assert_allclose((t * t[:, :1].conj()).sum(-1).mean(0).real, bessel, atol=slack)


def test_a_profile_and_the_estimator_on_the_command_line(cli):
    line = "ber --designers conventional --snr-db 25 --max-blocks 8 --json --n 256 --channel"
    [point] = json.loads(cli(f"{line} tdl-a --delay-spread-ns 100 --estimate").out)["points"]
    assert (point["rate"] < 0.05, point["trials"]) == (True, 8 * 2 * (256 - 169))
    assert "needs a delay spread" in cli(f"{line} TDL-C", 2).err
