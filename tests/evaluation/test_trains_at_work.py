"""Trains in the link, the harnesses, training and the commands."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference, remote
from tests.blocks import qpsk, seeded
from torch_afdm.evaluation import (
    Scene,
    compare,
    load_results,
    measure_ber,
    measure_cfar,
    measure_power,
)

AFDM, LAGS = ta.AFDM(32), (torch.arange(1, 32) <= 4).double()
ZONE = {"papr_weight": 0.0, "lag_weights": LAGS, "dopplers": [-0.1, 0.1], "max_offset": 0.2}
TRAIN = ta.Problem(AFDM, train_blocks=6, prefix=4, **ZONE)
FLAGS = "--n 32 --train-blocks 6 --prefix 4 --lags 1:4 --zone-dopplers -0.1 0.1 --papr-weight 0"
OWN = """
import torch

class Step(torch.nn.Module):
    def __init__(self, problem):
        super().__init__()
        self.problem, self.size = problem, torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, x):
        slope = self.problem.gradients(x, torch.zeros_like(x)).sum(-1)
        return -self.size * slope / slope.abs().mean((-2, -1), keepdim=True) / 5
"""


def zone_db(trains):
    levels = [reference.train_zone(s, LAGS.numpy(), -0.1, 0.1, 4) for s in np.asarray(trains)]
    return 10 * np.log10(np.mean(levels))


def test_compare_scores_the_train_of_any_transmitter():
    x = qpsk(8, 6, 32)
    designers = {
        "plain": None,
        "ofdm": ta.AFDM(32, 0, 0),
        "block": ta.NMLSSPG(ta.Problem(AFDM, **ZONE)),
        "train": ta.load_predictor(TRAIN),
        "wrapped": torch.nn.Sequential(ta.PerturbedAFDM(ta.load_predictor(TRAIN))),
        "gps": ta.GPS(AFDM),
    }
    scores = compare(TRAIN, designers, symbols=x)
    with torch.no_grad():
        for name in ("plain", "block", "train"):
            sent = ta.PerturbedAFDM(designers[name], AFDM)(x)
            assert scores[name].zone_db == pytest.approx(zone_db(sent), abs=0.02)
        values = TRAIN(x, designers["train"](x))
    assert scores["ofdm"].zone_db == pytest.approx(zone_db(designers["ofdm"](x)), abs=0.02)
    assert scores["train"].zone_db < scores["block"].zone_db - 8
    assert scores["wrapped"].objective == pytest.approx(float(values.mean()), rel=1e-3)
    assert scores["train"].objective_error == pytest.approx(float(values.std()) / 8**0.5, rel=1e-3)
    assert compare(ta.Problem(AFDM, **ZONE), designers, blocks=20).settings["blocks"] == 24
    with pytest.raises(ValueError, match="47 blocks, which make no whole trains"):
        compare(TRAIN, designers, symbols=x.flatten(0, 1)[1:])


@pytest.mark.parametrize("acf", ["periodic", "aperiodic"])
def test_the_ambiguity_panel_has_its_main_lobe_both_signs_and_the_zone(acf, tmp_path):
    problem = ta.Problem(AFDM, acf=acf, **ZONE | {"dopplers": [0, 0.5]})
    x = qpsk(1, 32)
    compare(problem, {"plain": None}, symbols=x, output=tmp_path / "r")
    axes = load_results(tmp_path / "r.json").plot(panel="ambiguity")
    [mesh] = axes.collections
    s, k = np.pad(AFDM(x)[0].numpy(), (0, 32 * (acf == "aperiodic"))), np.arange(-8, 9)
    turned = s * np.exp(-2j * np.pi * np.outer(np.linspace(-1.5, 1.5, 49), np.arange(len(s))) / 32)
    expected = 20 * np.log10(abs(turned @ np.transpose([np.roll(s, lag) for lag in k]).conj()) / 32)
    low, top = mesh.get_clim()
    np.testing.assert_allclose(mesh.get_array(), expected.clip(low), atol=0.01)
    assert top == 0
    zone, mirror = ([*line.get_xydata().min(0), *line.get_xydata().max(0)] for line in axes.lines)
    assert (zone, mirror) == ([0.5, 0, 4.5, 0.5], [-4.5, -0.5, -0.5, 0])


@pytest.mark.parametrize("receiver", [ta.InformedReceiver(), ta.MMSEReceiver(), ta.EPReceiver()])
@pytest.mark.parametrize("max_offset", [None, 0.1])
@torch.no_grad()
def test_a_link_sends_consecutive_blocks_as_trains_and_spares_its_pilots(receiver, max_offset):
    frame = ta.Frame.of(32, [0, 9], [20])
    problem = TRAIN.replace(theta_safe=frame.bounds(0.2), max_offset=max_offset)
    layer = ta.PerturbedAFDM(ta.load_predictor(problem, steps=4))
    link = ta.Link(layer, channel=ta.JakesChannel(), receiver=receiver, frame=frame)
    bits = torch.randint(2, (12, 58), generator=seeded())
    x = frame.fill(link.constellation.map(bits))
    assert_close(link.send(bits), layer(x.view(2, 6, 32)).flatten(0, 1))
    assert_close(AFDM.demodulate(link.send(bits))[:, ~frame.data], x[:, ~frame.data])
    for shape in ((12, 58), (2, 6, 58)):
        assert torch.equal(link(bits.view(shape), 60.0, seeded()) > 0, bits.view(shape) > 0)
    with pytest.raises(ValueError, match="must hold whole trains"):
        link(bits[:7], 10.0)


def test_receivers_that_cannot_work_on_a_train_say_so():
    bits = torch.zeros(2, 6, 64)
    link = ta.Link(ta.PerturbedAFDM(ta.NMLSSPG(TRAIN)), receiver=ta.ReplayReceiver())
    with pytest.raises(ValueError, match="replay cannot work on a train"):
        link(bits, 10.0)
    each = TRAIN.replace(max_offset=torch.tensor([[0.1], [0.2]]))
    link = ta.Link(ta.PerturbedAFDM(ta.NMLSSPG(each)))
    assert link(bits, 10.0).isfinite().all()
    link.receiver = ta.MMSEReceiver()
    with pytest.raises(ValueError, match="only the informed receiver works on a train"):
        link(bits, 10.0)


@pytest.mark.slow
def test_ber_takes_whole_trains_with_a_code_an_amplifier_and_a_file(tmp_path, sionna):
    designers = {"plain": None, "train": ta.load_predictor(TRAIN.replace(max_offset=0.03), steps=2)}
    link = {
        "pa": ta.RappPA(9.0),
        "oversampling": 3,
        "code": ta.LDPC(0.5, blocks=4),
        "max_blocks": 500,
    }
    link |= {"ebno_db": [1.0], "receivers": {"mmse": ta.MMSEReceiver()}, "output": tmp_path / "r"}
    sweep = measure_ber(AFDM, designers, **link)
    [plain], [train] = (sweep.curve(name, "bler") for name in designers)
    assert plain.blocks == train.blocks == 123
    assert train.rate == pytest.approx(plain.rate, abs=0.05)
    assert measure_ber(AFDM, designers, **link).reused == 1


@pytest.mark.slow
def test_power_measures_a_given_train():
    designers = {"plain": None, "train": ta.NMLSSPG(TRAIN.replace(papr_weight=0.8, max_offset=0.1))}
    scores = measure_power(AFDM, designers, ta.RappPA(), aclr_db=30, blocks=200)
    assert scores.settings["blocks"] == 204
    assert scores["train"].power_db > scores["plain"].power_db


RADAR = (
    "cfar --n 256 --train-blocks 64 --prefix 18 --lags 1:18 --zone-dopplers -0.06 0.06 "
    "--taper chebwin:70 --delays 2.4 9 --dopplers 0.003 0.015 --rcs 1 1e-5 --search-delay 16 "
    "--search-doppler 0.03 --detector fixed --backoff-db 12 --oversampling 4 --snr-db 30 "
    "--designers conventional predictor@offsets:0.08@train -o r"
)


@pytest.mark.slow
def test_the_train_finds_a_target_fifty_db_below_another(cli):
    said = cli(f"{RADAR} --measured-pfa 1e-2 --max-blocks 100")
    assert "warning" not in said.err
    assert "The taper costs 4.33 dB" in said.out
    assert "pd is the mean over the targets" in said.out
    sweep = load_results("r")
    assert [round(target.pd) for target in sweep.targets] == [1, 0, 1, 1]
    assert sweep.curve("conventional")[0].rate == np.mean([t.pd for t in sweep.targets[:2]])
    plain, train = sweep.maps.values()
    assert train.depth_db == 70
    assert train.power_db.shape == (17, 20)
    floors = [one.power_db[6:11, 13:17].median() for one in (plain, train)]
    assert floors[1] < floors[0] - 25
    assert (
        "predictor@offsets:0.08@train" in sweep.panels()["map:predictor@offsets:0.08@train"].title
    )


@pytest.mark.parametrize("detector", ["ca", "os", "fixed"])
def test_a_tapered_radar_meets_its_rate_and_counts_no_main_lobe(detector):
    search = {"taper": ("chebwin", 70), "max_delay": 20, "max_doppler": 0.1, "pfa": 1e-2}
    scene = Scene([0.5], [1], [0.01], blocks=16, prefix=2, training=4, detector=detector, **search)
    sweep = measure_cfar(AFDM, {"": ta.AFDM(32, 0, 0)}, [0], scene=scene, max_blocks=1000)
    alone, beside = sweep.curve("", "pfa")
    assert alone.trials == alone.blocks * 7 * 21
    assert alone.rate == pytest.approx(1e-2, rel=0.15)
    assert 0.5e-2 < beside.rate < 1.15e-2
    assert sweep.curve("")[0].rate == 1


def test_each_target_has_its_own_pd_and_errors_which_resume_in_other_units(tmp_path):
    def run(snr_db, **radio):
        scene = Scene([3.3, 9, 20], [1, 0.05, 0], [0.05, -0.1, 0], blocks=4, detector="os", **radio)
        return measure_cfar(
            AFDM, {"": None}, snr_db, scene=scene, max_blocks=200, output=tmp_path / "r"
        )

    strong, weak, silent = run([10]).targets
    assert strong.pd == 1 > 0.6 > weak.pd >= silent.pd == 0
    assert silent.range_rmse_m is None
    metres = 299_792_458 / 2 / (32 * 15e3)
    assert strong.range_bound_m == pytest.approx(metres * (1.5 / np.pi**2 / 1280) ** 0.5, rel=0.05)
    for target in (strong, weak):
        assert target.range_rmse_m == pytest.approx(target.range_bound_m, rel=0.15)
        assert target.speed_rmse_mps == pytest.approx(target.speed_bound_mps, rel=0.15)
    sweep = run([10, 20], carrier_hz=24e9, spacing_hz=30e3)
    assert sweep.reused == 2  # Noise alone is the other.
    again, later = sweep.targets[::3]
    assert again.range_rmse_m == pytest.approx(strong.range_rmse_m / 2)
    assert again.speed_bound_mps == pytest.approx(strong.speed_bound_mps / 3)
    assert later.speed_bound_mps == pytest.approx(again.speed_bound_mps / 10**0.5)
    assert load_results(tmp_path / "r.json").targets == sweep.targets
    bound, error = sweep.plot(panel="range").lines[:2]
    assert [*error.get_ydata()] == [again.range_rmse_m, later.range_rmse_m]
    assert [*bound.get_ydata()] == [again.range_bound_m, later.range_bound_m]
    content = json.loads((path := tmp_path / "r.json").read_text())
    content["targets"][0]["range_rmse_m"] = -1
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"damaged: a target's range_rmse_m"):
        load_results(path)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"max_delay": 7}, "need lags 1 to 5"),
        ({"detector": "ca", "training": 2}, "need lags 1 to 8"),
        ({"max_doppler": 0.12}, "need shifts within 0.148"),
        ({"taper": "hann"}, "need lags 1 to 6 and shifts within 0.2"),
        ({"prefix": 8}, "a prefix of 4, but the radar's is 8"),
    ],
)
def test_a_search_that_leaves_the_zone_gets_a_warning(changes, words):
    usual = {"blocks": 6, "prefix": 4, "max_delay": 6, "max_doppler": 0.05, "detector": "fixed"}
    scene = Scene([2, 0], [1, 1e-4], **usual | changes)
    with warnings.catch_warnings(record=True, action="always") as said:
        measure_cfar(AFDM, {"": ta.NMLSSPG(TRAIN, 1)}, [0], scene=scene, max_blocks=2)
    assert [words in str(one.message) for one in said] == [True] * bool(words)


def test_the_radar_needs_whole_trains():
    with pytest.raises(ValueError, match="designs trains of 6 blocks"):
        measure_cfar(AFDM, {"": ta.NMLSSPG(TRAIN)}, [0], scene=Scene(blocks=4))


@pytest.mark.slow
def test_design_writes_trains_across_its_chunks(cli, monkeypatch):
    monkeypatch.setattr("torch_afdm.io.symbols._CHUNK", 32 * 10)
    np.save("x.npy", x := qpsk(30, 32))
    said = cli(f"design x.npy -o o.npz {FLAGS} --method predictor@train@offsets:0.2")
    assert "warning" not in said.err
    with torch.no_grad():
        offsets = ta.load_predictor(TRAIN)(x.view(5, 6, 32))
    np.testing.assert_allclose(np.load("o.npz")["offsets"], offsets.flatten(0, 1), atol=1e-6)
    assert f"1 -> {TRAIN(x.view(5, 6, 32), offsets).mean():#.3g};" in said.out
    line = "design x.npy -o o.npz --n 32 --method solver@train"
    assert "no whole trains: --train-blocks is 7" in cli(f"{line} --train-blocks 7", 2).err
    assert "@train needs --train-blocks" in cli(line, 2).err
    assert "within limits" in cli(f"{line} --train-blocks 6 --aclr-db 40", 2).err
    assert "takes no @train" in cli("compare --designers clip@train", 2).err
    assert "two endings" in cli("compare --designers solver@train@train", 2).err


@pytest.mark.slow
def test_a_users_own_designer_trains_on_trains_and_is_compared(cli):
    Path("own.py").write_text(OWN)
    ranges = "n 32", "train_blocks 6", "max_offset 0.2", "papr_weight 0", "doppler 0.1"
    line = " ".join(f"--data.coverage.{one}" for one in (*ranges, "lag_weights true"))
    cli(f"train single --model.definition own.py:Step --trainer.max_steps 30 {line} -o run")
    names = "run/predictor.safetensors@train solver solver@train@ofdm predictor+solver:2@train"
    line = f"compare {FLAGS} --max-offset 0.2 --model own.py:Step --blocks 60 --ber 10 --json"
    own, block, ofdm, both = json.loads(cli(f"{line} --designers {names}").out)["designers"]
    assert max(ofdm["zone_db"], both["zone_db"]) < block["zone_db"] - 8
    assert own["objective"] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        f"compare {FLAGS} --blocks 12 --ibo-db 3 --no-curves",
        f"ber {FLAGS} --max-blocks 24 --snr-db 5 --receivers ep",
        "cfar --n 32 --train-blocks 6 --taper hamming --max-blocks 20 --snr-db 0 --dopplers 0 0.1",
    ],
)
def test_the_commands_design_trains_on_the_simulated_gpu(cli, line):
    line += " --designers predictor:2@offsets@train --backend torch --json"
    here = json.loads(cli(f"{line} -o here").out)
    with remote.RemoteDevice():
        there = json.loads(cli(f"{line} -o there --device {remote.DEVICE}").out)
    for key, field in (("designers", "zone_db"), ("points", "rate"), ("targets", "range_rmse_m")):
        expected = [row[field] for row in here.get(key, ())]
        assert [row[field] for row in there.get(key, ())] == pytest.approx(expected, rel=1e-3)
