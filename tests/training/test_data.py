import math
from pathlib import Path

import pytest
import torch

import torch_afdm as ta
from tests.blocks import gaussian, problem, qpsk
from torch_afdm.design.terms import SmoothPAPR
from torch_afdm.training.data import Batch, DesignData
from torch_afdm.training.losses import Stage, peak_tail_loss, stage_at


def test_batches_depend_on_purpose_step_process_and_seed_alone():
    data = DesignData()
    keys = [("training", 0, 0), ("training", 1, 0), ("training", 0, 1), ("validation", 0, 0)]
    batches = [data.batch(*key).symbols for key in keys] + [
        DesignData(seed=1).batch(*keys[0]).symbols
    ]
    blocks = torch.view_as_real(torch.cat(batches))
    assert len(blocks.unique(dim=0)) == len(blocks)
    assert torch.equal(DesignData().batch(*keys[1]).symbols, batches[1])


def test_drawn_problems_fill_the_range_and_stay_in_it():
    coverage = ta.Coverage(
        [12, 40],
        ["pi/32", "pi/4"],
        [0.2, 1],
        [5, 50],
        [0, 1],
        [0, 6],
        ["periodic", "aperiodic"],
        [1, 4],
        True,
    )
    drawn = [
        DesignData(coverage, batch_symbols=256).batch("training", k).problem for k in range(40)
    ]
    assert [gap for task in drawn for gap in coverage.gaps(ta.Coverage.of(task))] == []
    assert {task.n for task in drawn} == {12, 16, 32, 40}
    assert {0, 1} < {task.distortion_weight for task in drawn}


def test_irregular_batches_have_pilots_empty_subcarriers_and_zones():
    data = DesignData(ta.Coverage(lag_weights=True), batch_symbols=128, irregular_share=1.0)
    batches = [data.batch("training", step) for step in range(30)]
    lags = [b.problem.lag_weights for b in batches if b.problem.lag_weights is not None]
    assert any((b.problem.engine.region.bounds()[..., 1:] == 0).any() for b in batches)
    assert any((b.symbols == 0).any() for b in batches)
    assert any(weights[0] == 0 == weights[-1] < weights.max() for weights in lags)


def test_own_symbols_are_split():
    data, x = DesignData(), gaussian(20, 8, dtype=torch.complex64)
    data.use_symbols(x)
    training, validation = (
        set(data.batch(p, 0).symbols[:, 0].tolist()) for p in ("training", "validation")
    )
    assert (training, validation) == (set(x[:18, 0].tolist()), set(x[18:, 0].tolist()))


def test_stages_follow_their_shares():
    stages = [Stage(1, imitation=1), Stage(3, objective=1)]
    assert [stages.index(stage_at(stages, progress)) for progress in (0, 0.24, 0.25, 1)] == [
        0,
        0,
        1,
        1,
    ]


def test_cached_targets_are_read_back_or_refused(tmp_path, monkeypatch):
    task, x, path = problem(16, pa=ta.RappPA(), distortion_weight=0.5), qpsk(8, 16), tmp_path / "t"
    made = ta.solver_targets(task, x, cache=path)
    assert torch.equal(made.theta, ta.NMLSSPG(task)(x))
    monkeypatch.delattr(ta.NMLSSPG, "solve")
    assert torch.equal(ta.solver_targets(task, x, cache=path).theta, made.theta)
    changes = {
        "theta_safe": 0.3,
        "papr_weight": 0.4,
        "mu": 9.0,
        "acf": "aperiodic",
        "pa": ta.RappPA(0.1),
        "lag_weights": torch.arange(15.0),
    }
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"another problem: it differs in {name}\\."):
            ta.solver_targets(task.replace(**{name: value}), x, cache=path)
    with pytest.raises(ValueError, match="differs in iterations, symbols"):
        ta.solver_targets(task, -x, 5, path)


def test_cached_offsets_are_read_back_or_refused(tmp_path, monkeypatch):
    task, x, path = problem(16, max_offset=0.2), qpsk(8, 16), tmp_path / "t"
    made = ta.solver_targets(task, x, cache=path).theta
    assert torch.equal(made, ta.NMLSSPG(task)(x))
    monkeypatch.delattr(ta.NMLSSPG, "solve")
    assert torch.equal(ta.solver_targets(task, x, cache=path).theta, made)
    for budget, change in ((0.21, "max_offset"), (None, "the kind of perturbation")):
        with pytest.raises(ValueError, match=f"another problem: it differs in {change}"):
            ta.solver_targets(task.replace(max_offset=budget), x, cache=path)


def test_cached_targets_know_a_problems_own_terms(tmp_path):
    class Softer(ta.Problem):
        def _terms(self):
            return [(torch.tensor(1.0), SmoothPAPR(3, 2))]

    x = ta.Constellation("qpsk").double().points[torch.arange(32).reshape(2, 16) ** 2 % 7 % 4]
    own, stored = Softer(ta.AFDM(16)), Path(__file__).parents[1] / "stored"
    with pytest.raises(ValueError, match="differs in objective"):
        ta.solver_targets(own, x, 3, stored / "targets-2.safetensors")
    with pytest.warns(UserWarning, match="cannot be checked"):
        theta = ta.solver_targets(own, x, 3, stored / "targets-1.safetensors").theta
    assert torch.equal(theta, ta.NMLSSPG(own, 3)(x))


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_target_set_still_opens(version):
    x = ta.Constellation("qpsk").double().points[torch.arange(32).reshape(2, 16) ** 2 % 7 % 4]
    path = Path(__file__).parents[1] / "stored" / f"targets-{version}.safetensors"
    assert path.exists()
    torch.testing.assert_close(
        ta.solver_targets(problem(16), x, 3, path).theta, ta.NMLSSPG(problem(16), 3)(x)
    )


def test_reserved_places_are_drawn_for_each_batch_unless_they_are_given():
    coverage = ta.Coverage(n=32, reserved=[0.1, 0.3], max_offset=[0, 0.2])
    drawn = [DesignData(coverage, pilots=[5]).batch("training", step) for step in range(8)]
    given = DesignData(ta.Coverage(n=32), reserved=[3, 9], embedded_pilot=(0, 0.0))
    assert len({tuple(batch.problem.reserved.tolist()) for batch in drawn}) == 8
    for batch in drawn:
        assert 3 <= batch.problem.reserved.sum() <= 9
        assert not batch.symbols[:, batch.problem.reserved].any()
        assert batch.symbols[:, 5].all()
        assert 0 < (batch.problem.max_offset == 0).sum() < len(batch.symbols)
    assert given.batch("training", 0).problem.reserved.nonzero().flatten().tolist() == [3, 9]
    assert given.coverage.reserved == [2 / 32, 2 / 32]


def test_the_loss_on_the_tail_favours_the_blocks_with_high_peaks():
    task = ta.Problem(ta.AFDM(4, 0, 0), math.pi, papr_weight=0.5)
    peaky, flat = torch.tensor([[1, 1, 1, 1], [1, 1, -1, 1]], dtype=torch.complex64)  # PAPR 4 and 1
    batch = Batch(task, ta.Constellation(), torch.stack([peaky, flat]), None, torch.Generator())
    swap = torch.tensor([0, 0, math.pi, 0]).expand(2, 4)
    expected = 0.5 * (4**5 / 4 + 1 * 4) / (4**5 + 1)
    assert peak_tail_loss(batch, swap) == pytest.approx(expected, rel=1e-4)
