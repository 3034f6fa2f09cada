"""What receivers make of reserved values, and of a transmitter's own stage of the receiver."""

import copy

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

import torch_afdm as ta
from tests import remote
from tests.blocks import seeded
from torch_afdm.evaluation import compare
from torch_afdm.evaluation.measures.delivery import needed_snr

QAM = ta.Constellation("64qam")
RECEIVERS = {
    "informed": ta.InformedReceiver(),
    "mmse": ta.MMSEReceiver(),
    "ep": ta.EPReceiver(3),
    "replay": ta.ReplayReceiver(1),
}


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def bits_for(link, blocks):
    width = link.sender.frame.count * link.constellation.bits_per_symbol
    return torch.randint(2, (blocks, width), generator=seeded(7))


def cross_entropy(link, snr_db, blocks=200):
    llr = link(bits := bits_for(link, blocks), snr_db, seeded(1))
    return float(entropy(llr, bits.to(llr)))


def filled(afdm, frame, **settings):
    task = ta.Problem(afdm, frame.bounds(1.0), reserved=frame.reserved, **settings)
    return ta.PerturbedAFDM(ta.NMLSSPG(task, 3))


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_in_noise_alone_reserved_values_cost_the_data_nothing(receiver):
    afdm, frame = ta.AFDM(33, 2 / 33), ta.Frame.of(33, [0], [20], [3, 7, 16, 29])
    links = [
        ta.Link(layer, QAM, frame=frame, receiver=RECEIVERS[receiver])
        for layer in (afdm, filled(afdm, frame))
    ]
    values = afdm.demodulate(links[1].send(bits_for(links[1], 50)))[:, frame.reserved]
    assert values.abs().square().mean() > 0.5
    for snr_db in (-10.0, 18.0):
        plain, designed = (cross_entropy(link, snr_db, 60) for link in links)
        assert designed == pytest.approx(plain, rel=0.04)
    assert cross_entropy(links[1], 60.0, 20) < 1e-6


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_in_fading_they_cost_no_more_than_data_would(receiver):
    afdm, frame = ta.AFDM(32), ta.Frame.of(32, reserved=[3, 7, 16, 17, 25, 29])
    parts = {"channel": ta.JakesChannel(), "receiver": RECEIVERS[receiver]}
    points = ta.Constellation("16qam")
    designed = ta.Link(filled(afdm, frame), points, frame=frame, **parts)
    with_data = ta.Link(afdm, points, receiver=ta.MMSEReceiver(), channel=parts["channel"])
    for snr_db in (10.0, 22.0):
        assert cross_entropy(designed, snr_db) < 1.1 * cross_entropy(with_data, snr_db)
    assert cross_entropy(designed, 60.0, 50) < 1e-3


def test_the_estimator_expects_them_beside_an_embedded_pilot_and_empty_subcarriers():
    afdm = ta.AFDM(128, 2 / 256)
    frame = ta.Frame.embedded_pilot(afdm, 2, 0.2, empty=range(60, 68), reserved=range(9, 120, 15))
    parts = {"channel": ta.JakesChannel(), "frame": frame, "estimator": ta.PilotEstimator(2, 0.2)}
    links = [ta.Link(layer, **parts) for layer in (afdm, filled(afdm, frame))]
    plain, designed = (link.nmse_db(bits_for(link, 100), 25.0, seeded(2)) for link in links)
    assert designed == pytest.approx(plain, abs=1.0)
    assert designed < -30


def test_a_designer_that_counts_on_empty_subcarriers_is_told():
    layer = filled(ta.AFDM(16), ta.Frame.of(16, reserved=[3]))
    with pytest.warns(UserWarning, match="filling subcarriers that the frame leaves empty"):
        ta.Link(layer, frame=ta.Frame.of(16, empty=[3]))


class Swap(torch.nn.Module):
    """A user's transmitter that no unchanged receiver can read."""

    def __init__(self, afdm):
        super().__init__()
        self.afdm = afdm

    def forward(self, x):
        return self.afdm(0.6 * x + 0.8j * x.flip(-1))

    def restore_symbols(self, symbols, noise_var):
        return 0.6 * symbols - 0.8j * symbols.flip(-1), 0.36 * noise_var + 0.64 * noise_var.flip(-1)


@pytest.mark.parametrize("receiver", [None, "informed", "mmse", "ep"])
def test_a_users_own_stage_is_taken_by_each_receiver(receiver):
    afdm = ta.AFDM(16)
    parts = {"receiver": RECEIVERS.get(receiver), "pa": ta.RappPA(12.0)}
    own = ta.Link(torch.nn.Sequential(Swap(afdm)), QAM, **parts)
    plain = ta.Link(afdm, QAM, **parts)
    assert cross_entropy(own, 16.0) == pytest.approx(cross_entropy(plain, 16.0), rel=0.1)


def test_companding_is_expanded_in_a_frame_and_before_the_evm():
    afdm, frame = ta.AFDM(32), ta.Frame.of(32, pilots=[0, 8], empty=[15, 16])
    compander = ta.MuLawCompanding(afdm, 32.0)
    for receiver in RECEIVERS.values():
        link = ta.Link(compander, QAM, frame=frame, channel=ta.JakesChannel(), receiver=receiver)
        assert cross_entropy(link, 60.0, 20) < 0.01
    x = QAM.sample(20, 32, generator=seeded())
    torch.testing.assert_close(ta.Link(compander).transmit(x, 100.0).symbols, x, atol=1e-3, rtol=0)
    task = ta.Problem(afdm, pa=lambda s: 0.5j * s)
    score = compare(task, {"it": compander}, blocks=100)["it"]
    assert max(score.evm_db, score.equalized_evm_db) < -60


@pytest.mark.slow
def test_extension_loses_only_its_power():
    afdm, channel = ta.AFDM(), ta.JakesChannel()
    ace = ta.ActiveConstellationExtension(afdm, QAM)
    unaware = copy.deepcopy(ace)
    unaware.restore_symbols = None
    links = [
        ta.Link(one, QAM, channel=channel, receiver=ta.MMSEReceiver())
        for one in (afdm, ace, unaware)
    ]
    plain, own, bussgang = (needed_snr(link, bits_for(link, 512), 0.75, 0)[0] for link in links)
    assert own - plain == pytest.approx(0.30, abs=0.06)
    assert bussgang - plain == pytest.approx(0.76, abs=0.08)


def test_extension_measures_its_scale_again_after_a_change():
    afdm = ta.AFDM(16)
    ace, x = ta.ActiveConstellationExtension(afdm, QAM, 30.0, 4), QAM.sample(500, 16)
    inner = (x.real.abs() < 1) & (x.imag.abs() < 1)
    for ace.level_db in (30.0, 1.0):
        restored, _ = ace.restore_symbols(afdm.demodulate(ace(x)), 0 * x.real)
        assert (restored / x)[inner].mean() == pytest.approx(1, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["predictor", "tr", "slm", "pts", "mu-law", "ace", "otfs"])
def test_the_simulated_gpu_gives_the_cpus_llrs(case):
    afdm, estimator = ta.AFDM(32, 1 / 32), ta.PilotEstimator(2, 0.2)
    frame = ta.Frame.embedded_pilot(afdm, 2, 0.2, reserved=[12, 20])
    task = ta.Problem(afdm, frame.bounds(1.0), reserved=frame.reserved)
    layer = {
        "predictor": lambda: ta.PerturbedAFDM(ta.load_predictor(task, steps=2)),
        "tr": lambda: ta.PerturbedAFDM(ta.ToneReservation(task, passes=2)),
        "slm": lambda: ta.PerturbedAFDM(ta.SelectedMapping(afdm, 2, problem=task)),
        "pts": lambda: ta.PerturbedAFDM(ta.PartialTransmitSequences(afdm, 2)),
        "mu-law": lambda: ta.MuLawCompanding(afdm),
        "ace": lambda: ta.ActiveConstellationExtension(afdm, passes=2, frame=frame),
        "otfs": lambda: ta.OTFS(32, 2),
    }[case]()
    frame = estimator.frame_for(layer, frame) if case == "otfs" else frame
    link = ta.Link(layer, channel=ta.JakesChannel(), frame=frame, estimator=estimator)
    here = link(bits := bits_for(link, 6), 15.0, seeded(1))
    with remote.RemoteDevice():
        layer.to(remote.DEVICE)
        there = link(bits.to(remote.DEVICE), 15.0, seeded(1))
    torch.testing.assert_close(there.held, here, rtol=0.02, atol=0.02)
