"""What users expect from MATLAB, Sionna and their own code."""

import functools
import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from matplotlib.figure import Figure

import torch_afdm as ta
from tests import remote
from tests.blocks import problem, qpsk, seeded
from torch_afdm.cli.main import COMMANDS
from torch_afdm.evaluation import (
    compare,
    load_results,
    measure_ber,
    measure_cfar,
    paper,
)
from torch_afdm.evaluation.measures import record
from torch_afdm.predictors import export, tuning

pytestmark = pytest.mark.slow

ROOT, PLAIN = Path(__file__).parents[2], {"plain": None}
OWN = """
import torch
class Tilt(torch.nn.Module):
    def __init__(self, slope=0.5):
        super().__init__()
        self.slope = slope
    def forward(self, x):
        return self.slope * x.real
"""


def rows(said):
    return {row["designer"]: row for row in json.loads(said.out)["designers"]}


@pytest.mark.parametrize(
    "flags",
    [
        "--designers tilted.Tilt",
        "--designers tilted.py:Tilt",
        "--designers own.yaml",
        "--designers predictor --model own.yaml",
    ],
)
def test_an_own_designer_needs_no_checkpoint(cli, flags):
    Path("tilted.py").write_text(OWN)
    Path("own.yaml").write_text("class_path: tilted.Tilt")
    np.save("x.npy", x := qpsk(50, 64))
    [row] = rows(cli(f"compare --symbols x.npy --json {flags}")).values()
    theta = problem().project(0.5 * x.real)
    assert row["objective"] == pytest.approx(float(problem()(x, theta).mean()))
    for command in ("ber", "cfar"):
        assert flags.split()[1] in cli(f"{command} --snr-db 0 --max-blocks 5 {flags}").out


def test_compare_takes_all_of_ones_own_symbols(monkeypatch):
    monkeypatch.setattr("torch_afdm.evaluation.running.blocks.BATCH_SYMBOLS", 7 * 20)
    x, task = ta.Constellation("16qam").sample(3, 10, 20, generator=seeded()), problem(20)
    with pytest.warns(UserWarning, match="safe angle of .* is 16.9"):
        [score] = compare(task, {"it": ta.NMLSSPG(task, 2)}, symbols=x).values()
    solution = ta.NMLSSPG(task, 2).solve(x)
    torch.testing.assert_close(
        score.peaks_db[0].float(),
        ta.papr_db(task.afdm(x, solution.theta)).flatten(),
        atol=1e-3,
        rtol=0,
    )
    assert score.objective_error == pytest.approx(float(solution.value.std()) / 30**0.5, rel=1e-3)
    with pytest.raises(TypeError, match=r"torch\.from_numpy"):
        compare(task, PLAIN, symbols=x.numpy())


def test_design_takes_its_problem_from_a_checkpoint(cli):
    predictor = ta.UnrolledPredictor(problem(20, theta_safe=0.2))
    ta.save_predictor(predictor, "p")
    np.save("x.npy", x := qpsk(5, 20))
    assert "warning" not in cli("design x.npy -o y.npz --checkpoint p").err
    np.testing.assert_allclose(np.load("y.npz")["theta"], predictor(x).detach(), atol=1e-4)
    cli("design x.npy -o y.npz --checkpoint p --theta-safe pi/8")
    assert np.load("y.npz")["theta"].max() == pytest.approx(math.pi / 8)


@pytest.mark.parametrize(
    "line",
    [
        "compare --blocks 20 --lags 1:4 --pilots 9 --ber 5 --pd 5 --ibo-db 3 --oversampling 4",
        "ber --snr-db 5 --max-blocks 20 --ibo-db 3 --distortion-weight 0.5",
        "compare --blocks 20 --max-offset 0.2 --empty 9 --ber 5",
        "cfar --snr-db 5 --max-blocks 20 --n 63 --dopplers 0.1 0",
    ],
)
def test_another_device_gives_the_same_results(cli, line, monkeypatch):
    for depths in ("STEPS", "ITERATIONS"):
        monkeypatch.setattr(f"torch_afdm.cli.commands.compare.{depths}", (2, 3))
    line += " --backend torch --max-iter 2 --designers conventional solver predictor gps:2 --json"
    here = json.loads(cli(f"{line} -o here").out)
    with remote.RemoteDevice() as device:
        there = json.loads(cli(f"{line} -o there --device {remote.DEVICE}").out)
    assert device.transforms > 20
    key = "points" if "points" in here else "designers"
    for ours, theirs in zip(here[key], there[key], strict=True):
        names = [k for k, v in ours.items() if isinstance(v, float) and k != "microseconds"]
        assert [theirs[k] for k in names] == pytest.approx([ours[k] for k in names], rel=1e-3)


@pytest.mark.parametrize(
    "line",
    [
        "power --blocks 128",
        "compare --blocks 9 --dopplers 1 --ibo-db 3 --oversampling 3 --leakage-weight 0.2 --ber 5",
        "ber --snr-db 9 --max-blocks 6 --code-rate 0.5 --code-blocks 2 --receivers ep replay",
        "cfar --snr-db 5 --max-blocks 9 --delays 3.5 9 --train-blocks 2 --detector os",
    ],
)
def test_rivals_and_maps_on_another_device(cli, line):
    line += " --n 32 --designers clip:5 otfs --json"
    here = json.loads(cli(f"{line} -o here").out)
    with remote.RemoteDevice():
        there = json.loads(cli(f"{line} -o there --device {remote.DEVICE}").out)
    key = "points" if "points" in here else "designers"
    for ours, theirs in zip(here[key], there[key], strict=True):
        assert theirs | {"microseconds": 0} == pytest.approx(ours | {"microseconds": 0}, abs=5e-3)


def test_the_other_commands_on_another_device(cli, monkeypatch):
    monkeypatch.setattr(paper, "QUICK", paper.Effort(4, 1, 30, 30, 2))
    monkeypatch.setattr(paper, "NMLSSPG", functools.partial(ta.NMLSSPG, max_iter=1))
    monkeypatch.setattr(paper, "load_predictor", functools.partial(ta.load_predictor, steps=2))
    monkeypatch.setattr(tuning, "_SEARCHED", 2**9)
    monkeypatch.setattr(tuning, "_CHECKED", 2**11)
    np.save("x.npy", qpsk(50, 16))
    limits = "--n 16 --steps 2 --aclr-db 30"
    lines = [
        "reproduce --quick --json -o {}",
        f"power {limits} --designers predictor@offsets ace --blocks 128 --json -o {{}}",
        "ber --estimate --constellation 16qam --snr-db 30 --max-blocks 9 --designers predictor:2 "
        "--json -o {}-ber",
    ]
    for line in lines:
        here = json.loads(cli(line.format("here")).out)
        with remote.RemoteDevice() as device:
            there = json.loads(cli(f"{line.format('there')} --device {remote.DEVICE}").out)
        assert device.transforms
        for key in here.keys() & {"papr", "pacf", "designers", "points"}:
            for ours, theirs in zip(here[key], there[key], strict=True):
                assert theirs == pytest.approx(ours, abs=0.02)
    with remote.RemoteDevice():
        said = cli(f"design x.npy -o y.npz {limits} --device {remote.DEVICE}").out
    assert said.splitlines()[2:] == cli(f"design x.npy -o y.npz {limits}").out.splitlines()[2:]


def test_export_from_another_device(cli, monkeypatch):
    runtime, convert = pytest.importorskip("onnxruntime"), export._convert

    def convert_outside(*arguments):
        """Torch's tracer does not work within the stand-in. The model is on the CPU by now."""
        device.__exit__(None, None, None)
        try:
            return convert(*arguments)
        finally:
            device.__enter__()

    monkeypatch.setattr(export, "_convert", convert_outside)
    with remote.RemoteDevice() as device:
        cli(f"export --n 16 --steps 2 -o p.onnx --device {remote.DEVICE}")
    assert device.operations
    x, session = qpsk(3, 16), runtime.InferenceSession("p.onnx")
    [theta] = session.run(None, {"iq": torch.view_as_real(x).numpy()})
    np.testing.assert_allclose(
        theta, ta.load_predictor(problem(16), steps=2)(x).detach(), atol=1e-4
    )


def test_design_on_another_device(cli):
    np.save("x.npy", qpsk(5, 64))
    line = "design x.npy --max-iter 2 --backend torch --output-oversampling 2 -o"
    cli(f"{line} here.npz")
    with remote.RemoteDevice() as device:
        cli(f"{line} there.npz --device {remote.DEVICE}")
    assert device.transforms
    np.testing.assert_allclose(
        *(np.load(f"{f}.npz")["signal"] for f in ("here", "there")), atol=1e-4
    )


def test_a_designer_gets_its_symbols_where_it_lives():
    class Scaled(torch.nn.Module):
        def __init__(self, device):
            super().__init__()
            self.register_buffer("scales", torch.linspace(0, 0.3, 64).to(device))

        def forward(self, x):
            return self.scales * x.real

    with remote.RemoteDevice():
        designers = {"here": Scaled("cpu"), "there": Scaled(remote.DEVICE)}
        with pytest.raises(RuntimeError, match="two devices"):
            designers["there"](qpsk(64))
        here, there = compare(problem(), designers, blocks=9).values()
        sweeps = [m(ta.AFDM(), designers, [3], max_blocks=9) for m in (measure_ber, measure_cfar)]
    assert here.objective == there.objective != 1
    assert all(s.curve("here")[0].events == s.curve("there")[0].events for s in sweeps)


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "show"])
def test_every_command_that_computes_names_a_device_that_is_not_there(cli, command):
    np.save("x.npy", qpsk(5, 64))
    extra = {"design": "x.npy -o y.npz", "train": "single"}.get(command, "")
    assert (
        "the device 'cuda:99' cannot be used" in cli(f"{command} {extra} --device cuda:99", 2).err
    )


@pytest.mark.parametrize(
    ("name", "degrees"),
    [("qpsk", 45), ("8psk", 22.5), ("16qam", 16.9), ("64qam", 7.7), ("256qam", 3.7)],
)
def test_safe_angles_by_name_and_as_the_manual_gives_them(cli, name, degrees):
    assert f"{degrees}°" in (ROOT / "docs" / "method.md").read_text()
    line = f"compare --blocks 5 --designers solver:1 --constellation {name} --json --theta-safe"
    assert "warning" not in cli(f"{line} {degrees}deg").err + cli(f"{line} safe").err
    assert "safe angle" in cli(f"{line} {degrees + 0.1}deg").err
    half = json.loads(cli(f"{line} safe/2").out)["settings"]["theta_safe"]
    assert math.degrees(2 * half) == pytest.approx(degrees, abs=0.05)
    np.save("x.npy", 3 * ta.Constellation(name).sample(100, 64, generator=seeded()))
    cli("design x.npy -o y.npz --theta-safe 0.5*safe")
    assert np.load("y.npz")["theta"].max() == pytest.approx(half, rel=1e-4)


def test_ebno_meets_the_textbook(cli):
    line = "ber --designers conventional --channel awgn --constellation qpsk --ebno-db 2:4 -o b"
    assert "Eb/N0 dB" in cli(line).out
    sweep = load_results("b")
    assert [point.ebno_db for point in sweep.points] == [2, 3, 4]
    for point in sweep.points:
        theory = scipy.stats.norm.sf(math.sqrt(2 * 10 ** (point.ebno_db / 10)))
        assert point.rate == pytest.approx(theory, rel=0.08)
    assert sweep.plot(Figure().subplots()).get_xlabel() == "Eb/N0 (dB)"


def test_a_zone_of_lags_also_from_a_config_file(cli):
    Path("c.yaml").write_text(
        "lags: [1:8]\npapr_weight: 0\nmu: 2e1\ndesigners: [conventional, solver]"
    )
    said = cli("compare --config c.yaml --blocks 500 -o zone.svg")
    assert "in the zone" in said.out
    assert "Autocorrelation" in Path("zone.svg").read_text()
    plain, solver = load_results("zone.svg").values()
    assert plain.zone_db == pytest.approx(-10 * math.log10(64), abs=0.2)
    assert solver.zone_db == pytest.approx(10 * solver.lobes[0, :8].mean().log10())
    assert solver.zone_db < solver.sidelobes_db - 5


@pytest.mark.parametrize("line", ["compare --blocks 5", "ber --max-blocks 5 --snr-db 0"])
def test_a_figure_has_the_format_of_its_name(cli, line):
    cli(f"{line} --designers conventional -o figure.pdf")
    assert {path.name for path in Path().iterdir()} == {"figure.pdf", "figure.csv", "figure.json"}
    assert Path("figure.pdf").read_bytes().startswith(b"%PDF")


def test_results_load_plot_and_print_briefly(cli):
    sweep = measure_cfar(ta.AFDM(), PLAIN, [0, 5], max_blocks=20, output="c")
    assert load_results("c.json") == sweep
    assert repr(sweep) == "Sweep(cfar of plain at 2 SNRs from 0 to 5 dB)"
    axes = sweep.plot()
    assert list(axes.lines[0].get_ydata()) == [point.rate for point in sweep.curve("plain")]
    cli("compare --designers conventional --blocks 3000 -o s")
    loaded, fresh = load_results("s"), compare(problem(), {"conventional": None}, blocks=3000)
    assert loaded["conventional"].as_dict() == fresh["conventional"].as_dict()
    assert len(repr(fresh)) < 100
    axes = Figure().subplots()
    assert fresh.plot(loaded.plot(axes)) is axes
    np.testing.assert_allclose(*(line.get_xdata()[5:] for line in axes.lines), atol=0.1)


def test_version_1_results_load():
    stored = ROOT / "tests" / "stored"
    assert load_results(stored / "ber-1.json").curve("plain")[0].events == 159
    scores = load_results(stored / "compare-1.json")
    assert scores["conventional"].objective == 1 > scores["solver"].objective
    with pytest.raises(ValueError, match="no distribution"):
        scores.plot(Figure().subplots())


def test_beyond_the_kept_blocks_the_peaks_come_from_a_histogram(monkeypatch):
    [whole] = compare(problem(), PLAIN, blocks=5000).values()
    monkeypatch.setattr(record, "_KEPT", 1001)
    [short] = compare(problem(), PLAIN, blocks=5000).values()
    assert short.peaks_db.shape == (2, 1001)
    assert short.as_dict() == pytest.approx(whole.as_dict(), abs=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --n 65536 --oversampling 64 --blocks 100000000", "too much work: the limit"),
        ("ber --snr-db 0:1e-6:1", "too many points: 0:1e-6:1 makes 1,000,001"),
        ("ber --n 65536 --delays 0 60000 --designers conventional", "too much memory"),
        ("ber --snr-db 1 --ebno-db 1", "not both"),
        ("compare --lags 0:8", "each lag must be between 1 and 63"),
        ("compare --designers torch.nn.Linear", "init_args"),
    ],
)
def test_limits_and_mistakes(cli, line, message):
    assert message in cli(line, 2).err


def test_long_work_has_a_bar(cli, monkeypatch):
    bars = []
    monkeypatch.setattr("tqdm.std.tqdm.update", lambda bar, step: bars.append((bar.total, step)))
    np.savetxt("x.csv", qpsk(3, 64))
    cli("compare --symbols x.csv --designers conventional")
    assert bars == [(Path("x.csv").stat().st_size,) * 2, (3, 3)]


def test_the_readmes_design_example_runs_as_typed(cli):
    shutil.copytree(ROOT / "examples", "examples")
    [line] = re.findall(r"torch-afdm (design [^#\n]*)", (ROOT / "README.md").read_text())
    assert "Wrote" in cli(line).out
