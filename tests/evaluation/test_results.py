"""Every harness returns one kind of result, with each measure defined once."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torch_afdm as ta
from tests.blocks import qpsk
from torch_afdm import evaluation
from torch_afdm.evaluation import Result, Scene, load_results
from torch_afdm.numerics.seeds import stream

pytestmark = pytest.mark.slow

AFDM, PA = ta.AFDM(21, c1=1 / 21), ta.RappPA(3.0)
ZONE = {"dopplers": [0.5], "lag_weights": (torch.arange(20) < 4).double()}
PROBLEM = ta.Problem(AFDM, pa=PA, oversampling=3, **ZONE)
FLAGS = f"--n 21 --c1 {1 / 21!r} --ibo-db 3 --oversampling 3 --designers conventional clip:3"
FEW = {"max_blocks": 30, "pa": PA, "oversampling": 3}
SCENE = Scene([3, 9], training=3, pfa=1e-3)
RUNS = {
    "compare --blocks 30 --lags 1:4 --dopplers 0.5": lambda designers, **run: evaluation.compare(
        PROBLEM, designers, blocks=30, **run
    ),
    "ber --snr-db 0 9 --max-blocks 30": lambda designers, **run: evaluation.measure_ber(
        AFDM, designers, [0, 9], **FEW, **run
    ),
    "cfar --snr-db 3 --max-blocks 30 --delays 3 9 --training 3 --pfa 1e-3": (
        lambda designers, **run: evaluation.measure_cfar(
            AFDM, designers, [3], scene=SCENE, **FEW, **run
        )
    ),
    "power --blocks 128 --evm 0.3": lambda designers, **run: evaluation.measure_power(
        AFDM, designers, PA, evm=0.3, oversampling=3, blocks=128, **run
    ),
}


def drawn(figure):
    """Return each panel's title, and how much it holds."""
    return [(axes.get_title(), len(axes.lines), len(axes.collections)) for axes in figure.axes]


@pytest.mark.parametrize("line", RUNS)
def test_a_result_prints_saves_loads_and_plots_as_on_the_command_line(cli, line, monkeypatch):
    monkeypatch.setattr("torch_afdm.evaluation.measures.record.timed", lambda f, x: (f(x), 1e-6))
    designers = {"conventional": None, "clip:3": ta.ClipAndFilter(AFDM, 3.0)}
    said = cli(f"{line} {FLAGS} -o typed")
    result = RUNS[line](designers, output="called.svg", seed=0)
    assert isinstance(result, Result)
    assert said.out == f"{result}\n\nWrote typed.json, and its .csv and .png\n"
    assert Path("typed.csv").read_text() == Path("called.csv").read_text()
    assert (result.path, Path("called.svg").is_file()) == (Path("called.json"), True)
    RUNS[line](designers).save("later")
    for name in ("typed", "called.json", "later.csv"):
        loaded = load_results(name)
        assert (type(loaded), str(loaded)) == (type(result), str(result))
        assert drawn(loaded.figure()) == drawn(result.figure())
    assert json.dumps(load_results("called").as_dict()) == json.dumps(result.as_dict())
    with Path("later.csv").open() as file:
        assert [row["designer"] for row in csv.DictReader(file)] == [
            row["designer"] for row in result.rows()
        ]
    axes = Figure().subplots()
    assert loaded.plot(axes) is axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == list(designers)


def test_the_rates_and_costs_that_compare_adds_are_loaded_too(cli):
    line = "compare --n 32 --blocks 9 --designers predictor --ber 5 --receivers informed ep --pd 9"
    said = cli(f"{line} -o results/compare")
    scores = load_results("results/compare")
    assert said.out.startswith(f"{scores}\n")
    assert all(title in said.out for title in ("BER informed", "BER ep", "Pd"))
    assert scores.tradeoff[0].objective > scores.tradeoff[-1].objective


def by_numpy(pa, sent, wanted, rate):
    """Return the EVM and the ACLR in dB, from their definitions."""
    n = sent.shape[-1]
    spectrum = np.fft.fft(pa(ta.oversample(sent, rate)).numpy())
    channel = np.rint(np.fft.fftfreq(rate * n) * rate)
    own = spectrum[:, channel == 0]
    reference = np.fft.fft(wanted.numpy())
    gain = np.vdot(reference, own) / np.vdot(reference, reference)
    evm = np.sum(abs(own / gain - reference) ** 2) / np.sum(abs(reference) ** 2)
    leaked = max(np.sum(abs(spectrum[:, channel == side]) ** 2) for side in (-1, 1))
    return 10 * np.log10([evm, np.sum(abs(own) ** 2) / leaked])


def test_compare_and_the_sweeps_sum_powers_over_the_blocks():
    x, solver = (
        qpsk(300, 21, dtype=torch.complex128),
        ta.NMLSSPG(ta.Problem(AFDM), 2, backend="torch"),
    )
    problem = ta.Problem(AFDM, pa=PA, oversampling=4)
    [score] = evaluation.compare(problem, {"it": solver}, symbols=x).values()
    expected = by_numpy(PA, AFDM(x, solver(x)), AFDM(x), 4)
    np.testing.assert_allclose([score.evm_db, score.aclr_db], expected, atol=1e-6)
    [score] = evaluation.compare(problem, {"it": solver}, blocks=30, seed=2).values()
    run = {"max_blocks": 30, "pa": PA, "oversampling": 4, "seed": 2}
    sweep = evaluation.measure_ber(AFDM, {"it": solver}, [0], **run)
    assert sweep.amplifier["it"] == pytest.approx(
        {name: getattr(score, name) for name in ("evm_db", "equalized_evm_db", "aclr_db")}
    )


@pytest.mark.parametrize("designer", [None, ta.GPS(AFDM, 2, 4)], ids=str)
def test_compare_and_power_agree_on_the_same_blocks(designer):
    [power] = evaluation.measure_power(AFDM, {"it": designer}, ta.RappPA(), blocks=256).values()
    x = ta.Constellation().map(torch.randint(2, (256, 42), generator=stream("power", 0)))
    softer = ta.RappPA().at_backoff(power.backoff_db)
    problem = ta.Problem(AFDM, papr_weight=1.0, pa=softer, oversampling=4)
    [score] = evaluation.compare(problem, {"it": designer}, symbols=x).values()
    assert score.aclr_db == pytest.approx(power.aclr_db, abs=1e-4) == pytest.approx(45, abs=0.02)
    assert 10 ** (score.equalized_evm_db / 20) == pytest.approx(power.evm, rel=1e-4)
    assert score.evm_db == pytest.approx(score.equalized_evm_db, abs=0.02)  # It has no memory.


def test_a_sweep_that_was_saved_by_hand_goes_on_with_a_warning(tmp_path):
    evaluation.measure_ber(AFDM, {"it": None}, [0], max_blocks=5).save(path := tmp_path / "run")
    with pytest.warns(UserWarning, match="a run without output.*cannot be checked"):
        assert evaluation.measure_ber(AFDM, {"it": None}, [0, 1], max_blocks=5, output=path).reused


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": "3"}, "format version '3'"),
        ({"format": "torch-afdm other"}, "damaged"),
        ({"points": [{"designer": "it"}]}, "damaged"),
        ({"probes": 1}, "damaged"),
        ({"points": [vars(evaluation.Point("it", "N/A", "ber", 0.5, 0, 1, 1, 2, 1))]}, "damaged"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, change, cause):
    evaluation.measure_ber(AFDM, {"it": None}, [0], max_blocks=5, output=tmp_path / "run")
    path = shutil.copy(tmp_path / "run.json", tmp_path / "RUN.JSON")
    assert load_results(path).points
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"RUN.JSON .*{cause}"):
        load_results(path)


@pytest.mark.parametrize(("interval_s", "drawn"), [(1e9, [1, 4]), (0.0, [1, 2, 3, 4])])
def test_a_sweep_is_drawn_first_last_and_now_and_then(interval_s, drawn, tmp_path, monkeypatch):
    counts = []

    def count(sweep, path):
        counts.append(len(sweep.curve("plain", "ber")))
        path.touch()

    monkeypatch.setattr("torch_afdm.evaluation.results.base.write_view", count)
    monkeypatch.setattr("torch_afdm.evaluation.running.saving._REDRAW_S", interval_s)
    evaluation.measure_ber(AFDM, {"plain": None}, [0, 1, 2, 3], max_blocks=4, output=tmp_path / "b")
    assert counts == drawn
