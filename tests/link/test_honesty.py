"""LLRs that mean what they say, delays that do, and captures that drift."""

import functools
import itertools
import json
import math
import re

import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

import torch_afdm as ta
from tests.blocks import gaussian, problem, seeded
from torch_afdm.evaluation import measure_ber
from torch_afdm.link.receivers.learned import LearnedReceiver

pytestmark = pytest.mark.slow

FADING = ta.JakesChannel()


def llrs(link, blocks, snr_db):
    shape = blocks, link.sender.frame.count * link.constellation.bits_per_symbol
    bits = torch.randint(2, shape, generator=seeded(41)).float()
    with torch.no_grad():
        return link(bits, snr_db, seeded(42)), bits


def error_rates(llr, bits):
    """Return the rate that the LLRs predict, and the true one."""
    return float(torch.sigmoid(-llr.abs()).mean()), float(((llr > 0) != bits).float().mean())


def information(llr, bits):
    return 1 - float(entropy(llr, bits)) / math.log(2)


@pytest.mark.parametrize(
    ("n", "name", "comb", "stages"),
    [
        (256, "qpsk", False, {}),
        (128, "16qam", False, {"receiver": ta.EPReceiver(3)}),
        (99, "qpsk", False, {"pa": ta.RappPA(), "max_offset": 0.2}),
        (64, "qpsk", True, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:these pilots cannot")
def test_refining_the_estimate_never_loses_information(n, name, comb, stages):
    afdm, stages = ta.AFDM(n, 2 / n), dict(stages)
    frame = ta.Frame.of(n, range(0, n, 8)) if comb else ta.Frame.embedded_pilot(afdm, 2, 0.13)
    if max_offset := stages.pop("max_offset", None):
        task = ta.Problem(afdm, frame.bounds(1.0), max_offset=max_offset)
        afdm = ta.PerturbedAFDM(ta.load_predictor(task, steps=2))
    link, gains = ta.Link(afdm, ta.Constellation(name), channel=FADING, frame=frame, **stages), []
    for snr_db in (-10.0, -5.0, 0.0, 5.0, 10.0, 20.0, 60.0):
        found = []
        for refinements in (0, 2):
            link.estimator = ta.PilotEstimator(2, 0.13, refinements)
            found.append(llrs(link, 2**15 // n, snr_db))
        gains.append(information(*found[1]) - information(*found[0]))
        predicted, true = error_rates(*found[1])
        assert snr_db > 5 or predicted == pytest.approx(true, rel=0.1)
    assert min(gains) > -2e-4
    assert max(gains) > 5e-3


def test_a_code_of_a_low_rate_fails_no_more_often_for_the_refinements():
    afdm, failures = ta.AFDM(256), []
    link = {
        "frame": ta.Frame.embedded_pilot(afdm, 2, 0.13),
        "code": ta.LDPC(0.2),
        "max_blocks": 256,
    }
    for refinements in (0, 2):
        estimator = ta.PilotEstimator(2, 0.13, refinements)
        sweep = measure_ber(afdm, {"it": None}, [0], estimator=estimator, **link)
        failures.append(sweep.curve("it", "bler")[0].events)
    assert 10 < failures[1] <= failures[0] + 2


class Unbounded(torch.nn.Module):
    """Its rotations have long tails, and it declares no bounds."""

    def forward(self, x):
        return 0.14 * (x * x.roll(1, -1) + x.roll(2, -1) + 1j * x.roll(5, -1) + x.roll(7, -1)).real


RECEIVERS = {
    "informed": lambda _: ta.InformedReceiver(),
    "an own equalizer": lambda _: ta.InformedReceiver(lambda *given: ta.mmse_equalize(*given)),
    "mmse": lambda _: ta.MMSEReceiver(),
    "ep": lambda _: ta.EPReceiver(3),
    "replay": lambda _: ta.ReplayReceiver(2),
    "learned": lambda points: LearnedReceiver(points, False, 0.9 * points.safe_angle),
    "learned and informed": lambda points: LearnedReceiver(points, True, 1.4 * points.safe_angle),
}
UNSAFE = {
    "16-QAM": (64, "16qam", lambda n: ta.load_predictor(problem(n)), {}),
    "64-QAM in a frame": (
        34,
        "64qam",
        lambda n: ta.NMLSSPG(problem(n, theta_safe=0.2), 3),
        {"frame": ta.Frame.of(34, empty=[7, 8]), "channel": FADING},
    ),
    "long tails": (33, "16qam", lambda _: Unbounded(), {}),
}


@pytest.mark.parametrize("case", UNSAFE)
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.filterwarnings("ignore:theta_safe is")
def test_beyond_the_safe_angle_the_information_does_not_fall_as_the_snr_rises(receiver, case):
    n, name, designer, stages = UNSAFE[case]
    layer, points = ta.PerturbedAFDM(designer(n), ta.AFDM(n)), ta.Constellation(name)
    link = ta.Link(layer, points, receiver=RECEIVERS[receiver](points), **stages)
    found = [
        information(*llrs(link, 2**13 // n, snr_db)) for snr_db in (20.0, 25.0, 30.0, 40.0, 60.0)
    ]
    # Replay's search takes another way at each SNR, so its figures scatter.
    slack = 5e-3 if receiver == "replay" else 1e-3
    assert all(later > earlier - slack for earlier, later in itertools.combinations(found, 2))
    assert found[-1] > 0.85


@pytest.mark.parametrize(
    ("n", "name", "blocks", "stages"),
    [
        (128, "64qam", 1024, {"frame": ta.Frame.embedded_pilot(ta.AFDM(128), 2, 0.13)}),
        (64, "16qam", 8192, {"receiver": ta.EPReceiver(3)}),
    ],
)
def test_in_deep_fades_the_information_does_not_fall_as_the_snr_rises(n, name, blocks, stages):
    """It takes many blocks to meet a channel that all but loses a direction."""
    link = ta.Link(ta.AFDM(n), ta.Constellation(name), channel=FADING, **stages)
    found = [information(*llrs(link, blocks, snr_db)) for snr_db in (30.0, 40.0, 50.0, 60.0)]
    assert all(later > earlier - 1e-4 for earlier, later in itertools.combinations(found, 2))
    assert found[-1] > 0.9995


@pytest.mark.filterwarnings("ignore:theta_safe is")
@torch.no_grad()
def test_beyond_the_safe_angle_the_llrs_come_near_the_exact_ones():
    """Those average each point's likelihood over a thousand rotations of other blocks."""
    qam, predictor = ta.Constellation("16qam"), ta.load_predictor(problem())
    link = ta.Link(ta.PerturbedAFDM(predictor), qam, receiver=ta.MMSEReceiver())
    bits = torch.randint(2, (60, 256), generator=seeded()).float()
    received = ta.awgn(link.send(bits), 10**-2.5, seeded(1))
    theta = predictor(qam.sample(16, 64, generator=seeded(2))).flatten()
    y, labels = link.afdm.demodulate(received), torch.arange(16)
    centres = qam.points[:, None] * (1j * theta).exp()
    scores = torch.stack(
        [(-((y[..., None] - c).abs() ** 2) * 10**2.5).logsumexp(-1) for c in centres]
    )
    ones = [labels >> shift & 1 == 1 for shift in (3, 2, 1, 0)]
    exact = torch.stack([scores[k].logsumexp(0) - scores[~k].logsumexp(0) for k in ones], -1)
    best = information(exact.flatten(1), bits)
    assert information(link.receive(received, 25.0), bits) == pytest.approx(best, abs=0.006)


@pytest.mark.filterwarnings("ignore:theta_safe is")
def test_an_informed_blocks_llrs_do_not_depend_on_its_neighbours_bounds():
    qam, bits = ta.Constellation("16qam"), torch.randint(2, (2, 128), generator=seeded())
    found = []
    for other in (0.1, 0.6):
        task = problem(32, theta_safe=torch.tensor([[0.2], [other]]))
        link = ta.Link(ta.PerturbedAFDM(ta.NMLSSPG(task, 2)), qam)
        found.append(link(bits, 30.0, seeded(1))[0])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-3)


def test_a_code_that_corrects_unsafe_rotations_still_does_at_a_high_snr(cli):
    line = "ber --constellation 16qam --papr-weight 0.5 --channel awgn --code-rate 3/4 --json"
    said = cli(f"{line} --designers predictor --snr-db 25 40 60 --max-blocks 500")
    assert [point["events"] for point in json.loads(said.out)["points"]] == [0] * 6


@pytest.mark.parametrize("wrong", ["receiver", "demapper"])
def test_llrs_of_the_opposite_sign_are_counted_as_they_are_with_a_warning(wrong):
    ends = {
        "receiver": lambda *given: -ta.MMSEReceiver()(*given),
        "demapper": ta.MMSEReceiver(demapper=lambda y, v: -ta.Constellation().llr(y, v)),
    }
    run = functools.partial(measure_ber, ta.AFDM(), {"it": None}, max_blocks=200)
    usual = run([0], receivers={"": ta.MMSEReceiver()}).points[0]
    with pytest.warns(UserWarning, match=r"opposite sign: ours are ln P\(1\) / P\(0\)"):
        flipped = run([0], receivers={"": ends[wrong]}).points[0]
    assert flipped.events == usual.trials - usual.events
    with pytest.warns(UserWarning, match="opposite sign"):
        run([5], receivers={"": ends[wrong]}, code=ta.LDPC(0.5))
    assert run([-100], receivers={"": ends[wrong]}).points[0].rate == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("n", "name", "snr_db", "stages"),
    [
        (64, "qpsk", 3.4, {}),
        (16, "qpsk", 0.0, {"channel": FADING}),
        (17, "qpsk", 7.0, {"pa": ta.RappPA(), "frame": ta.Frame.of(17, [0, 8], [5])}),
        (16, "16qam", 11.0, {}),
        (40, "16qam", 6.0, {"pa": ta.RappPA(3.0), "channel": FADING}),
    ],
)
def test_replay_is_as_honest_as_mmse_at_a_low_snr(n, name, snr_db, stages):
    replay, mmse = (
        llrs(ta.Link(ta.AFDM(n), ta.Constellation(name), receiver=end, **stages), 6000 // n, snr_db)
        for end in (ta.ReplayReceiver(), ta.MMSEReceiver())
    )
    assert entropy(*replay) <= 1.03 * entropy(*mmse)
    predicted, true = error_rates(*replay)
    assert predicted == pytest.approx(true, rel=0.15)


@pytest.mark.parametrize(("name", "snr_db"), [("qpsk", 10.0), ("qpsk", 30.0), ("16qam", 25.0)])
def test_comb_pilots_get_a_warning_and_honest_llrs(name, snr_db):
    stages = {"frame": ta.Frame.of(64, range(0, 64, 8)), "channel": FADING}
    link = ta.Link(
        ta.AFDM(), ta.Constellation(name), estimator=ta.PilotEstimator(2, 0.13), **stages
    )
    with pytest.warns(UserWarning, match="cannot tell the paths apart.* 2.% of the channel"):
        llr, bits = llrs(link, 400, snr_db)
    assert entropy(llr, bits) < 1.1 * min(
        entropy(k * llr, bits) for k in torch.logspace(-1, 0.5, 16)
    )
    predicted, true = error_rates(llr, bits)
    assert predicted == pytest.approx(true, rel=0.35)


@pytest.mark.parametrize("estimator", [None, ta.PilotEstimator(2, 0.13)])
def test_a_frame_leaves_ofdms_llrs_honest(estimator):
    stages = {"frame": ta.Frame.of(64, range(0, 64, 8)), "channel": FADING, "estimator": estimator}
    llr, bits = llrs(ta.Link(ta.AFDM(64, 0, 0), **stages), 800, 24.0)
    assert entropy(llr, bits) < 1.05 * min(entropy(k * llr, bits) for k in (0.25, 0.5, 0.7, 1.4))
    predicted, true = error_rates(llr, bits)
    assert predicted > 0.8 * true


@pytest.mark.parametrize(
    ("n", "c1", "max_delay", "doppler"),
    [(16, None, 2, 0.1), (8, None, 2, 0.1), (64, 0.07, 16, 1.2)],
)
def test_guards_that_do_not_fit_name_the_c1_or_the_n_that_would(n, c1, max_delay, doppler):
    with pytest.raises(ValueError, match="They fit with") as error:
        ta.Frame.embedded_pilot(ta.AFDM(n, c1), max_delay, doppler)
    ways = str(error.value).partition("They fit with")[2].split(", or ")
    assert len(ways) == 2
    for way in ways:
        size = int((re.search(r"n = (\d+)", way) or (0, n))[1])
        step = float(re.search(r"c1 = ([\d.]+)/", way)[1])
        assert ta.Frame.embedded_pilot(ta.AFDM(size, step / (2 * size)), max_delay, doppler).count


@pytest.mark.parametrize(
    "delay", [5.000000000000001, 4.999999999999999, torch.tensor(5.0).nextafter(torch.tensor(6.0))]
)
def test_a_delay_that_is_whole_but_for_rounding_is_whole(delay):
    paths, s = ta.Paths([1], [0.1 + 0.2 - 0.3, float(delay)], [0]), gaussian(16)
    assert (paths.bulk_delay, ta.JakesChannel(delays=[float(delay)]).max_delay) == (0, 5)
    torch.testing.assert_close(ta.channel_matrix(ta.AFDM(16), paths).to(s) @ s, s + s.roll(5))
    assert ta.Paths([1], [5.001], [0]).bulk_delay == 6


def test_seconds_get_a_warning(cli):
    for make in (lambda d: ta.JakesChannel(delays=d), lambda d: ta.draw_targets((), d, [1, 1])):
        with pytest.warns(UserWarning, match="delays are in samples.* if these are seconds"):
            make([0, 2.5e-6])
    line = (
        "ber --designers conventional --snr-db 5 --max-blocks 2 --channel tdl-a --delay-spread-ns"
    )
    assert "in seconds, give 300" in cli(f"{line} 300e-9").err
    assert "warning" not in cli(f"{line} 10").err


def capture(records=1):
    """Its power is swept, so that its own phase shift changes slowly too."""
    u = ta.oversample(gaussian(records, 1500), 4) * torch.linspace(0.3, 1, 6000)
    y = ta.RappPA(6.0)(u)
    return u, y + 0.1j * y.roll(1, -1) + 1e-3 * gaussian(records, 6000, seed=1)


@pytest.mark.parametrize(
    ("turns", "delay", "records"),
    [
        (lambda t: 0.15 * t, 0, 1),
        (lambda t: -37.3 * t, 21, 1),
        (lambda t: 0.1 * (5 * t).sin(), 0, 1),
        (lambda t: 0.4 * t + torch.tensor([[0.0], [0.3]]), 0, 2),
    ],
)
@pytest.mark.filterwarnings("ignore:pa_in and pa_out are not aligned", "ignore:the amplifier is")
def test_the_fit_removes_and_reports_a_drifting_carrier(turns, delay, records):
    (u, y), phase = capture(records), turns(torch.linspace(0, 1, 6000).double())
    steady = ta.MemoryPolynomialPA.fit(u, y, 5, 3)
    with pytest.warns(UserWarning, match="removed a drift of"):
        pa = ta.MemoryPolynomialPA.fit(u, y.roll(delay, -1) * (2j * math.pi * phase).exp(), 5, 3)
    assert (steady.drift, pa.delay) == (0, delay)
    assert pa.drift == pytest.approx(float(phase.max() - phase.min()), abs=0.02)
    assert pa.nmse_db < steady.nmse_db + 1 < -35
    true, found = (ta.aclr_db(p.at_backoff(10.0), gaussian(50, 64)).mean() for p in (steady, pa))
    assert abs(found - true) < 0.15


def test_noise_in_short_records_is_no_drift():
    u = gaussian(500, 6)
    assert ta.MemoryPolynomialPA.fit(u, u + 0.03 * gaussian(500, 6, seed=1), 1, 1).drift == 0


def test_the_commands_print_the_nmse_and_warn_of_a_poor_one(cli):
    [u], [y] = capture()
    line = (
        "compare --designers conventional --blocks 2 --pa-input c.npz --ibo-db 15 --oversampling 4"
    )
    for nmse_db in (-23, -17):
        np.savez("c.npz", x=u, y=y + 10 ** (nmse_db / 20) * y.std() * gaussian(6000, seed=2))
        said = cli(line).err
        assert float(re.findall(r"an NMSE of (\S+) dB", said)[-1]) == pytest.approx(
            nmse_db, abs=0.3
        )
        assert ("warning" in said) == (nmse_db > -20)
