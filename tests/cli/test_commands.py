import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal
import sigmf
import torch

import torch_afdm as ta
from tests import reference
from tests.blocks import gaussian, problem, qpsk, seeded
from torch_afdm.cli.flags.numbers import numbers
from torch_afdm.cli.main import COMMANDS, main
from torch_afdm.io import symbols

pytestmark = pytest.mark.slow

X = qpsk(5, 64)


@pytest.fixture(autouse=True)
def _symbols(cli):
    np.save("x.npy", X)


@pytest.mark.parametrize(
    ("output", "load"), [("out.npz", np.load), ("deep/out.mat", scipy.io.loadmat)]
)
@pytest.mark.parametrize(
    ("method", "make"), [("solver", ta.NMLSSPG), ("predictor", ta.load_predictor)]
)
def test_design_writes_what_the_library_gives(cli, output, load, method, make, monkeypatch):
    monkeypatch.setattr(symbols, "_CHUNK", 4 * 64)
    x = qpsk(8, 64)
    scipy.io.savemat("x.mat", {"X": x.T.cdouble().numpy()})
    said = cli(
        f"design x.mat -o {output} --method {method} --theta-safe pi/12 --papr_weight 0.7"
    ).out
    assert "8 blocks of 64 symbols, one per column" in said
    assert "compiled by Numba" in said
    result = load(output)
    expected = make(problem(theta_safe=math.pi / 12, papr_weight=0.7), backend="numba")(x)
    np.testing.assert_array_equal(result["theta"], expected)
    assert result["format_version"] == 4
    for block, change, signal in zip(x.numpy(), result["delta_c2"], result["signal"], strict=True):
        np.testing.assert_allclose(
            signal, reference.modulation_matrix(64, c2=2**0.5 + change) @ block, atol=1e-5
        )


@pytest.mark.parametrize("output", ["out.sigmf", "out.sigmf-meta"])
@pytest.mark.filterwarnings("ignore:.*the prefix is not cyclic")
def test_design_writes_valid_sigmf_with_the_prefix(cli, output):
    cli(f"design x.npy -o {output} --prefix 3 --c1 0.01")
    recording, afdm = sigmf.sigmffile.fromfile(output), ta.AFDM(c1=0.01)
    recording.validate()
    assert recording.get_global_field("core:sample_rate") == 960_000
    frames = afdm.add_prefix(afdm(X, ta.NMLSSPG(ta.Problem(afdm))(X)), 3)
    np.testing.assert_array_equal(recording.read_samples(), frames.flatten())


def test_design_with_pilots_lag_weights_and_double_precision(cli):
    said = cli(
        "design x.npy -o out.npz --pilots 8:8:63 --lag-weights 63:-1:1 --precision double"
    ).out
    bounds = torch.where(
        torch.arange(64) % 8 > 0, torch.tensor(math.pi / 8, dtype=torch.float64), 0
    )
    task = problem(theta_safe=bounds, lag_weights=torch.arange(63.0, 0, -1))
    np.testing.assert_allclose(
        np.load("out.npz")["theta"], ta.NMLSSPG(task)(X.cdouble()), atol=1e-7
    )
    assert "in torch" in said


def test_design_of_no_blocks_and_of_a_dense_constellation(cli):
    np.save("none.npy", X[:0])
    cli("design none.npy -o out.npz")
    assert np.load("out.npz")["signal"].shape == (0, 64)
    np.save("qam.npy", 3 * ta.Constellation("16qam").sample(4, 64, generator=seeded()))
    assert "the file's constellation is 16.9" in cli("design qam.npy -o out.npz").err
    assert "warning" not in cli("design x.npy -o out.npz").err


@pytest.mark.parametrize("output", ["out.npz", "out.mat", "out.sigmf-meta"])
def test_a_failed_design_leaves_the_earlier_output_whole(cli, output, monkeypatch):
    cli(f"design x.npy -o {output}")
    np.save("bad.npy", torch.cat([X, X[:1] / 0]))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(symbols, "_CHUNK", 64)
    assert "block 5, symbol 0" in cli(f"design bad.npy -o {output}", 2).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_compare_prints_a_table_or_json_alone(cli):
    line = "compare --blocks 300 --ibo-db 0 --oversampling 4 --ber 10 --pd 0"
    header = cli(line).out.splitlines()[2]
    assert all(
        word in header for word in ("objective", "PAPR 4x", "us/block", "EVM", "ACLR", "BER", "Pd")
    )
    rows = {row["designer"]: row for row in json.loads(cli(f"{line} --json").out)["designers"]}
    assert (
        rows["predictor+solver:5"]["objective"]
        < rows["solver"]["objective"]
        < rows["gps"]["objective"]
    )
    assert rows["gps"]["side_information_bits"] == 8
    assert sorted(path.suffix for path in Path("results").iterdir()) == [".csv", ".json", ".png"]


def test_compare_does_without_an_uncovered_predictor_unless_asked(cli):
    assert "leaving out the predictor" in cli("compare --n 8 --blocks 20").err
    assert "torch-afdm train" in cli("compare --n 8 --designers predictor", 2).err


def test_a_measured_amplifier_on_the_command_line(cli):
    u = gaussian(2000).numpy()
    np.save("in.npy", u)
    np.save("out.npy", 3 * reference.rapp(u, 3.0))
    captures = "--pa-input in.npy --pa-output out.npy"
    line = f"compare --blocks 50 --distortion-weight 1 {captures} --json --designers conventional"
    plain, designed = json.loads(cli(f"{line} solver --ibo-db 9").out)["designers"]
    assert designed["evm_db"] < plain["evm_db"] < -10
    assert "fitted on" in cli(f"ber --snr-db 9 --max-blocks 9 {captures} --ibo-db 0").err
    flags = "--data.pa_input in.npy --data.pa_output out.npy --data.coverage.ibo_db 9"
    cli(f"train single --trainer.max_steps 2 --data.coverage.distortion_weight 1 {flags}")
    trained = "--designers predictor --checkpoint runs/single/predictor.safetensors"
    assert "other problems" not in cli(f"{line} --ibo-db 9 {trained}").err


def test_ber_reports_an_oversampled_amplifier(cli):
    line = "ber --snr-db 9 --max-blocks 9 --ibo-db 3 --oversampling 4"
    assert "ACLR dB" in cli(line).out
    measured = json.loads(cli(f"{line} --json").out)["amplifier"]
    assert measured["predictor"]["aclr_db"] > measured["conventional"]["aclr_db"]


def test_reproduce_quickly(cli):
    numbers = json.loads(cli("reproduce --quick --json -o paper").out)
    for name in ("papr", "pacf", "pareto", "ber", "pd"):
        assert {"conventional", "GPS", "per-slot", "solver, pi/8", "predictor, pi/8"} <= {
            row["designer"] for row in numbers[name]
        }
        assert Path(f"paper/{name}.png").stat().st_size > 10_000
    said = cli("show paper/paper.json").out
    assert "QPSK BER" in said
    assert "panels: papr, papr_4x, pacf, pareto, ber_bpsk_0, ber_bpsk_10, ber_qpsk_0, ratio" in said


def test_ranges_are_read_as_matlab_reads_them(cli):
    assert numbers("x", ["0:0.1:0.3", "[5,", "7]"]) == [0, 0.1, 0.2, 0.3, 5, 7]
    result = json.loads(
        cli("ber --snr-db -5:10:15 5:5:10 --max-blocks 2 --designers gps --json").out
    )
    assert [point["snr_db"] for point in result["points"]] == [-5, 5, 10, 15]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("desing", "desing"),
        ("design x.npy", "-o OUT.npz"),
        ("design y.npy -o o.npz", "no file at y.npy"),
        ("design x.npy -o o.txt", "must end in .npz"),
        ("design x.npy -o o.npz --n 48", "blocks of n=48"),
        ("design x.npy -o o.npz --theta-safe pi/0", "--theta-safe must be an angle"),
        ("design x.npy -o o.npz --theta-safe 22.5", "--theta-safe must be between"),
        ("design x.npy -o o.npz --papr-weight 2", "--papr-weight must be between 0 and 1"),
        ("design x.npy -o o.npz --method magic", "'magic' is unknown"),
        (
            "design x.npy -o o.npz --method solver --checkpoint x.npy",
            "no designer is the predictor",
        ),
        ("design x.npy -o o.npz --pilots 64", "each pilot"),
        ("compare --checkpoint x.npy", "not a whole safetensors checkpoint"),
        ("compare --blocks many", "blocks"),
        ("compare --distortion-weight 1", "--ibo-db"),
        ("compare --designers solver+gps", "cannot start from"),
        ("ber --mu x", "--mu must be a number, but is 'x'"),
        ("ber --n 2.5", "--n must be an integer, but is '2.5'"),
        ("ber --prefix 1", "prefix is 1 samples"),
        ("ber --snr-db 5:0", "--snr-db must be numbers"),
        ("cfar --n 16", "delay must be between 0 and 15"),
        ("cfar --rcs 1", "one entry per target"),
        ("train nothing", "neither a file nor one of the shipped"),
        ("train single --data.coverage.n 1", "n must be between"),
        ("train single --model.definition x.npy", "x.npy"),
        ("train single --trainer.devices 0", "devices"),
        ("train single --data.symbols x.npy --data.coverage.n 9", "set --data.coverage.n"),
        ("train single --nonsense 1", "nonsense"),
    ],
)
def test_a_mistake_is_one_line(cli, line, message):
    [error] = cli(line, 2).err.splitlines()
    assert message in error


@pytest.mark.parametrize("line", ["--version", *(f"{name} --help" for name in COMMANDS)])
def test_help_and_version(line, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    assert (ta.__version__ if line == "--version" else "--output") in capsys.readouterr().out


def replace_unless_mapped(path, target):
    """Rename as Windows does."""
    maps = Path("/proc/self/maps")
    if maps.exists() and path.parent.name in maps.read_text():
        raise PermissionError(f"{path} is in use")
    os.rename(path, target)  # noqa: PTH104


def read_signal(output):
    if "sigmf" in output:
        return sigmf.sigmffile.fromfile(output).read_samples().reshape(len(X), -1)
    return (np.load if output.endswith("npz") else scipy.io.loadmat)(output)["signal"]


@pytest.mark.parametrize("output", ["o.npz", "o.mat", "o.sigmf", "o.sigmf-meta"])
@pytest.mark.parametrize("c1", [5 / 128, 0.0371])
def test_the_oversampled_output_is_the_waveform_that_was_designed(cli, output, c1):
    line = f"design x.npy --c1 {c1} --oversampling 4 --papr-weight 1 --prefix 5"
    cli(f"{line} -o plain.npz")
    cli(f"{line} -o {output} --output-oversampling 4")
    frames, s = read_signal(output), np.load("plain.npz")["signal"]
    bins, times = np.arange(-32, 32), np.arange(256) / 4
    fine = np.fft.fft(s)[:, bins] @ np.exp(2j * np.pi * np.outer(bins, times) / 64) / 64
    np.testing.assert_allclose(frames[:, 20:], fine, atol=1e-5)
    np.testing.assert_allclose(abs(frames[:, :20]), abs(fine[:, -20:]), atol=1e-5)
    prefixed = ta.AFDM(c1=c1).add_prefix(torch.from_numpy(s), 5)
    np.testing.assert_allclose(frames[:, ::4], prefixed, atol=1e-5)
    drift = np.angle(frames[:, 1:20] / fine[:, -19:] * fine[:, -20:-1] / frames[:, :19])
    np.testing.assert_allclose(drift, 2 * np.pi * (5 - 128 * c1) / 4, atol=1e-3)


def test_design_and_compare_report_the_peaks_of_the_stream_too(cli):
    np.save("x.npy", qpsk(4000, 64))
    flags = "--oversampling 4 --papr-weight 1"
    said = cli(f"design x.npy -o o.sigmf-meta --method predictor {flags}").out
    designed, stream = (float(row.split()[-1]) for row in said.splitlines() if "written" in row)
    samples = scipy.signal.resample_poly(
        sigmf.sigmffile.fromfile("o").read_samples(), 4, 1, window=scipy.signal.firwin(4001, 0.25)
    )
    peaks = 20 * np.log10(abs(samples).reshape(4000, -1).max(1))
    assert stream == pytest.approx(np.quantile(peaks, 0.99), abs=0.15)
    assert designed < 5 < 5.8 < stream
    [row] = json.loads(cli(f"compare --designers predictor --json {flags}").out)["designers"]
    assert (row["papr_4x_db"], row["papr_stream_db"]) == pytest.approx((designed, stream), abs=0.15)


def test_an_aperiodic_design_is_sent_with_silence(cli):
    cli("design x.npy -o o.npz --acf aperiodic --output-oversampling 2")
    stored = np.load("o.npz")
    assert stored["signal"].any(0).tolist() == [True] * 128 + [False] * 32
    names = ("format_version", "oversampling", "zero_padding", "sample_rate_hz")
    assert [stored[name] for name in names] == [4, 2, 16, 1.92e6]


@pytest.mark.parametrize("output", ["o.sigmf", "o.sigmf-meta"])
def test_a_recording_alone_is_enough_to_decode_a_baseline(cli, output, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(symbols, "_CHUNK", 2 * 64)
        patch.setattr(Path, "replace", replace_unless_mapped)
        cli(f"design x.npy -o {output} --method gps --output-oversampling 2")
    recording = sigmf.sigmffile.fromfile(output)
    recording.validate()
    info, notes = recording.get_global_info(), recording.get_annotations()
    assert (info["core:sample_rate"], info["afdm:side_information_bits"]) == (1.92e6, 8)
    for x, note in zip(X, notes, strict=True):
        frame = recording.read_samples()[note["core:sample_start"] :][: note["core:sample_count"]]
        block = torch.tensor(frame[:: info["afdm:oversampling"]][info["afdm:prefix"] :])
        told = torch.exp(-1j * torch.tensor(note["afdm:theta"]))
        torch.testing.assert_close(ta.AFDM().demodulate(block) * told, x)
    definition = (Path(__file__).parents[2] / "docs" / "afdm.sigmf-ext.md").read_text()
    assert all(f"`{key[5:]}`" in definition for key in info | note if key.startswith("afdm:"))
