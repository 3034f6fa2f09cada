"""Studies in Python: each value is its own run, and stored ones are never mixed with others."""

import csv
import functools
import itertools
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.stats import norm

import torch_afdm as ta
from torch_afdm.arguments.grids import grid_of, key_of
from torch_afdm.evaluation import (
    Point,
    Scene,
    Study,
    Sweep,
    compare,
    load_results,
    measure_ber,
    measure_cfar,
    measure_power,
    study,
)

AFDM = ta.AFDM(15, c1=1 / 15)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def designed(max_offset, papr_weight=0.5, iterations=3):
    problem = ta.Problem(AFDM, max_offset=max_offset, papr_weight=papr_weight)
    designers = {"plain": None, "ours": ta.NMLSSPG(problem, iterations, backend="torch")}
    return compare(problem, designers, blocks=50, seed=3)


def figures(result):
    return [{k: v for k, v in row.items() if k != "microseconds"} for row in result.rows()]


def made_up(gain, snrs=(0.0, 10.0), measure="ber"):
    """Return a sweep whose rates are known: 10^(-gain - SNR / 10), and half of that."""
    rates = {
        (k, snr): 10 ** (-gain - snr / 10) / s for k, s in (("a", 1), ("b", 2)) for snr in snrs
    }
    points = [
        Point(name, snr, measure, rate, rate / 1.1, rate * 1.1, round(rate * 1e9), 10**9, 100)
        for (name, snr), rate in rates.items()
    ]
    settings = {"designers": {"a": "", "b": ""}}
    return Sweep("ber" if measure == "ber" else "cfar", settings, points)


def test_each_value_of_a_grid_gives_what_its_own_run_does():
    found = study(designed, papr_weight=torch.tensor([1.0, 0.25]), max_offset=np.array([0.1, 0.3]))
    assert found.values == {"papr_weight": [0.25, 1.0], "max_offset": [0.1, 0.3]}
    assert figures(found) == [
        {"papr_weight": weight, "max_offset": budget} | row
        for weight, budget in itertools.product([0.25, 1.0], [0.1, 0.3])
        for row in figures(designed(budget, weight))
    ]
    assert figures(found.at(max_offset=0.1 + 0.2, papr_weight=1)) == figures(designed(0.3, 1.0))
    assert figures(pickle.loads(pickle.dumps(found))) == figures(found)
    with pytest.raises(ValueError, match=r"no run at max_offset=0\.2"):
        found.at(max_offset=0.2)


def test_no_run_depends_on_the_draws_of_those_before_it():
    draws = []

    def drawing(gain):
        draws.append(torch.rand(()).item())
        return made_up(gain)

    study(drawing, gain=[1, 2, 3])
    assert draws == [torch.rand(()).item()] * 3


def test_it_saves_as_it_goes_resumes_and_takes_more_values():
    calls = []

    def failing(max_offset):
        calls.append(max_offset)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return designed(max_offset)

    with pytest.raises(KeyboardInterrupt):
        study(failing, max_offset=[0.1, 0.2, 0.3], output="run.tex")
    first = load_results("run")
    assert first.values == {"max_offset": [0.1, 0.2]}
    resumed = study(failing, max_offset=[0.05, 0.1, 0.2, 0.3], output="run.tex")
    assert calls[3:] == [0.2, 0.05, 0.3]  # The first is the check.
    assert resumed.rows()[2:6] == first.rows()
    assert figures(resumed) == figures(study(designed, max_offset=[0.05, 0.1, 0.2, 0.3]))
    assert study(designed, max_offset=[0.4], output="run.tex").values == {"max_offset": [0.4]}
    whole = load_results("run")
    assert whole.values == {"max_offset": [0.05, 0.1, 0.2, 0.3, 0.4]}
    assert Path("run.tex").read_text() == whole.latex()
    with Path("run.csv").open() as sheet:
        assert [row["max_offset"] for row in csv.DictReader(sheet)][::2][:2] == ["0.05", "0.1"]
    assert {path.name for path in Path().iterdir()} == {"run.json", "run.csv", "run.tex"}


@pytest.mark.parametrize(
    ("function", "values", "message"),
    [
        (functools.partial(designed, iterations=2), {"max_offset": [0.3]}, "figures.*objective"),
        (designed, {"max_offset": [0.1], "papr_weight": [1]}, r"settings \(papr_weight\)"),
    ],
)
def test_stored_runs_are_not_mixed_with_those_of_another_function(function, values, message):
    study(designed, max_offset=[0.1], output="run.tex")
    before = Path("run.json").read_bytes()
    with pytest.raises(ValueError, match=message):
        study(function, **values, output="run.tex")
    assert Path("run.json").read_bytes() == before
    first = study(designed, max_offset=[0.1], output="{id}.tex")
    assert study(function, **values, output="{id}.tex").path != first.path


def test_a_sweep_resumes_at_each_snr_and_takes_more_of_them():
    sent, stop = [], []

    def sweep(ibo_db, snr_db, output=None, level_db=5.0):
        def channel(shape, generator):
            sent.extend([ibo_db] * (shape == (40,)))
            if len(sent) in stop:
                raise KeyboardInterrupt
            return ta.JakesChannel()(shape, generator)

        rivals = {"clipped": ta.ClipAndFilter(AFDM, level_db)}
        link = {"pa": ta.RappPA(ibo_db), "channel": channel, "max_blocks": 40}
        return measure_ber(AFDM, rivals, snr_db, output=output, **link)

    def run(snr_db, ibo_db, **more):
        sent.clear()
        return study(functools.partial(sweep, snr_db=snr_db, **more), ibo_db=ibo_db, output="s.tex")

    stop.append(4)
    with pytest.raises(KeyboardInterrupt):
        run([-10, 60], [0, 3])
    stop.clear()
    found = run([-10, 10, 60], [0, 3])
    assert sent == [0, 3, 3]
    assert found.at(ibo_db=3).points == sweep(3, [-10, 10, 60]).points
    assert len(run([10], [3]).rows()) == 1
    assert (sent, load_results("s").rows()) == ([], found.rows())
    with pytest.raises(ValueError, match=r"^s.json holds a run with other settings \(designers\)"):
        run([10], [6], level_db=2.0)
    assert {path.name for path in Path().iterdir()} == {"s.json", "s.csv", "s.tex"}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "needs a setting"),
        ({"gain": []}, "gain is empty"),
        ({"gain": 0.1}, "list of numbers"),
        ({"gain": ["a"]}, "must have numbers"),
        ({"gain": [math.nan]}, "finite"),
        ({"gain": range(10**12)}, "too many values"),
        ({"gain": itertools.count()}, "too many values"),
        ({"gain": range(40), "other": range(40)}, "40 of gain times 40 of other make 1,600 runs"),
    ],
)
def test_bad_values_are_refused_before_any_run(values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        study(lambda **_: pytest.fail("it ran"), **values)


def test_a_function_must_return_results():
    with pytest.raises(TypeError, match="harness's result, but gave float"):
        study(lambda gain: 1.0, gain=[1])
    with pytest.raises(TypeError, match="but gave Study"):
        study(lambda seed: study(made_up, gain=[1]), seed=[1])


@given(st.lists(st.integers(-999, 999), min_size=1, max_size=9), st.sampled_from([1e-9, 0.1, 1e9]))
def test_values_are_told_apart_but_not_by_their_rounding(steps, unit):
    products = [step * unit for step in steps]
    grid = grid_of({"x": [*products, *(value * (1 + 2e-16) for value in products)]})
    assert len(grid) == len({*map(key_of, grid)}) == len({*steps})


def test_a_table_has_designers_by_the_setting_or_by_the_snr():
    found = study(made_up, gain=[1, 2])
    assert [line.split() for line in str(found.pivot()).splitlines()] == [
        ["BER.", "The", "95%", "intervals", "are", "within", "10%."],
        ["gain"],
        ["designer", "SNR", "(dB)", "1", "2"],
        ["-" * 8] * 4,
        ["a", "0", "1.00e-01", "1.00e-02"],
        ["a", "10", "1.00e-02", "1.00e-03"],
        ["b", "0", "5.00e-02", "5.00e-03"],
        ["b", "10", "5.00e-03", "5.00e-04"],
    ]
    lines = study(made_up, gain=[1]).pivot("ber", "snr_db").latex().splitlines()
    assert lines[0].startswith("% BER, at gain 1.")
    assert lines[4:6] == [r" & \multicolumn{2}{c}{SNR (dB)} \\", r"designer & $0$ & $10$ \\"]
    assert lines[7] == r"a & $1.00 \times 10^{-1}$ & $1.00 \times 10^{-2}$ \\"
    with pytest.raises(ValueError, match=r"against .*gain.*snr_db"):
        found.pivot("ber", "papr")


def test_the_snr_for_a_rate_is_that_of_the_closed_form():
    def attenuated(loss_db):
        link = {"pa": lambda s: s * 10 ** (-loss_db / 20), "channel": None, "target_errors": 4000}
        return measure_ber(ta.AFDM(), {"plain": None}, range(2, 12, 2), **link)

    [line] = study(attenuated, loss_db=[0, 3]).crossings(0.05).figure().axes[0].lines
    exact_db = 20 * math.log10(norm.isf(0.05))
    np.testing.assert_allclose(line.get_xydata(), [[0, exact_db], [3, exact_db + 3]], atol=0.1)


def test_a_tradeoff_joins_two_results_and_marks_the_values():
    def both(gain):
        return made_up(gain, [20.0]), made_up(gain / 10, [0.0], "pd")

    found = study(both, gain=[1, 2, 3])
    axes = found.plot(Figure().subplots(), panel="tradeoff")
    gains = np.array([1, 2, 3])
    for line, share in zip(axes.lines, (1, 2), strict=True):
        expected = np.stack([10 ** (-gains / 10), 10.0 ** (-gains - 2)], -1) / share
        np.testing.assert_allclose(line.get_xydata(), expected)
    assert [text.get_text() for text in axes.texts][:3] == ["1", "2", "3"]
    assert [text.xy for text in axes.texts][:3] == [*map(tuple, axes.lines[0].get_xydata())]
    assert (axes.get_yscale(), axes.get_ylabel()) == ("log", "BER,\nat SNR 20 dB")
    assert axes.get_xlabel() == "Detection probability, at SNR 0 dB\n(numbers: gain)"
    assert str(found.pivot("ber", "pd")).splitlines()[-1].split() == [
        "b",
        "3",
        "0.2506",
        "5.00e-06",
    ]


def test_a_setting_that_is_the_snr_gives_whole_curves():
    found = study(lambda snr_db: made_up(1, [float(snr_db)]), snr_db=[0, 10])
    first, _ = found.plot(Figure().subplots()).lines
    np.testing.assert_allclose(first.get_xydata(), [[0, 0.1], [10, 0.01]])


def test_a_measure_that_two_results_have_stays_apart():
    found = study(lambda gain: (made_up(gain, [0.0]), made_up(gain + 1, [0.0])), gain=[1, 2])
    line = found.pivot("ber_2", "ber").plot(Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_xydata(), [[0.1, 0.01], [0.01, 0.001]])


def test_a_rate_of_zero_is_never_drawn_as_a_number():
    found = study(lambda gain: (made_up(gain, [0.0]), made_up(0.1, [0.0], "pd")), gain=[1, 999])
    assert found.pivot().plot(Figure().subplots()).texts[0].get_text() == "No\nerrors"
    with pytest.warns(UserWarning, match="ber is 0 are left out"):
        axes = found.pivot("pd", "ber").plot(Figure().subplots())
    assert axes.lines[0].get_xdata().tolist() == [0.1]


@pytest.mark.slow
def test_every_measure_of_every_harness_has_a_table_and_a_plot_from_the_file():
    def everything(aclr_db):
        pa, rivals = ta.RappPA().at_backoff(aclr_db / 5), {"plain": None, "ofdm": ta.AFDM(32, 0, 0)}
        afdm, link = ta.AFDM(32), {"pa": pa, "oversampling": 3, "max_blocks": 20}
        receivers = {"mmse": ta.MMSEReceiver(), "ep": ta.EPReceiver(1)}
        scene = Scene([4, 12], training=4)
        return (
            measure_power(afdm, rivals, ta.RappPA(), aclr_db=aclr_db, blocks=128),
            measure_ber(afdm, rivals, ebno_db=[-10, 60], receivers=receivers, **link),
            measure_cfar(afdm, rivals, [0], scene=scene, measured_pfa=[0.1, 0.2], **link),
        )

    fresh = study(everything, aclr_db=[25, 30], output="all.tex")
    loaded = load_results("all")
    assert isinstance(loaded, Study)
    assert (str(loaded), loaded.latex()) == (str(fresh), fresh.latex())
    assert [row["set_aclr_db"] - row["aclr_db"] for row in loaded.rows()[:2]] == pytest.approx(
        [0, 0], abs=0.1
    )
    names = loaded.panels().keys() - {"tradeoff"}
    assert {"net_gain_db", "aclr_db_2", "ber", "pd:2", "range_rmse_m:1"} <= names
    figure = Figure()
    for name in names:
        pivot = loaded.pivot(name)
        assert pivot.latex().count("ofdm") in (1, 2, 4), name
        assert pivot.plot(figure.add_axes((0, 0, 1, 1))).lines, name


@pytest.mark.parametrize(
    "damage",
    [
        lambda runs: runs.clear(),
        lambda runs: runs.append(runs[0]),
        lambda runs: runs[0]["values"].update(gain="1"),
        lambda runs: runs[0].update(values={"other": 1}),
        lambda runs: runs[0]["results"].clear(),
        lambda runs: runs[0]["results"][0].update(format_version=99),
        lambda runs: runs[0]["results"][0]["points"][0].update(rate=0.5),
    ],
)
def test_a_damaged_file_is_refused(damage):
    study(made_up, gain=[1, 2], output="run.tex")
    content = json.loads(Path("run.json").read_text())
    assert load_results("run").values == {"gain": [1, 2]}
    damage(content["runs"])
    Path("run.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"run\.json is damaged"):
        load_results("run")


@pytest.mark.parametrize("second", [measure_ber, measure_cfar])
def test_two_sweeps_under_one_output_are_refused_whatever_the_name(second, tmp_path):
    def both(seed, output):
        common = {"max_blocks": 2, "output": output}
        first = measure_ber(ta.AFDM(), {"plain": None}, [5], seed=seed, **common)
        return first, second(ta.AFDM(), {"plain": None}, [5], seed=seed + 1, **common)

    for _ in range(2):
        with pytest.raises(ValueError, match="the function cannot write its output"):
            study(both, seed=[0], output=tmp_path / "{id}")
