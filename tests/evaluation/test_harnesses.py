import csv
import itertools
import json
import math
import socket
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
import torch

import torch_afdm as ta
from tests.blocks import problem
from torch_afdm.evaluation import Scene, compare, measure_ber, measure_cfar
from torch_afdm.evaluation.measures.rates import Tally

pytestmark = pytest.mark.slow

AFDM, PLAIN, Q = ta.AFDM(), {"plain": None}, scipy.stats.norm.sf


def near(point, expected, slack=0.0):
    """Tell whether a value lies in the interval, widened to about four standard errors."""
    return 2 * point.low - point.rate - slack <= expected <= 2 * point.high - point.rate + slack


def launcher():
    with socket.create_server(("127.0.0.1", 0)) as free:
        place = f"--master-addr 127.0.0.1 --master-port {free.getsockname()[1]}"
    return f"-m torch.distributed.run --nproc-per-node 2 {place}".split()


def sixteen_qam(snr):
    d = math.sqrt(snr / 5)
    return (3 * Q(d) + 2 * Q(3 * d) - Q(5 * d)) / 4


@pytest.mark.parametrize(
    ("name", "channel", "theory"),
    [
        ("bpsk", None, lambda snr: Q(math.sqrt(2 * snr))),
        ("qpsk", None, lambda snr: Q(math.sqrt(snr))),
        ("16qam", None, sixteen_qam),
        (
            "bpsk",
            ta.JakesChannel(speed_kmh=0, delays=[0]),
            lambda snr: (1 - math.sqrt(snr / (1 + snr))) / 2,
        ),
    ],
)
def test_ber_lies_on_the_closed_forms(name, channel, theory):
    settings = {"constellation": ta.Constellation(name), "target_errors": 10**6, "max_blocks": 8000}
    for point in measure_ber(ta.AFDM(16), PLAIN, [-3, 2, 6], channel=channel, **settings).points:
        assert near(point, theory(10 ** (point.snr_db / 10)))
        assert point.high < 1.3 * point.low


@pytest.mark.parametrize(
    ("name", "ibo_db", "snr_db", "expected"),
    [
        ("bpsk", 0, 15, (5.7e-3, 4.3e-3)),
        ("bpsk", 10, 15, (9.8e-4, 1.1e-3)),
        ("qpsk", 0, 25, (1.7e-3, 6.3e-3)),
    ],
)
def test_ber_reference_figures(name, ibo_db, snr_db, expected):
    # The QPSK figure is that of a converged design, which 20 iterations do not give.
    solver = ta.NMLSSPG(problem(papr_weight=1.0), 200 if name == "qpsk" else 20, keep_best=False)
    settings = {
        "constellation": ta.Constellation(name),
        "pa": ta.RappPA(ibo_db),
        "max_blocks": 8192,
    }
    sweep = measure_ber(AFDM, PLAIN | {"solver": solver}, [snr_db], target_errors=10**6, **settings)
    assert all(near(point, rate) for point, rate in zip(sweep.points, expected, strict=True))
    plain, designed = (point.rate for point in sweep.points)
    assert (designed < plain) == (expected[1] < expected[0])


def test_detection_reference_figures():
    designers = PLAIN | {
        str(k): ta.NMLSSPG(problem(theta_safe=math.pi / k, papr_weight=0.0), keep_best=False)
        for k in (16, 12, 8)
    }
    sweep = measure_cfar(AFDM, designers, [0, 10], max_blocks=4096)
    rates = [[point.rate for point in sweep.curve(name)] for name in designers]
    np.testing.assert_allclose(
        np.transpose(rates), [[0.5, 0.82, 0.88, 0.96], [0.86, 1, 1, 1]], atol=0.02
    )


def test_false_alarms_are_nominal_only_if_the_filter_keeps_the_noise_white():
    def rate(afdm):
        sweep = measure_cfar(
            afdm, PLAIN, [30], scene=Scene(pfa=1e-3), target_errors=10**6, max_blocks=8192
        )
        return next(point for point in sweep.points if point.snr_db is None)

    assert near(rate(ta.AFDM(c1=0.0)), 1e-3)  # OFDM with QPSK has a flat spectrum.
    assert rate(AFDM).high < 1e-3


def test_designers_see_the_same_draws_and_points_stop_in_time():
    still = ta.NMLSSPG(problem(theta_safe=0.0))
    sweep = measure_ber(AFDM, PLAIN | {"still": still}, [5, 60], max_blocks=1500)
    assert [p.events for p in sweep.curve("plain")] == [p.events for p in sweep.curve("still")]
    noisy, clean = sweep.curve("plain")
    assert (noisy.blocks, clean.blocks, clean.events, clean.low) == (1024, 1500, 0, 0)
    assert clean.high == pytest.approx(3.69 / 1500, rel=0.01)
    assert still.training


@pytest.mark.parametrize("blocks", [100, 1000, 10_000])
def test_intervals_cover_the_truth_under_bursts(blocks):
    generator, snr = np.random.default_rng(0), 100
    truth = (1 - math.sqrt(snr / (1 + snr))) / 2
    counts = generator.binomial(64, Q(np.sqrt(2 * snr * generator.exponential(size=(400, blocks)))))
    ends = np.array(
        [Tally(*row).interval(64) for row in Tally.summarise(torch.tensor(counts)).tolist()]
    )
    assert ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).mean() >= 0.94


def test_intervals_of_independent_trials_are_clopper_and_pearsons():
    exact = scipy.stats.binomtest(30, 1000).proportion_ci()
    assert Tally(1000, 30, 30, 30, 1).interval(1) == pytest.approx(tuple(exact), rel=1e-6)


def test_files_resume_and_refuse_other_settings(tmp_path):
    designers, output = {"=1+1": None, "naïve $x": ta.load_predictor(problem())}, tmp_path / "run.1"
    first = measure_ber(AFDM, designers, [0], max_blocks=10, output=output)
    stored = json.loads(first.path.read_text())
    stored["points"][0]["high"] = 0.987
    first.path.write_text(json.dumps(stored))
    assert (
        measure_ber(AFDM, designers, [0, 5], max_blocks=10, output=output).points[0].high == 0.987
    )
    with (tmp_path / "run.1.csv").open(encoding="utf-8-sig") as file:
        assert [row["designer"] for row in csv.DictReader(file)] == ["'=1+1", "naïve $x"] * 2
    assert (tmp_path / "run.1.png").stat().st_size > 1000
    designers["naïve $x"].output.data[0, 0, 0] += 1e-3
    with pytest.raises(ValueError, match=r"other settings \(designers, seed\)"):
        measure_ber(AFDM, designers, [0], max_blocks=10, seed=1, output=output)


def test_a_killed_run_keeps_its_finished_points(cli, spawn):
    line = "ber --designers conventional --snr-db 0 40 --max-blocks 30000 --json -o"
    victim = spawn("-m", "torch_afdm", *line.split(), "broken")
    while victim.poll() is None and not Path("broken.json").exists():
        time.sleep(0.01)
    victim.kill()
    victim.communicate()
    assert [point["snr_db"] for point in json.loads(Path("broken.json").read_text())["points"]] == [
        0
    ]
    assert cli(f"{line} broken").out == cli(f"{line} whole").out


@pytest.mark.parametrize("command", ["ber", "cfar", "ber --code-rate 0.5 --code-blocks 2"])
def test_two_processes_give_the_result_of_one(command, cli, python):
    command += " --empty 8:63" * ("code" in command)  # Short codewords decode quickly.
    line = f"{command} --designers conventional solver --snr-db 0 15 --max-blocks 2500 --json -o"
    shared = python(*launcher(), *f"-m torch_afdm {line} shared".split())
    assert json.loads(shared.out) == json.loads(cli(f"{line} alone").out)


def test_without_a_terminal_a_long_sweep_logs_a_line_now_and_then(monkeypatch, caplog):
    clock = SimpleNamespace(monotonic=itertools.count(0, 20).__next__)
    monkeypatch.setattr("torch_afdm.evaluation.running.progress.time", clock)
    measure_ber(AFDM, PLAIN, [40, 50], channel=None, max_blocks=3000, progress=False)
    measure_ber(AFDM, PLAIN, [40, 50], channel=None, max_blocks=3000)
    assert caplog.messages == [
        "ber, point 1 of 2, 40 dB: 2,048 of at most 3,000 blocks, after 0:00:40",
        "ber, point 2 of 2, 50 dB: 1,024 of at most 3,000 blocks, after 0:01:20",
        "ber, point 2 of 2, 50 dB: 3,000 of at most 3,000 blocks, after 0:02:00",
    ]


def test_compare_meets_conventional_afdms_known_values():
    task = problem(pa=ta.RappPA(), oversampling=4)
    scores = compare(
        task, PLAIN | {"solver": ta.NMLSSPG(task), "short": ta.NMLSSPG(task, 2)}, reference="solver"
    )
    plain = scores["plain"]
    assert (plain.objective, plain.agreement) == (1, None)
    assert plain.sidelobes_db == pytest.approx(-10 * math.log10(64), abs=0.05)
    assert plain.papr_db == pytest.approx(10 * math.log10(-math.log(1 - 0.99 ** (1 / 64))), abs=0.2)
    assert 0.3 < scores["short"].agreement < scores["solver"].agreement == pytest.approx(1)
    assert scores["solver"].aclr_db > plain.aclr_db > 10


def test_compare_warns_of_unfair_or_unsafe_designs():
    with pytest.warns(UserWarning, match="wide leaves the problem's bounds"):
        compare(problem(), {"wide": ta.NMLSSPG(problem(theta_safe=0.7))}, blocks=4)
    with pytest.warns(UserWarning, match="safe angle of 64qam is 7.7"):
        compare(
            problem(),
            {"it": ta.NMLSSPG(problem(), 1)},
            constellation=ta.Constellation("64qam"),
            blocks=4,
        )


def test_a_point_waits_for_enough_blocks_with_errors():
    """In flat fading, the first 16 blocks of 4,096 have thousands of errors, and say little."""
    flat, bpsk = ta.JakesChannel(speed_kmh=0, delays=[0]), ta.Constellation("bpsk")
    [point] = measure_ber(ta.AFDM(4096), PLAIN, [8], channel=flat, constellation=bpsk).points
    assert point.blocks >= 100
    assert point.rate == pytest.approx((1 - math.sqrt(1 / (1 + 10**-0.8))) / 2, rel=0.2)
