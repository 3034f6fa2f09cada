"""Error rates with 5G's LDPC code."""

import json
import math
import re
import sys
import tomllib

import pytest
import torch

import torch_afdm as ta
from tests.blocks import seeded
from torch_afdm.evaluation import load_results, measure_ber
from torch_afdm.evaluation.measures.rates import Tally
from torch_afdm.link.code import Codec
from torch_afdm.storage.shipped import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sionna")]
AFDM, PLAIN, CPU = ta.AFDM(32), {"plain": None}, torch.device("cpu")


@pytest.mark.parametrize(
    ("name", "rate", "blocks", "ebno_db"), [("qpsk", 0.75, 1, 2.5), ("16qam", 0.5, 3, 3.0)]
)
def test_in_noise_it_agrees_with_a_chain_of_sionnas_blocks(name, rate, blocks, ebno_db, sionna):
    points, count = ta.Constellation(name), 1500 // blocks**2
    width, settings = points.bits_per_symbol, {"target_errors": 10**6, "channel": None}
    n = blocks * AFDM.n * width
    encoder = sionna.fec.ldpc.LDPC5GEncoder(round(rate * n), n, width)
    noise_var = sionna.utils.ebnodb2no(ebno_db, width, rate)
    with torch.random.fork_rng():
        sionna.config.seed = 1
        sent = sionna.mapping.BinarySource()([count, encoder.k])
        y = sionna.channel.AWGN()(sionna.mapping.Mapper("qam", width)(encoder(sent)), noise_var)
    llr = sionna.mapping.Demapper("app", "qam", width)(y, noise_var)
    errors = (sionna.fec.ldpc.LDPC5GDecoder(encoder)(llr) != sent).sum(-1).cpu()
    settings |= {"constellation": points, "max_blocks": count * blocks, "ebno_db": [ebno_db]}
    sweep = measure_ber(AFDM, PLAIN, code=ta.LDPC(rate, blocks=blocks), **settings)
    for measure, events, size in (("ber", errors, encoder.k), ("bler", errors.sign(), 1)):
        [point] = sweep.curve("plain", measure)
        low, high = Tally(*Tally.summarise(events).tolist()).interval(size)
        assert point.low < high and low < point.high and point.high < 2 * point.low
        assert point.trials == count * size
        assert point.snr_db == pytest.approx(-10 * math.log10(noise_var), abs=1e-5)


def test_a_codewords_symbols_go_to_its_blocks_in_turn(sionna):
    codec = Codec(ta.LDPC(0.4, blocks=3), 7, 4, CPU)
    messages = torch.randint(2, (5, 34), generator=seeded())
    symbols = sionna.fec.ldpc.LDPC5GEncoder(34, 84, 4)(messages.float()).reshape(5, 21, 4)
    bits = codec.encode(messages)
    assert torch.equal(bits[4].float(), symbols[1, 1::3].flatten())
    llr = 20.0 * (2 * bits - 1)
    llr[::3] = 0  # Each loses a whole block.
    assert torch.equal(codec.decode(llr), messages)


def test_spanning_blocks_gains_diversity():
    flat = {"channel": ta.JakesChannel(delays=[0]), "max_blocks": 800}
    one, eight = (
        measure_ber(AFDM, PLAIN, [10], code=ta.LDPC(0.5, blocks=k), **flat).curve("plain", "bler")[
            0
        ]
        for k in (1, 8)
    )
    assert (one.trials, eight.trials) == (800, 100)
    assert eight.high < one.low


def test_it_takes_every_transmitter_receiver_and_frame_and_counts_their_energy():
    afdm, points = ta.AFDM(45, 2 / 45), ta.Constellation("8psk")
    frame = ta.Frame.of(45, empty=range(20, 25))
    problem = ta.Problem(afdm, frame.bounds(0.1))
    designers = PLAIN | {
        "rotations": ta.load_predictor(problem),
        "offsets": ta.load_predictor(problem.replace(max_offset=0.1)),
        "told": ta.GPS(afdm, 2, problem=problem),
        "clipped": ta.ClipAndFilter(afdm),
        "single": ta.SingleCarrier(45),
    }
    receivers = {"informed": ta.InformedReceiver(), "ep": ta.EPReceiver(2)}
    receivers |= {"mmse": ta.MMSEReceiver(), "replay": ta.ReplayReceiver(1)}
    link = {"constellation": points, "code": ta.LDPC(0.61, blocks=2, iterations=5), "max_blocks": 8}
    sweep = measure_ber(
        afdm, designers, ebno_db=[-15, 35], frame=frame, receivers=receivers, **link
    )
    rates = [(point.ebno_db, point.rate) for point in sweep.points if point.measure == "bler"]
    assert rates == [(-15, 1.0)] * 24 + [(35, 0.0)] * 24
    assert sweep.points[0].snr_db == pytest.approx(-15 + 10 * math.log10(146 / 2 / 40))
    link |= {"frame": ta.Frame.embedded_pilot(afdm, 2, 0.2), "estimator": ta.PilotEstimator(2, 0.2)}
    [_, point] = measure_ber(afdm, PLAIN, ebno_db=[35], **link).points
    assert (point.events, point.snr_db) == (0, pytest.approx(35 + 10 * math.log10(81 / 2 / 45)))


def test_a_point_stops_on_failed_codewords(monkeypatch):
    monkeypatch.setattr("torch_afdm.evaluation.running.monte_carlo._BATCH_SYMBOLS", 100 * AFDM.n)
    code = ta.LDPC(0.5, iterations=2)
    [_, point] = measure_ber(AFDM, PLAIN, [-8], code=code, target_errors=250).points
    assert point.trials == 300 and point.events >= 250


def test_the_command_resumes_only_the_same_code(cli):
    line = "ber --n 32 --designers conventional --max-blocks 60 --code-blocks 2"
    first = cli(f"{line} --code-rate 3/4 --snr-db 5 -o run")
    assert "96 message bits in 128, a rate of 0.75, in 2 blocks" in first.out
    both = cli(f"{line} --code-rate 0.75 --snr-db 5 8 -o run --json")
    assert "reused 1 of 2" in both.err
    whole = cli(f"{line} --code-rate 0.75 --snr-db 5 8 -o whole --json")
    assert json.loads(both.out) == json.loads(whole.out)
    assert "other settings (code)" in cli(f"{line} --code-rate 0.5 -o run", 2).err
    assert "other settings (code)" in cli(f"{line} -o run", 2).err
    stored = load_results("run.json")
    assert [axes.get_ylabel() for axes in stored.figure().axes] == ["BER", "Block error rate"]


def test_sionnas_import_leaves_torchs_generator_alone(python):
    code = (
        "import sys, torch, torch_afdm as ta; torch.manual_seed(3); state = torch.get_rng_state();"
        "ta.LDPC(0.5); print('sionna.phy' in sys.modules, state.equal(torch.get_rng_state()))"
    )
    assert python("-c", code).out == "True True\n"


def test_gpus_that_are_counted_but_cannot_start_are_left_alone(sionna, monkeypatch, tmp_path):
    def start(*_, **__):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "get_rng_state", start)
    settings = {"channel": None, "code": ta.LDPC(0.5), "output": tmp_path / "run"}
    sweep = measure_ber(ta.AFDM(), {"plain": None}, [20], max_blocks=4, **settings)
    assert [point.events for point in sweep.points] == [0, 0]


@pytest.mark.parametrize(
    ("extra", "module", "command"),
    [("ldpc", "sionna.phy.fec.ldpc", "ber --code-rate 0.5"), ("onnx", "onnxruntime", "export")],
)
def test_without_an_extra_one_line_names_its_packages(extra, module, command, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    packages = " ".join(f"'{one}'" for one in project["optional-dependencies"][extra])
    assert f"pip install {packages} (" in cli(command, 2).err.splitlines()[-1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--code-rate 0.95", "--code-rate must be between 0.2 and 0.92"),
        ("--code-rate 3/0", "--code-rate must be like 3/4"),
        ("--code-rate 0.5 --code-blocks 0", "--code-blocks must be"),
        ("--code-rate 0.5 --code-blocks 4 --max-blocks 3", "--max-blocks must be .*at least 4"),
        ("--code-rate 0.5 --n 8", "message of 8, .* more blocks"),
        ("--code-rate 0.5 --code-blocks 400", "message of 25,600, .* fewer blocks"),
        ("--code-rate 0.3 --code-blocks 120", "message of 4,608, but below rate 1/3"),
    ],
)
def test_mistakes_are_named(flags, cause, cli):
    assert re.search(cause, cli(f"ber --designers conventional {flags}", 2).err)


def test_a_rate_is_no_code_and_nan_is_no_llr():
    with pytest.raises(TypeError, match="code must be an LDPC"):
        measure_ber(AFDM, PLAIN, [0], code=0.5)
    broken = {"broken": lambda received, *_: torch.full((len(received), 64), math.nan)}
    with pytest.raises(ValueError, match="NaN"):
        measure_ber(AFDM, PLAIN, [0], code=ta.LDPC(0.5), receivers=broken, max_blocks=2)
