import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import torch_afdm as ta
from tests import reference
from tests.blocks import angles, gaussian, qpsk
from tests.kernels.test_kernels import AMPLIFIERS
from torch_afdm.evaluation import load_results, measure_power
from torch_afdm.predictors import tuning

pytestmark = pytest.mark.slow

AFDM, PA = ta.AFDM(), ta.RappPA()


def channels(s, backoff_db):
    """Return the spectra in the lower, the own and the upper channel, by dense matrices."""
    n, gain = s.shape[-1], 10 ** (-backoff_db / 20)
    bins, times = np.arange(n) - n // 2, np.arange(4 * n) / (4 * n)
    spectrum = s @ np.exp(-2j * np.pi * np.outer(times[::4], bins)) / n
    output = reference.rapp(gain * spectrum @ np.exp(2j * np.pi * np.outer(bins, times)), 0.0)
    sides = [
        output @ np.exp(-2j * np.pi * np.outer(times, bins + k * n)) / (4 * n) for k in (-1, 0, 1)
    ]
    return spectrum, *sides


def test_the_leakage_is_the_power_in_the_adjacent_channels():
    afdm, x, theta = ta.AFDM(15, 0.07), gaussian(3, 15), angles(3, 15)
    problem = ta.Problem(afdm, oversampling=4, pa=PA.at_backoff(5.0), leakage_weight=1.0)
    after, before = (
        sum((abs(side) ** 2).sum(-1) for side in channels(afdm(x, t).numpy(), 5.0)[1::2])
        for t in (theta, None)
    )
    np.testing.assert_allclose(problem(x, theta), after / before)
    assert gradcheck(lambda t: problem(x, t), theta.requires_grad_(), fast_mode=True)


@pytest.mark.filterwarnings("ignore:the amplifier is driven")
@pytest.mark.parametrize("pa", AMPLIFIERS[2:])
@pytest.mark.parametrize(("n", "blocks", "rate", "rho"), [(48, 1, 4, 0.0), (15, 18, 3, 0.2)])
def test_kernel_closed_form_and_autograd_agree_on_the_leakage(pa, n, blocks, rate, rho):
    weights = {"leakage_weight": 0.7, "distortion_weight": rho}
    engine = ta.Problem(ta.AFDM(n, 2 / n), oversampling=rate, pa=pa, **weights).engine
    x, theta = 1.2 * gaussian(blocks, n), angles(blocks, n)
    objective = engine.objective(x)
    exact = objective.value(theta), torch.func.grad(lambda t: objective.value(t).sum())(theta)
    torch.testing.assert_close(objective.value_and_gradient(theta), exact)
    for ours, true in zip(
        engine.kernels(x.cfloat()).differentiate(x.cfloat(), theta), exact, strict=True
    ):
        assert (ours - true).norm() < 1e-3 * true.norm()


@pytest.mark.parametrize(
    ("offsets", "aclr_db", "gain_db", "least_db"),
    [(False, 30, 0, 1.25), (False, 45, 0, 1.9), (False, 45, 1.5, 1.5), (True, 45, 1.5, 2.3)],
)
@torch.no_grad()
def test_a_tuned_predictor_gains_power_within_the_limits(
    offsets, aclr_db, gain_db, least_db, monkeypatch
):
    monkeypatch.setattr(
        "torch_afdm.evaluation.measures.delivery.first_crossing", lambda *_: 5.0
    )  # No link.
    monkeypatch.setattr(tuning, "_CHECKED", 2**18)
    problem = ta.tune_for_limits(AFDM, PA, aclr_db, 0.175, gain_db, offsets=offsets)
    x = qpsk(8000, 64, seed=77)
    s = ta.PerturbedAFDM(ta.load_predictor(problem))(x)
    gain, matrix = 10 ** (-problem.pa.ibo_db / 20), reference.modulation_matrix(64)
    true = reference.emission(
        s.numpy(), x.numpy(), matrix, slice(None), lambda u: reference.rapp(gain * u, 0.0), 4
    )
    assert true["evm"] <= 0.175
    assert offsets or true["unequalized_evm"] <= 0.175  # Only offsets tilt the spectrum.
    assert true["aclr_db"] >= aclr_db
    assert ta.sidelobes(s).mean() <= ta.sidelobes(AFDM(x)).mean() * 10 ** (-gain_db / 10)
    designers = {"tuned": ta.load_predictor(problem)}
    score = measure_power(AFDM, designers, PA, aclr_db=aclr_db, channel=None, blocks=8192)["tuned"]
    assert score.gain_db >= least_db
    assert score.power_db == pytest.approx(true["power_db"], abs=0.1)


@pytest.mark.parametrize(("aclr_db", "figures"), [(30, [-7.3, 1.5, 2.0]), (45, [-11.8, 2.2, 2.3])])
def test_the_rivals_reproduce_an_independent_prototype(aclr_db, figures, tmp_path):
    rivals = {"plain": None, "clip": ta.ClipAndFilter(AFDM), "one": ta.SingleCarrier()}
    limits = {"aclr_db": aclr_db, "channel": None, "information": 0.5, "blocks": 4096}
    scores = measure_power(AFDM, rivals, PA, **limits, output=tmp_path / "p")
    found = [scores["plain"].power_db, scores["clip"].gain_db, scores["one"].gain_db]
    assert found == pytest.approx(figures, abs=0.15)
    assert scores["one"].snr_db == pytest.approx(0.19, abs=0.1)  # QPSK's limit at rate 1/2
    assert load_results(tmp_path / "p") == scores


def test_limits_that_cannot_be_met_name_some_that_can(monkeypatch):
    monkeypatch.setattr(tuning, "_SEARCHED", 2**12)
    monkeypatch.setattr(tuning, "_CHECKED", 2**15)
    afdm, qam = ta.AFDM(30), {"constellation": ta.Constellation("16qam")}
    with pytest.raises(ValueError, match="the nearest") as error:
        ta.tune_for_limits(afdm, PA, 35.0, 0.05, 5.0, **qam)
    nearest = map(float, re.findall(r"=([\d.]+)", str(error.value)))
    assert ta.tune_for_limits(afdm, PA, *nearest, **qam).leakage_weight > 0
    with pytest.warns(UserWarning, match="at no back-off"):
        scores = measure_power(afdm, {"clip": ta.ClipAndFilter(afdm, 0.0)}, PA, blocks=128)
    assert math.isnan(scores["clip"].gain_db)
    with pytest.raises(ValueError, match="oversampling of 3 or more"):
        ta.Problem(afdm, pa=PA, leakage_weight=0.5)


def test_the_commands_take_limits(cli):
    np.save("x.npy", ta.Constellation("16qam").sample(400, 32).numpy())
    assert (
        "for 16qam, back the amplifier off" in cli("design x.npy --n 32 --aclr-db 35 -o y.npz").err
    )
    assert 0.1 < np.load("y.npz")["theta"].std() < 0.13
    line = "power --n 32 --aclr-db 35 --blocks 512 --designers conventional clip gps:2 --json"
    plain, clip, _ = json.loads(cli(line).out)["designers"]
    assert clip["power_db"] > plain["power_db"] + 1.5
    assert 0.16 < clip["evm"] <= 0.175
    assert [*Path("results").glob("power-*.png")]


def test_a_stored_result_opens():
    scores = load_results(Path(__file__).parents[1] / "stored" / "power-2.json")
    assert scores["single-carrier"].gain_db > scores["conventional"].gain_db == 0
    assert len(scores["conventional"].spectrum_db) == 32
    assert len(scores.plot().get_legend().texts) == 2
