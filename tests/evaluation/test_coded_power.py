"""The net gain at a block error rate."""

import json
import math

import pytest
import torch

import torch_afdm as ta
from tests import remote
from tests.blocks import seeded
from torch_afdm.evaluation import load_results, measure_ber, measure_power
from torch_afdm.evaluation.measures.delivery import coded_snr
from torch_afdm.link.code import Codec
from torch_afdm.numerics.jackknife import standard_error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sionna")]
AFDM, PA, PLAIN = ta.AFDM(32), ta.RappPA(), {"plain": None}


def sionnas_bler(sionna, k, n, snr_db, count=2500):
    """Return that of QPSK in noise alone, by Sionna's encoder and decoder."""
    encoder, snr = sionna.fec.ldpc.LDPC5GEncoder(k, n, 2), 10 ** (snr_db / 10)
    messages = torch.randint(2, (count, k), generator=seeded()).float()
    noise = torch.randn(count, n, generator=seeded(1))
    llr = 2 * snr * (2 * encoder(messages) - 1) + 2 * snr**0.5 * noise
    return float((sionna.fec.ldpc.LDPC5GDecoder(encoder)(llr) != messages).any(-1).float().mean())


def test_each_delivers_the_same_message_at_the_named_rate(sionna, tmp_path):
    frame = ta.Frame.of(32, reserved=[3, 7, 16, 29])
    task = ta.Problem(AFDM, papr_weight=1.0, reserved=frame.reserved)
    designers = PLAIN | {"filled": ta.NMLSSPG(task, 5), "slm": ta.SelectedMapping(AFDM, 8)}
    run = {"aclr_db": 70.0, "channel": None, "frame": frame, "blocks": 4096, "bler": 0.2}
    scores = measure_power(AFDM, designers, PA, code=ta.LDPC(0.5), output=tmp_path / "p", **run)
    for name, (k, n) in {"plain": (32, 64), "filled": (32, 56), "slm": (35, 64)}.items():
        snr_db = scores[name].snr_db - 10 * math.log10(n / 64)  # on the data's subcarriers
        assert scores[name].information == pytest.approx(k / n)
        assert sionnas_bler(sionna, k, n, snr_db) == pytest.approx(0.2, abs=0.03)
    assert load_results(tmp_path / "p") == scores
    assert "block error rate of 0.2" in str(scores)
    assert "a higher code rate: filled 0.571; slm 0.547" in load_results(tmp_path / "p").table()


def test_a_sweep_at_its_back_off_crosses_the_rate_at_its_snr():
    afdm, points, code = ta.AFDM(33, 2 / 33), ta.Constellation("16qam"), ta.LDPC(0.6, blocks=3)
    offsets = ta.load_predictor(ta.Problem(afdm, max_offset=0.1, oversampling=4), steps=2)
    link = {"constellation": points, "code": code, "oversampling": 4}
    score = measure_power(afdm, {"it": offsets}, PA, blocks=9000, seed=3, **link)["it"]
    nominal = score.snr_db - score.power_db - score.backoff_db
    link |= {"pa": PA.at_backoff(score.backoff_db), "receivers": {"mmse": ta.MMSEReceiver()}}
    snrs = [nominal - 1, nominal + 1]
    [found] = measure_ber(afdm, {"it": offsets}, snrs, max_blocks=9000, **link).crossings(
        0.1, "bler"
    )
    assert found.low_db - 0.1 < nominal < found.high_db + 0.1
    assert 0.15 < score.snr_loss_db < 1
    assert score.net_gain_db == pytest.approx(score.gain_db - score.snr_loss_db)


@pytest.mark.parametrize(("channel", "span"), [(ta.JakesChannel(), 1), (None, 8)])
@torch.no_grad()
def test_its_standard_error_is_the_scatter_between_seeds(channel, span):
    link = ta.Link(AFDM, channel=channel, receiver=ta.MMSEReceiver())
    codec = Codec(ta.LDPC(0.5, blocks=span), 32, 2, torch.device("cpu"))
    found = torch.stack([coded_snr(link, codec, 0.1, 1600 // span, seed) for seed in range(24)])
    assert 0.65 < standard_error(found).mean() / found[:, 0].std() < 1.5


def test_it_takes_trains_and_the_simulated_gpu():
    zone = {"lag_weights": (torch.arange(1, 32) <= 4).double(), "max_offset": 0.05}
    train = ta.NMLSSPG(ta.Problem(AFDM, papr_weight=0.0, train_blocks=3, **zone), 2)
    run = {"code": ta.LDPC(0.5, blocks=2), "blocks": 250}
    assert abs(measure_power(AFDM, {"it": train}, PA, **run)["it"].snr_loss_db) < 0.7
    rival = {"it": ta.ClipAndFilter(AFDM, 6.0, 2)}
    here = measure_power(AFDM, rival, PA, **run)["it"]
    with remote.RemoteDevice():
        there = measure_power(AFDM, rival, PA, device=remote.DEVICE, **run)["it"]
    assert there.snr_db == pytest.approx(here.snr_db, abs=0.1)


def test_a_message_that_no_code_rate_carries_gets_a_warning_and_no_figure(tmp_path):
    run = {"code": ta.LDPC(0.875), "blocks": 128, "channel": None, "output": tmp_path / "p"}
    with pytest.warns(UserWarning, match="slm reaches a bler of 0.1 at no SNR, .* 0.938"):
        scores = measure_power(AFDM, {"slm": ta.SelectedMapping(AFDM, 16)}, PA, **run)
    assert scores["slm"].net_gain_db == -math.inf
    assert math.isnan(load_results(tmp_path / "p")["slm"].net_gain_db)


def test_the_command_tunes_its_rivals_by_the_code(cli):
    line = "power --n 32 --code-rate 1/2 --code-blocks 2 --bler 0.05 --blocks 400 --json"
    found = json.loads(cli(f"{line} --designers conventional pts").out)
    assert found["settings"]["code"]["message_bits"] == 64
    assert (found["settings"]["bler"], found["settings"]["codewords"]) == (0.05, 200)
    assert found["designers"][1]["information"] > 0.5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--bler 10", "--bler must lie strictly between 0 and 1"),
        ("--bler 0.01 --blocks 500", "--blocks is 500, but a --bler of 0.01 needs at least 1,000"),
        ("--bler 1e-5", "needs 10,000,000 blocks"),
        ("--code-blocks 0", "--code-blocks must be"),
    ],
)
def test_mistakes_are_named_before_any_tuning(flags, cause, cli):
    [line] = cli(f"power --code-rate 0.5 {flags}", 2).err.splitlines()
    assert cause in line
