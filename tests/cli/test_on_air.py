"""What ``design`` writes: its frame, its window, and the limits that it claims."""

import functools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import welch

import torch_afdm as ta
from tests import reference, transmitter
from tests.blocks import gaussian, qpsk, seeded

pytestmark = pytest.mark.slow

AFDM = ta.AFDM()
TUNE = functools.cache(lambda: ta.tune_for_limits(AFDM, ta.RappPA()))
FRAMES = {
    "--empty 28:36": ta.Frame.of(64, empty=range(28, 37)),
    "--embedded-pilot": ta.Frame.embedded_pilot(AFDM, 2, 0.13),
    "--known-pilots --pilots 0:8:63": ta.Frame.of(64, range(0, 64, 8)),
}
QUICK = "-o o.npz --backend torch --max-iter 2"


@pytest.fixture
def limited(cli, monkeypatch):
    """Run design at 45 dB. All runs share one search."""
    monkeypatch.setattr("torch_afdm.cli.builders.tuning.tune_for_limits", lambda *_, **__: TUNE())
    return lambda flags, status=0: cli(f"design x.npy --aclr-db 45 {flags}", status)


def stream_aclr_db(stream, occupancy=0.9):
    places, density = welch(stream, 4, "blackmanharris", 8192, detrend=False, return_onesided=False)
    bands = (abs(places + 1 / 128 - k / occupancy) < 0.5 for k in (0, -1, 1))
    own, *sides = (density[band].sum() for band in bands)
    return 10 * np.log10(own / max(sides))


@pytest.mark.parametrize("flags", FRAMES)
def test_design_takes_the_data_alone_or_whole_blocks_that_agree(flags, cli):
    frame = FRAMES[flags]
    whole = frame.fill(data := qpsk(3, frame.count))
    for symbols in (data, data.flatten(), whole, whole.numpy().round(4).T):
        np.save("x.npy", symbols)
        assert f"data on {frame.count} of 64" in cli(f"design x.npy {QUICK} {flags}").out
        theta, signal = (np.load("o.npz")[name] for name in ("theta", "signal"))
        sent = signal @ reference.modulation_matrix(64).conj()
        np.testing.assert_allclose(sent, whole.numpy() * np.exp(1j * theta), atol=1e-4)
        assert theta[:, frame.data.numpy()].any()
        assert not theta[:, ~frame.data.numpy()].any()
    for blocks in (2, frame.count):  # The second shape could be data in columns.
        np.save("x.npy", qpsk(blocks, 64))
        for line in (f"design x.npy {QUICK}", "compare --symbols x.npy"):
            assert "x.npy contradicts the frame: block 0" in cli(f"{line} {flags}", 2).err


def test_a_late_contradiction_is_found_and_training_checks_too(cli, monkeypatch):
    monkeypatch.setattr("torch_afdm.io.symbols._CHUNK", 128)
    x = FRAMES["--empty 28:36"].fill(qpsk(7, 55))
    x[3, 30] = 1
    np.save("x.npy", x)
    said = cli(f"design x.npy {QUICK} --empty 28:36", 2).err
    assert "block 3 has 1+0j on subcarrier 30" in said
    assert not Path("o.npz").exists()
    assert "contradicts" in cli("train single --data.symbols x.npy --data.empty [3]", 2).err


def test_the_recording_meets_its_limits_on_the_air_and_decodes(limited, monkeypatch):
    monkeypatch.setattr("torch_afdm.io.symbols._CHUNK", 64 * 700)
    bits = torch.randint(2, (2000, 128), generator=seeded(3))
    np.save("x.npy", x := ta.Constellation().map(bits))
    said = limited("-o o.sigmf-meta --output-oversampling 4")
    stream, backoff_db = np.fromfile("o.sigmf-data", np.complex64), TUNE().pa.ibo_db
    amplified = reference.rapp(stream * 10 ** (-backoff_db / 20), 0.0)
    before, behind = stream_aclr_db(stream), stream_aclr_db(amplified)
    assert before >= 52
    assert behind >= 45
    figures = [float(v) for v in re.findall(r"(?:ACLR of|EVM of|and) (\d+\.\d+)", said.out)]
    assert figures[2:] == pytest.approx([before, behind], abs=0.3)
    assert "occupancy of 90%" in said.out
    fields = json.loads(Path("o.sigmf-meta").read_text())["global"]
    assert (fields["afdm:window"], fields["core:extensions"][0]["version"]) == (8, "3.0.0")

    rows = torch.from_numpy(stream[::4].reshape(2000, 80))
    matrix, softer = reference.modulation_matrix(64), 10 ** (-backoff_db / 20)
    true = reference.emission(
        rows[:, 16:].numpy(),
        x.numpy(),
        matrix,
        slice(None),
        lambda u: reference.rapp(softer * u, 0.0),
        4,
    )
    assert figures[:2] == pytest.approx([true["aclr_db"], 100 * true["evm"]], abs=0.02)
    assert ("miss" in said.err) == (figures[0] < 45 or figures[1] > 17.5)
    same = ta.to_stream(AFDM, rows[:, 16:], 16, oversampling=4, window=8)
    np.testing.assert_allclose(stream, same, atol=1e-5)
    assert ta.stream_aclr_db(AFDM, same, 4) == pytest.approx(before, abs=0.3)
    paths = ta.JakesChannel()((2000,), seeded(4))
    y, _ = ta.mmse_equalize(AFDM, ta.apply_channel(rows, paths, 16), paths, 1e-9)
    assert torch.equal(ta.Constellation().decide(y), bits)


def test_design_warns_of_blocks_and_streams_that_miss(limited):
    np.save("x.npy", 1.1 * qpsk(500, 64))
    said = limited("-o o.npz")
    assert re.search(
        r"miss the limits, with an ACLR of 43\.\d+ dB .* EVM of 22\.\d+%.* 1\.21", said.err
    )
    assert "window" not in np.load("o.npz")
    np.save("x.npy", qpsk(500, 64))
    said = limited("-o o.npz --output-oversampling 2 --window 0 --occupancy 0.8")
    assert re.search(
        r"the stream misses the limit, with an ACLR of 3\d\.\d+ dB.*edges leak", said.err
    )
    assert "occupancy of 80%" in said.out
    line = "-o o.npz --output-oversampling 4 --window"
    assert "--window must be between 0 and 16" in limited(f"{line} 17", 2).err
    assert "--window needs a prefix" in limited(f"{line} 4 --acf aperiodic", 2).err


@pytest.mark.parametrize(("n", "rate", "prefix", "window"), [(15, 3, 5, 2), (16, 1, 4, 4)])
def test_the_window_is_an_overlap_of_ramped_blocks_and_raises_no_peak(n, rate, prefix, window):
    afdm, s = ta.AFDM(n, 2 / n), gaussian(2, 3, n)
    fine, period = s.numpy() @ reference.interpolation_matrix(n, rate).T, rate * (prefix + n)
    ramp = (1 - np.cos(np.pi * (np.arange(rate * window) + 0.5) / (rate * window))) / 2
    shape, expected = (
        np.r_[ramp, np.ones(period - len(ramp)), ramp[::-1]],
        np.zeros((2, 3 * period), complex),
    )
    for block in range(3):
        places = np.arange(len(shape))
        samples = fine[:, block, (places - rate * prefix) % (rate * n)]
        expected[:, (block * period + places) % (3 * period)] += shape * samples
    stream = ta.to_stream(afdm, s, prefix, oversampling=rate, window=window)
    np.testing.assert_allclose(stream, expected, atol=1e-12)
    assert stream.abs().max() <= abs(fine).max() + 1e-12
    with pytest.warns(UserWarning, match="no window smooths"):
        ta.to_stream(ta.AFDM(n, 0.01), s, prefix, window=window)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_yaml_is_read_in_any_encoding(encoding, cli):
    for name, text in {
        "c": "n: 32\ndesigners: [d.yaml]\nblocks: 4",
        "d": "class_path: torch_afdm.SingleCarrier\ninit_args: {n: 32}",
        "r": "trainer: {max_steps: 0}\nmodel: {learning_rate: -7}",
    }.items():
        Path(f"{name}.yaml").write_text(f"# r\xe9glages\r\n{text}  # \xb5s", encoding)
    said = cli("compare --config c.yaml --json")
    assert (json.loads(said.out)["settings"]["n"], said.err) == (32, "")
    assert "learning_rate must be above 0, but is -7" in cli("train r.yaml", 2).err


def test_a_guessed_code_page_in_a_value_gets_a_warning(cli):
    Path("c.yaml").write_text("designers: [conventional]\nblocks: 4\noutput: \xe9t\xe9", "cp1252")
    assert "c.yaml is not UTF-8, so line 3" in cli("compare --config c.yaml").err
    assert Path("\xe9t\xe9.json").exists()


def test_a_predistorted_single_carrier_meets_its_limits_behind_the_bare_amplifier(cli):
    np.save("x.npy", x := qpsk(1500, 64, seed=4))
    method = "--method predictor@single-carrier@offsets --roll-off 0.11 --dpd --aclr-db 42"
    said = cli(f"design x.npy -o air.npz {method} --output-oversampling 4 --window 16").out
    assert "written predistorted" in said
    with np.load("air.npz") as design:
        assert (design["format_version"], design["roll_off"], design["predistorted"]) == (
            4,
            0.11,
            1,
        )
        backoff_db = json.loads(str(design["settings"]))["backoff_db"]
        output = reference.rapp(design["signal"].astype(complex) * 10 ** (-backoff_db / 20), 0.0)
    spectrum = abs(np.fft.fft(output.ravel())) ** 2
    places = 4 * np.fft.fftfreq(output.size)
    own, *sides = (
        spectrum @ transmitter.root_raised_cosine(places - k / 0.9, 0.11) ** 2 for k in (0, -1, 1)
    )
    assert 10 * np.log10(own / max(sides)) > 41.5
    y, x = output[:, 64:] @ transmitter.shaping_matrix(64, 0.11).conj() / 4, x.numpy()
    gain = np.vdot(x, y) / np.vdot(x, x)
    assert np.linalg.norm(y / gain - x) / np.linalg.norm(x) < 0.176
    assert 20 * np.log10(abs(gain)) > -1.8


def test_a_recording_states_its_modulator_its_pulse_and_its_predistortion(cli):
    np.save("x.npy", qpsk(3, 64))
    flags = "--method solver:2@otfs:4 --roll-off 0.2 --dpd --backoff-db 3 --output-oversampling 4"
    cli(f"design x.npy -o air.sigmf-meta --backend torch {flags}")
    header = json.loads(Path("air.sigmf-meta").read_text())["global"]
    fields = [header[f"afdm:{name}"] for name in ("doppler_bins", "roll_off", "predistorted")]
    assert fields == [4, 0.2, True] and "afdm:c2" not in header
    assert header["core:extensions"][0]["version"] == "3.0.0"
