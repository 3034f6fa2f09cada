"""Reserved subcarriers and side information in the harnesses, and the commands for the rivals."""

import json
import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq

import torch_afdm as ta
from tests.blocks import qpsk
from torch_afdm.evaluation import compare, load_results, measure_ber, measure_power

pytestmark = pytest.mark.slow

AFDM, FRAME = ta.AFDM(32), ta.Frame.of(32, reserved=[3, 7, 16, 29])
TASK = ta.Problem(AFDM, papr_weight=1.0, reserved=FRAME.reserved)


def qpsk_snr_db(information):
    """Return the SNR at which QPSK has this mutual information per bit in noise alone."""

    def excess(snr_db):
        snr = 10 ** (snr_db / 10)
        lost = quad(
            lambda z: np.exp(-z * z / 2) * np.logaddexp(0, -2 * snr - 2 * snr**0.5 * z), -9, 9
        )
        return 1 - lost[0] / math.sqrt(2 * math.pi) / math.log(2) - information

    return brentq(excess, -5, 15)


def test_ebno_counts_their_energy_and_the_lost_rate():
    solver, x = ta.NMLSSPG(TASK), FRAME.fill(qpsk(4000, 28))
    energy = float((x + solver(x)).abs().square().sum(-1).mean())
    run = {"ebno_db": [4.0], "channel": None, "max_blocks": 4000, "target_errors": 10**9}
    [point] = measure_ber(AFDM, {"it": solver}, frame=FRAME, **run).points
    assert 31 < energy <= 32
    assert point.snr_db == pytest.approx(4 + 10 * math.log10(56 / energy), abs=0.01)
    assert point.low < math.erfc(math.sqrt(10 ** (point.snr_db / 10) / 2)) / 2 < point.high


def test_the_net_gain_is_for_the_same_message(tmp_path):
    designers = {
        "conventional": None,
        "filled": ta.NMLSSPG(TASK, 5),
        "slm": ta.SelectedMapping(AFDM, 8),
        "carrier": ta.SingleCarrier(32),
    }
    run = {"aclr_db": 70.0, "channel": None, "frame": FRAME, "blocks": 8192}
    scores = measure_power(AFDM, designers, ta.RappPA(), output=tmp_path / "p", **run)
    needed = {"conventional": 0.75, "filled": 48 / 56, "slm": 51 / 64, "carrier": 0.75}
    for name, information in needed.items():
        share_db = 10 * math.log10(28 / 32) * (name == "filled")  # of the data in the useful power
        assert scores[name].information == pytest.approx(information)
        assert scores[name].snr_db == pytest.approx(qpsk_snr_db(information) + share_db, abs=0.2)
    assert "filled 0.857; slm 0.797" in load_results(tmp_path / "p.json").table()


def test_compare_takes_the_frame_from_the_problem_and_warns_of_the_symbols_scale():
    scores = compare(TASK, {"tr": ta.ToneReservation(TASK), "plain": None}, blocks=500)
    assert "data on 28 of 32 subcarriers, which is 88%, and reserves 4" in scores.table()
    assert scores["tr"].papr_4x_db < scores["plain"].papr_4x_db - 1.5
    with pytest.warns(UserWarning, match="reserved values refer to symbols of unit mean power"):
        compare(TASK, {"plain": None}, symbols=0.1 * qpsk(50, 28))


def test_the_rivals_in_one_command(cli):
    names = "slm:16 pts:4 mu-law tr solver solver@offsets solver@rotations slm:2@otfs:4"
    ran = cli(f"compare --designers {names} --reserved 3 7 16 29 --blocks 200 --json")
    rows = json.loads(ran.out)["designers"]
    assert [row["side_information_bits"] for row in rows] == [4, 6, 0, 0, 0, 0, 0, 1]
    assert all(row["objective"] < 0.97 for row in rows)
    assert "warning" not in ran.err
    assert "needs --reserved subcarriers" in cli("compare --designers tr", 2).err


def test_power_gives_each_rival_its_best_setting(cli):
    def rows(names):
        line = "power --n 16 --dpd --blocks 512 --reserved 3 10 --channel awgn --json"
        line += f" --designers {names}"
        return {row["designer"]: row for row in json.loads(cli(line).out)["designers"]}

    found = rows("mu-law tr pts")
    assert [name.partition(":")[0] for name in found] == ["mu-law", "tr", "pts"]
    fixed = rows("mu-law:1 mu-law:255 tr:1 tr:9 pts:2")
    for name, row in found.items():
        others = [v for k, v in fixed.items() if k.partition(":")[0] == name.partition(":")[0]]
        assert all(row["net_gain_db"] >= (other["net_gain_db"] or -9) - 0.05 for other in others)
    assert fixed["mu-law:1"]["information"] == 0.75
    assert fixed["tr:9"]["information"] == pytest.approx(0.75 * 16 / 14)


def test_the_tuner_fills_them_and_leaves_the_data_alone():
    afdm, frame, pa = ta.AFDM(16), ta.Frame.of(16, reserved=[3, 10]), ta.predistort(ta.RappPA())
    few = {"designer": lambda task: ta.NMLSSPG(task, 4), "sidelobe_gain_db": None}
    found = ta.tune_for_limits(afdm, pa, frame=frame, **few)
    assert (found.max_offset, found.reserved.tolist()) == (0, frame.reserved.tolist())
    scores = measure_power(afdm, {"it": ta.NMLSSPG(found, 4)}, pa, frame=frame, blocks=4096)
    assert scores["it"].gain_db > 0.3


def test_the_tuner_reaches_a_limit_that_rare_blocks_decide():
    afdm, pa = ta.AFDM(roll_off=0.11), ta.predistort(ta.RappPA())
    frame, qam = ta.Frame.of(64, reserved=[7, 34]), ta.Constellation("256qam")
    case = {"frame": frame, "constellation": qam, "occupancy": 0.9}
    found = ta.tune_for_limits(afdm, pa, **case)
    [score] = measure_power(
        afdm, {"it": ta.load_predictor(found)}, pa, blocks=4096, **case
    ).values()
    assert score.backoff_db == pytest.approx(found.pa.pa.ibo_db, abs=0.25)
    assert score.gain_db > 0.5


def test_the_tuner_mends_a_near_miss_where_it_lies():
    """With this seed, an unbounded correction ends at 10 dB. Other seeds need about 4.25."""
    afdm, pa = ta.AFDM(roll_off=0.11), ta.predistort(ta.RappPA())
    frame = ta.Frame.of(64, reserved=[3, 7, 16, 29, 34, 45, 52, 62])
    case = {"constellation": ta.Constellation("256qam"), "offsets": True, "occupancy": 0.9}
    assert ta.tune_for_limits(afdm, pa, frame=frame, **case).pa.pa.ibo_db < 4.5


def test_design_fills_them_in_a_file(cli):
    np.save("x.npy", (data := qpsk(20, 28)).numpy())
    for method in ("predictor", "tr:4"):
        cli(f"design x.npy -o o.npz --n 32 --reserved 3 7 16 29 --method {method}")
        with np.load("o.npz") as written:
            symbols = AFDM.demodulate(torch.from_numpy(written["signal"]))
        torch.testing.assert_close(FRAME.extract(symbols), data, atol=1e-5, rtol=0)
        assert symbols[:, FRAME.reserved].abs().square().mean() > 0.3


def test_rivals_and_their_designers_estimate_beside_empty_and_reserved_subcarriers(cli):
    names = (
        "conventional ofdm single-carrier otfs:2 solver:2@ofdm@rotations tr@single-carrier ace@ofdm"
    )
    frame = "--n 64 --c1 0.015625 --estimate --empty 30:33 --reserved 3 40"
    ran = cli(f"ber {frame} --snr-db 30 --max-blocks 40 --json --designers {names}")
    points = json.loads(ran.out)["points"]
    assert [point["designer"] for point in points] == names.split()
    assert {point["trials"] for point in points} == {40 * 2 * 47}
    assert all(point["rate"] < 0.02 and point["nmse_db"] < -20 for point in points)
    assert "warning" not in ran.err
    ran = cli(f"compare {frame} --ber 10 --blocks 20 --json --designers ofdm single-carrier")
    assert all(row["ber"] > 0 for row in json.loads(ran.out)["designers"])


def test_the_command_names_a_c1_that_leaves_more_room(cli):
    line = "ber --n 256 --estimate --designers conventional --snr-db 10 --max-blocks 2"
    profile = f"{line} --channel tdl-a --delay-spread-ns 100"
    assert (
        "leaves 34% of the subcarriers for data. It would leave 74% with --c1 0.00390625"
        in cli(profile).err
    )
    better = cli(f"{profile} --c1 0.00390625")
    assert "which is 74%" in better.out
    assert "--c1" not in better.err + cli(line).err
