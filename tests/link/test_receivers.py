import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.nn.functional import binary_cross_entropy_with_logits as entropy
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference
from tests.blocks import gaussian, problem, seeded
from torch_afdm.evaluation import measure_ber

FADING, PA = ta.JakesChannel(), ta.RappPA()
RECEIVERS = {"mmse": ta.MMSEReceiver(), "ep": ta.EPReceiver(), "replay": ta.ReplayReceiver()}
EACH = pytest.mark.parametrize("receiver", RECEIVERS.values(), ids=RECEIVERS)


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def designed(n=64, **settings):
    return ta.PerturbedAFDM(ta.load_predictor(problem(n, **settings)))


def bits_for(link, *batch, seed=1):
    width = link.sender.frame.count * link.constellation.bits_per_symbol
    return torch.randint(2, (*batch, width), generator=seeded(seed))


def ber(link, blocks, snr_db):
    bits = bits_for(link, blocks)
    return float(((link(bits, snr_db, seeded()) > 0) != bits).float().mean())


def effective(afdm, paths):
    return ta.channel_matrix(afdm, paths).cdouble() @ torch.from_numpy(
        reference.modulation_matrix(afdm.n, afdm.c1)
    )


@EACH
def test_receive_works_on_samples_that_another_program_made(receiver):
    afdm = ta.AFDM(21, c1=0.071)
    designer = ta.load_predictor(ta.Problem(afdm, 0.2, 1.0))
    link = ta.Link(ta.PerturbedAFDM(designer), pa=ta.RappPA(3.0), receiver=receiver)
    bits, paths = bits_for(link, 2, 3), ([0.9, 0.3j], [0, 2], [0.1, -0.7])
    x = ta.Constellation().map(bits)
    sent = reference.rapp(
        (x * torch.exp(1j * designer(x))).numpy() @ reference.modulation_matrix(21, 0.071).T, 3.0
    )
    np.testing.assert_allclose(link.send(bits), sent, atol=1e-4)
    received = torch.from_numpy(sent @ reference.channel(21, 0.071, *paths).T).cfloat()
    assert torch.equal(link.receive(received, 35.0, ta.Paths(*paths)) > 0, bits > 0)
    assert link.receive(received[:0], 35.0, ta.Paths(*paths)).shape == (0, 3, 42)


@EACH
def test_a_block_is_received_alike_whatever_its_neighbours(receiver):
    link = ta.Link(designed(32), pa=PA, receiver=receiver)
    taps = FADING((12,), seeded()).taps(32).cfloat()
    received = ta.awgn(
        ta.apply_channel(link.afdm.add_prefix(link.send(bits_for(link, 12)), 2), taps, 2),
        0.03,
        seeded(),
    )
    together = link.receive(received, 15.0, taps)
    assert torch.equal(together, link.receive(received, 15.0, taps))
    assert_close(
        link.receive(received[7], 15.0, taps[7]).sigmoid(), together[7].sigmoid(), atol=2e-3, rtol=0
    )


def test_the_mmse_receiver_is_the_dense_one_without_amplifier_and_rotations():
    afdm, qam = ta.AFDM(15, c1=0.13), ta.Constellation("16qam").double()
    paths, r = FADING((4,), seeded()), gaussian(4, 15)
    matrix = effective(afdm, paths)
    inverse = torch.linalg.inv(matrix.mH @ matrix + 0.1 * torch.eye(15))
    error = 0.1 * inverse.diagonal(0, -2, -1).real
    expected = qam.llr(
        (inverse @ matrix.mH @ r[..., None])[..., 0] / (1 - error), error / (1 - error)
    )
    assert_close(ta.Link(afdm, qam).receive(r, 10.0, paths), expected)


@pytest.mark.parametrize("receiver", [ta.MMSEReceiver(), ta.EPReceiver(3)])
@torch.enable_grad()
def test_gradients_reach_the_samples_and_the_designer(receiver):
    predictor = ta.UnrolledPredictor(problem(6), steps=1, width=1)
    link = ta.Link(ta.PerturbedAFDM(predictor), pa=PA, channel=FADING, receiver=receiver).double()
    paths = FADING((1,), seeded())
    assert gradcheck(
        lambda r: link.receive(r, 8.0, paths), gaussian(1, 6).requires_grad_(), fast_mode=True
    )
    bits = bits_for(link, 20)
    entropy(link(bits, 10.0, seeded()), bits.double()).backward()
    assert predictor.output.grad.isfinite().all()
    assert predictor.output.grad.any()


@pytest.mark.slow
def test_replay_beats_conventional_afdm_with_mmse():
    designers = {"plain": None, "designed": ta.load_predictor(problem())}
    receivers = {name: RECEIVERS[name] for name in ("mmse", "replay")}
    sweep = measure_ber(ta.AFDM(), designers, [20, 25], pa=PA, receivers=receivers, max_blocks=1024)
    curves = [
        sweep.curve(*names)
        for names in (
            ("designed", "ber", "replay"),
            ("plain", "ber", "mmse"),
            ("plain", "ber", "replay"),
        )
    ]
    for ours, paper, fair, most in zip(*curves, (0.5, 0.15), strict=True):
        assert fair.rate <= ours.rate <= most * paper.rate


@pytest.mark.parametrize(
    ("name", "snr_db"), [*itertools.product([None, "mmse", "ep"], [10, 25]), ("replay", 15)]
)
def test_rescaling_the_llrs_gains_little(name, snr_db):
    link = ta.Link(designed(), pa=PA, channel=FADING, receiver=RECEIVERS.get(name))
    bits = bits_for(link, 400)
    llr = link(bits, float(snr_db), seeded())
    best = min(entropy(scale * llr, bits.float()) for scale in torch.logspace(-1, 0.5, 31))
    assert best > (0.9 if name == "replay" else 0.95) * entropy(llr, bits.float())


def test_ep_is_near_sionnas(sionna):
    afdm, link = ta.AFDM(32), ta.Link(ta.AFDM(32), receiver=ta.EPReceiver())
    bits, paths = bits_for(link, 600), FADING((600,), seeded())
    received = ta.awgn(
        ta.apply_channel(afdm.add_prefix(link.send(bits), 2), paths, 2), 0.06, seeded(2)
    )
    detector = sionna.mimo.EPDetector("bit", 2, device="cpu")
    theirs = detector(
        received, effective(afdm, paths).cfloat(), 0.06 * torch.eye(32).cfloat()
    ).flatten(-2)
    ours = link.receive(received, -10 * math.log10(0.06), paths)
    assert 100 < ((ours > 0) != bits).sum() <= 1.3 * ((theirs > 0) != bits).sum()


def test_replay_is_near_maximum_likelihood():
    link = ta.Link(ta.PerturbedAFDM(ta.NMLSSPG(problem(6), 5)), pa=PA, receiver=ta.ReplayReceiver())
    words = torch.tensor(list(itertools.product([0, 1], repeat=12)))
    bits, matrix = (
        bits_for(link, 500),
        ta.channel_matrix(link.afdm, paths := FADING((500,), seeded())).cfloat(),
    )
    received = ta.awgn((matrix @ link.send(bits)[..., None])[..., 0], 0.03, seeded(2))
    best = (matrix @ link.send(words).T - received[..., None]).abs().square().sum(1).argmin(-1)
    ours = link.receive(received, -10 * math.log10(0.03), paths) > 0
    assert 20 < (ours != bits).sum() <= 1.5 * (words[best] != bits).sum()


@pytest.mark.filterwarnings("ignore:the amplifier is driven")
def test_replay_undoes_an_oversampled_amplifier_with_memory_for_qam():
    pa = ta.MemoryPolynomialPA(
        torch.tensor([[2, 0.3j, -0.1], [0.1, 0, 0], [-0.7 + 0.3j, 0.05, 0]]), 1.0
    )
    stages = {"pa": pa.at_backoff(4.0), "oversampling": 2, "channel": FADING}
    layer, qam = designed(48, theta_safe=math.pi / 16), ta.Constellation("16qam")
    linear, replayed = (
        ber(ta.Link(layer, qam, receiver=RECEIVERS[k], **stages), 100, 30.0)
        for k in ("mmse", "replay")
    )
    assert replayed < 0.3 * linear


@EACH
def test_a_baseline_must_send_its_side_information(receiver):
    link = ta.Link(ta.PerturbedAFDM(ta.GPS(ta.AFDM(16))), pa=ta.RappPA(6.0), receiver=receiver)
    assert ber(link, 20, 30.0) == 0
    with pytest.raises(ValueError, match="side_information is needed"):
        link.receive(link.send(bits_for(link)), 30.0)


def test_what_cannot_be_received_is_named():
    class Jitter(torch.nn.Module):
        def forward(self, x):
            return 0.1 * torch.rand(x.shape)

    link = ta.Link(
        ta.PerturbedAFDM(Jitter(), ta.AFDM(8)), channel=FADING, receiver=ta.ReplayReceiver()
    )
    with pytest.raises(ValueError, match="deterministic"):
        link(bits_for(link), 10.0)
    with pytest.raises(ValueError, match="the channel is unknown"):
        link.receive(gaussian(8), 10.0)
    with pytest.raises(ValueError, match="cannot be combined"):
        ta.Link(ta.AFDM(), receiver=ta.EPReceiver(), demapper=lambda y, v: y)


@pytest.mark.slow
def test_ones_own_receiver_in_the_commands(cli):
    Path("naive.py").write_text(
        "def straight(received, taps, noise_var, sender):\n"
        "    y = sender.frame.extract(sender.demodulate(received))\n"
        "    return sender.constellation.llr(y, noise_var[:, None])\n"
    )
    line = "ber --designers conventional --channel awgn --snr-db 5 --max-blocks 50 --json"
    line += " -o b --receivers"
    own, mmse = json.loads(cli(f"{line} naive.straight mmse").out)["points"]
    assert (own["receiver"], own["events"]) == ("naive.straight", mmse["events"])
    assert "reused 1 of 1" in cli(f"{line} naive.straight mmse").err
    assert "other settings (receivers)" in cli(f"{line} ep", 2).err
    assert (
        "BER replay"
        in cli("compare --designers solver --blocks 9 --ber 9 --receivers ep replay").out
    )
    train = "train single --trainer.max_steps 2 --data.batch_symbols 256"
    train += ' --data.validation_batches 1 --model.stages [{"bits":1}]'
    with torch.enable_grad():
        cli(f"{train} --model.receiver ep --data.pilots [8,16] --data.empty [30,31]")
        assert (
            "passes a gradient"
            in cli(f"{train} --model.receiver replay --data.coverage.papr_weight 1 -o other", 2).err
        )
