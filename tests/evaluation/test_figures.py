"""Figures and tables that go into a paper as they are."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torch_afdm as ta
from torch_afdm.evaluation import Point, PowerScore, Scene, Sweep, load_results, measure_cfar

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"
NAMES = ["_mine", "$5 & 10% #1", "[a]~b^c\\d{e}", "*<x>|--", "1e-3", "π/8 Δ é"]


def sweep(rates, trials=10**5):
    """Return a result with each designer's rates at 0, 10, 20 dB and so on."""
    points = [
        Point(name, 10.0 * k, "ber", r, r / 2, 2 * r or 0.02, round(r * trials), trials, 200)
        for name, row in rates.items()
        for k, r in enumerate(row)
    ]
    return Sweep("ber", {"designers": dict.fromkeys(rates)}, points)


def ticks(axis):
    low, high = sorted(axis.get_view_interval())
    labelled = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    return [place for place, label in labelled if low <= place <= high and label.get_text()]


def test_curves_differ_in_marker_dash_and_colour_also_beside_earlier_ones():
    axes = sweep(dict.fromkeys("abcdef", (0.1, 0.01))).plot(Figure().subplots())
    sweep(dict.fromkeys("ghijk", (0.1, 0.01))).plot(axes)
    looks = [
        (line.get_marker(), line._unscaled_dash_pattern, line.get_color()) for line in axes.lines
    ]
    assert [len({*map(str, kind)}) for kind in zip(*looks, strict=True)] == [11] * 3
    assert {line.get_fillstyle() for line in axes.lines} == {"none"}


def test_the_markers_of_dense_curves_take_turns():
    lines = load_results(STORED / "release-2" / "power").figure("spectra").axes[0].lines
    assert len({line.get_markevery() for line in lines}) == len(lines) > 3


@pytest.mark.parametrize("later", [{}, {"later": [0.3, 1e-7]}])
def test_a_point_without_errors_lies_below_all_others(later):
    axes = sweep({"worse": [0.1, 1e-4], "better": [0.1, 0]}).plot(Figure().subplots())
    if later:
        sweep(later).plot(axes)
    heights = [
        y
        for line in axes.lines
        for (snr, _), (_, y) in zip(
            line.get_xydata(), line.get_transform().transform(line.get_xydata()), strict=True
        )
        if snr == 10
    ]
    none = heights.pop(1)
    assert (
        axes.bbox.y0
        < none
        < axes.transData.transform((0, min(ticks(axes.yaxis))))[1]
        <= min(heights) + 1e-9  # A rate of 1e-4 lies on that tick.
    )
    assert [text.get_text() for text in axes.texts] == ["No\nerrors"]
    assert "0 (< 2.00e-02)" in str(sweep({"better": [0]}))


def results():
    yield from (sweep({"it": rates}) for rates in ([0.0], [0.02, 0.03], [0.1], [1.0, 0.0]))
    for name in ("compare-zone", "cfar", "power"):
        yield load_results(STORED / "release-2" / name)


@pytest.mark.parametrize("result", [*results()], ids=lambda result: type(result).__name__)
def test_each_panel_fits_a_column_with_ticks_and_truetype(result, tmp_path):
    for name in result.panels():
        (figure := result.figure(name)).savefig(path := tmp_path / "panel.pdf")
        assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf := path.read_bytes())
        assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)
        axes = figure.axes[0]
        assert min(len(ticks(axes.xaxis)), len(ticks(axes.yaxis))) >= 2, name
        assert (axes.get_title(), bool(axes.get_xlabel())) == ("", True)
        assert {label.get_fontsize() for label in axes.get_xticklabels()} == {8}
        inked = figure.get_tightbbox()
        assert 0 <= inked.x0 < inked.x1 <= 3.5, name


def test_names_stay_in_the_legend_as_they_are():
    names = [*NAMES, "a very long name " * 6]
    result = sweep(dict.fromkeys(names, (0.1, 0.01)))
    shown = [name.replace("$", r"\$") for name in names]
    axes = result.plot(Figure().subplots())
    assert [text.get_text() for text in axes.get_legend().texts] == shown
    assert len(axes.legend(loc="lower left").texts) == len(names)  # as the user would move it
    (figure := result.figure("ber")).draw_without_rendering()
    [legend] = figure.legends
    assert [text.get_text().split() for text in legend.texts] == [name.split() for name in shown]
    assert legend.get_window_extent().width < figure.bbox.width


def test_power_draws_the_net_gain_and_spectra_apart():
    scores = load_results(STORED / "release-2" / "power")
    scores["_none"] = PowerScore()
    gains, _, spectra = scores.figure().axes
    _, net = (bars for bars in gains.containers if bars.get_label().startswith(("Power", "Net")))
    np.testing.assert_allclose(net.datavalues, [score.net_gain_db for score in scores.values()])
    assert gains.get_yticklabels()[-1].get_text().split()[:2] == ["_none", "(misses"]
    levels = np.array([line.get_ydata() for line in spectra.lines[:-1]])
    assert np.diff(levels, axis=0).max() < -3


@pytest.mark.parametrize(("n", "blocks"), [(33, 1), (4096, 8)])
def test_a_map_marks_targets_and_alarms_at_any_size(n, blocks, tmp_path):
    scene = Scene([5, n // 2], dopplers=[0, 1 / blocks], blocks=blocks, pfa=1e-3, training=4)
    rivals, afdm = {"plain": None}, ta.AFDM(n, c1=1 / n)
    fresh = measure_cfar(afdm, rivals, [20], scene=scene, max_blocks=1, output=tmp_path / "run")
    whole = fresh.example
    cell = torch.stack([whole.ranges_m.diff()[0], whole.speeds_mps.diff()[0]]).numpy()
    reach = cell * (max(1, n / 192), 1)
    rows, columns = whole.alarms.nonzero().T
    raised = torch.stack([whole.ranges_m[columns], whole.speeds_mps[rows]], -1).numpy()
    for result in (fresh, load_results(tmp_path / "run")):
        axes = result.plot(Figure().subplots(), panel="map")
        targets, alarms = (line.get_xydata() for line in axes.lines)
        np.testing.assert_allclose(targets[:, 0], cell[0] * np.array(scene.delays), atol=0.01)
        for place in (*targets, *raised):
            assert (abs(alarms - place) <= reach).all(-1).any()
        assert len(alarms) <= len(raised) < whole.alarms.numel() / 20
        [mesh] = axes.collections
        assert (mesh.get_array().max(), mesh.get_array().shape[1] <= 192) == (0, True)


def test_latex_keeps_names_as_text_and_numbers_as_mathematics():
    lines = sweep(dict.fromkeys(NAMES, (1.25e-3, 0))).latex().splitlines()
    assert lines[2] == r"\begin{tabular}{lrr}"
    assert [line.split(" & $")[0] for line in lines[7:-2]] == [
        r"\_mine",
        r"\$5 \& 10\% \#1",
        r"{[}a]\textasciitilde{}b\textasciicircum{}c\textbackslash{}d\{e\}",
        r"{*}\textless{}x\textgreater{}\textbar{}-{}-",
        "1e-3",
        r"$\pi$/8 $\Delta$ é",
    ]
    assert lines[7].endswith(r"& $1.25 \times 10^{-3}$ & $0$ ($<$ $2.00 \times 10^{-2}$) \\")


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("EVM ≤ 8 ≈ √2", r"EVM $\leq$ 8 $\approx$ $\surd$2"),
        ("c₂ \u22123 dB", r"c\textsubscript{2} $-$3 dB"),
        ("Łódź, cafe\u0301", "Łódź, café"),
        ("ą", r"\ifcsname\encodingdefault\string\k\endcsname ą\else a\fi{}"),
        ("中", r"\ifdefined\Umathchar 中\else {[}U+4E2D]\fi{}"),
    ],
)
def test_latex_sets_signs_that_pdflatex_does_not_read(name, latex):
    assert f"\n{latex} & " in sweep({name: (0.1, 0)}).latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_latex_compiles(preamble, tmp_path):
    signs = [chr(code) for code in (*range(0xA1, 0x500), *range(0x1E00, 0x2300), 0x4E2D, 0x1F600)]
    names = [*NAMES, *("a" + "".join(signs[k : k + 40]) for k in range(0, len(signs), 40))]
    tables = [result.latex() for result in (*results(), sweep(dict.fromkeys(names, (0.1, 0))))]
    text = "\n".join(
        [r"\documentclass{article}", preamble, r"\begin{document}", *tables, r"\end{document}"]
    )
    (tmp_path / "all.tex").write_text(text, encoding="utf-8")
    run = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "all.tex"]
    assert subprocess.run(run, cwd=tmp_path, check=False).returncode == 0


def test_show_writes_one_file_from_a_saved_result(cli):
    result = load_results(shutil.copy(STORED / "release-2" / "cfar.json", "run.json"))
    assert cli("show run").out.startswith(f"{result}\n\nIts panels: pd, pd_all, pfa")
    cli("show run.json -o table.tex")
    assert Path("table.tex").read_text() == result.latex()
    cli("show run.json --panel pd pfa --width-in 7.16 -o run.pdf")
    assert b"/MediaBox [ 0 0 515.52 " in Path("run.pdf").read_bytes()
    assert "pd_all" in cli("show run.json --panel papr -o other.pdf", 2).err
    assert "must end in" in cli("show run.json -o run.json", 2).err
    assert {path.name for path in Path().iterdir()} == {"run.json", "table.tex", "run.pdf"}


def test_a_harness_writes_latex_in_place_of_its_figure(cli):
    said = cli("ber --designers conventional --snr-db 0 --max-blocks 5 -o run.tex").out
    assert said.endswith("Wrote run.json, and its .csv and .tex\n")
    assert Path("run.tex").read_text() == load_results("run").latex()
