import json

import numpy as np
import pytest
import torch

import torch_afdm as ta
from tests import reference
from tests.blocks import peak_at_one_percent, problem, qpsk
from torch_afdm.evaluation import compare, measure_cfar

AFDM = ta.AFDM()


@pytest.mark.parametrize(
    ("designer", "papr_db", "bits"),
    [
        (ta.GPS(AFDM, 4), 7.3, 4),
        (ta.GPS(AFDM, 8), 6.5, 8),
        (ta.PerSlot(AFDM, 8), 6.4, 3),
        (ta.PerSlot(AFDM, 16), 5.9, 4),
    ],
)
def test_reference_peaks_and_side_information(designer, papr_db, bits):
    x = qpsk(8000, 64)
    theta = designer(x)
    assert peak_at_one_percent(AFDM(x, theta)) == pytest.approx(papr_db, abs=0.2)
    assert designer.side_information_bits == bits
    assert not theta[:, 0].any()


def test_gps_replaces_c2_group_by_group():
    x = qpsk(20, 64, dtype=torch.complex128)
    s = AFDM(x, ta.GPS(AFDM, 4)(x))
    factors = s.numpy() @ reference.modulation_matrix(64, c2=0).conj() / x.numpy()
    for group in np.split(factors[:, 1:], [15, 31, 47], axis=1):
        np.testing.assert_allclose(group, 1j * np.sign(group[:, :1].imag) + 0 * group, atol=1e-9)


def test_per_slot_uses_one_c2_per_block():
    x = qpsk(20, 64, dtype=torch.complex128)
    candidates = torch.stack([ta.AFDM(c2=AFDM.c2 + u * (5**0.5 - 1) / 2)(x) for u in range(4)])
    best = candidates[ta.papr_db(candidates).argmin(0), torch.arange(20)]
    torch.testing.assert_close(AFDM(x, ta.PerSlot(AFDM, 4)(x)), best)


@pytest.mark.parametrize(
    "settings", [{"papr_weight": 0.0}, {"pa": ta.RappPA(), "distortion_weight": 0.3}]
)
def test_per_slot_keeps_the_candidate_with_the_lowest_objective(settings):
    task, x = problem(20, **settings), qpsk(30, 20, dtype=torch.complex128)
    turns = torch.arange(6.0).double()[:, None, None] * torch.arange(20) ** 2 * (5**0.5 - 1) / 2
    lowest = task(x, 2 * np.pi * turns).amin(0)
    chosen = task(x, ta.PerSlot(task.afdm, 6, problem=task)(x))
    torch.testing.assert_close(chosen, lowest, atol=1e-4, rtol=0)


def test_the_harnesses_set_baselines_the_same_problem(cli):
    line = "compare --papr-weight 0 --designers per-slot gps --blocks 2000 --json"
    slot, gps = (row["sidelobes_db"] for row in json.loads(cli(line).out)["designers"])
    assert (slot, gps < -19) == (pytest.approx(-19.9, abs=0.1), True)
    task, plain = problem(papr_weight=0.0), ta.PerSlot(AFDM, 16)
    assert compare(task, {"it": plain}, blocks=2000)["it"].sidelobes_db == slot
    with pytest.warns(UserWarning, match="it chooses by PAPR alone"):
        measure_cfar(AFDM, {"it": plain, "solver": ta.NMLSSPG(task)}, [0], max_blocks=2)


@pytest.mark.parametrize("method", ["gps", "per-slot"])
@pytest.mark.parametrize("weight", [0.5, 1])
def test_baselines_leave_pilots_alone(cli, method, weight):
    np.save("x.npy", qpsk(30, 64))
    cli(f"design x.npy -o y.npz --method {method} --pilots 3:8:63 --papr-weight {weight}")
    moved = np.load("y.npz")["theta"].any(0)
    assert np.flatnonzero(~moved).tolist() == [0, *range(3, 64, 8)]


def test_a_loaded_designer_keeps_its_side_information(tmp_path):
    task, x, designer = problem(), qpsk(20, 64), ta.PerSlot(AFDM)
    ta.save_predictor(designer, tmp_path / "p", ta.Coverage.of(task))
    loaded = ta.load_predictor(task, tmp_path / "p", model=ta.PerSlot(AFDM))
    assert loaded.side_information_bits == 3
    assert torch.equal(loaded(x), designer(x))
    received = ta.Link(ta.PerturbedAFDM(loaded)).transmit(x, 200.0).symbols
    torch.testing.assert_close(received, x)
