"""The SNR at which a curve crosses a rate."""

import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import torch_afdm as ta
from torch_afdm.evaluation import Point, Scene, Sweep, load_results, measure_ber, measure_cfar
from torch_afdm.evaluation.measures.rates import Tally

AFDM, PLAIN, STORED = ta.AFDM(32), {"plain": None}, Path(__file__).parents[1] / "stored"


def sweep_of(counts, trials, measure="bler"):
    """Return a sweep with so many events at each SNR."""
    points = []
    for snr_db, events in counts.items():
        low, high = Tally(trials, events, events, events, 1).interval(1)
        points.append(
            Point("it", snr_db, measure, events / trials, low, high, events, trials, trials)
        )
    return Sweep("ber", {"designers": {"it": "None"}}, points)


@pytest.mark.parametrize(("step", "widest"), [(1, 0.25), (3, 0.6), (5, 1.3)])
@pytest.mark.parametrize("rate", [0.1, 1e-2, 2e-3])
def test_the_interval_holds_the_closed_form_however_far_the_points_lie_apart(rate, step, widest):
    run = {"channel": None, "max_blocks": 4000, "target_errors": 10**9}
    sweep = measure_ber(AFDM, PLAIN, np.arange(-5, 11, step), **run)
    [found], true = sweep.crossings(rate), 20 * math.log10(norm.isf(rate))
    assert found.low_db < true < found.high_db < found.low_db + widest
    assert found.snr_db == pytest.approx(true, abs=widest / 4)


@pytest.mark.parametrize("measure", ["bler", "pd"])
def test_the_interval_covers_at_least_as_often_as_it_says(measure):
    generator, snrs = np.random.default_rng(0), np.arange(0.0, 21, 2)
    rates = 1 - np.exp(-3 * 10 ** (-snrs / 10))  # An outage in Rayleigh fading
    true = -10 * math.log10(-math.log(0.9) / 3)
    rates, rate = (1 - rates, 0.9) if measure == "pd" else (rates, 0.1)
    draws = (dict(zip(snrs, generator.binomial(1000, rates), strict=True)) for _ in range(200))
    found = [sweep_of(counts, 1000, measure).crossings(rate)[0] for counts in draws]
    assert np.mean([one.low_db < true < one.high_db for one in found]) >= 0.95
    assert np.mean([one.snr_db for one in found]) == pytest.approx(true, abs=0.1)
    assert np.mean([one.high_db - one.low_db for one in found]) < 7 * np.std(
        [o.snr_db for o in found]
    )


def test_nothing_is_guessed_beyond_the_points_or_beside_one_without_errors():
    sweep = sweep_of({0: 900, 2: 500, 4: 200}, 1000)
    [early], [late] = sweep.crossings(0.99), sweep.crossings(0.01)
    assert math.isnan(early.snr_db) and early.high_db == -math.inf
    assert math.isnan(late.snr_db) and late.low_db == math.inf
    assert "beyond the last point" in str(sweep.crossings(0.01))
    assert sweep.crossings(0.2)[0].snr_db == 4
    assert sweep.crossings(0.9)[0].snr_db == 0
    assert sweep.crossings(0.21)[0].high_db == math.inf
    with pytest.warns(UserWarning, match="bler of it reaches 0.1 between SNRs of 2 and 4 dB"):
        [found] = sweep_of({0: 1000, 2: 500, 4: 0}, 1000).crossings(0.1)
    assert math.isnan(found.snr_db) and (found.low_db, found.high_db) == (2, 4)
    with pytest.warns(UserWarning, match="between SNRs of 0 and 5 dB"):
        [found] = sweep_of({0: 500, 5: 5}, 1000).crossings(0.1)
    assert found.low_db == 0 < found.snr_db < 5 == found.high_db


def test_each_designer_and_receiver_has_one_with_its_ebno():
    receivers = {"mmse": ta.MMSEReceiver(), "ep": ta.EPReceiver(2)}
    run = {"receivers": receivers, "max_blocks": 300, "constellation": ta.Constellation("16qam")}
    sweep = measure_ber(AFDM, PLAIN | {"ofdm": ta.AFDM(32, 0, 0)}, ebno_db=[0, 4, 8, 12], **run)
    found = sweep.crossings(0.05, "ber")
    assert len({(one.designer, one.receiver, one.snr_db) for one in found}) == 4
    assert all(one.snr_db - one.ebno_db == pytest.approx(6.02, abs=0.01) for one in found)
    with pytest.raises(ValueError, match="measure must be one of ber"):
        sweep.crossings(0.1, "bler")
    with pytest.raises(ValueError, match="rate must lie strictly between 0 and 1"):
        sweep.crossings(10)


@pytest.mark.slow
def test_a_radars_curve_rises_through_it():
    def detection(*snr_db):
        scene = Scene(delays=[10], rcs=[1.0], pfa=1e-2)
        return measure_cfar(ta.AFDM(), PLAIN, snr_db, scene=scene, max_blocks=3000)

    [found] = detection(-16, -13, -10, -7).crossings(0.6, "pd")
    [point] = detection(found.snr_db).curve("plain")
    assert point.low < 0.6 < point.high


@pytest.mark.slow
def test_show_prints_them_or_writes_latex(cli):
    cli("ber --n 32 --designers conventional --snr-db 0:3:12 --max-blocks 300 -o run")
    [found] = load_results("run").crossings(0.1)
    assert re.search(
        f"conventional +ber +0.1 +{found.snr_db:.2f}", cli("show run.json --target-rate 0.1").out
    )
    cli("show run.json --target-rate 0.1 -o snr.tex")
    assert f"${found.snr_db:.2f}$" in Path("snr.tex").read_text()
    assert "must end in .tex" in cli("show run.json --target-rate 0.1 -o snr.pdf", 2).err
    shutil.copy(STORED / "power-2.json", "power.json")
    assert "a result of ber or cfar" in cli("show power.json --target-rate 0.1", 2).err
