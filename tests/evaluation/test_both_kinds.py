"""Offsets in the link and in each harness, beside rotations."""

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

import torch_afdm as ta
from tests import reference
from tests.blocks import problem, qpsk, seeded
from tests.design.test_offsets import Free
from tests.link.test_honesty import FADING, error_rates, llrs
from torch_afdm.evaluation import compare, load_results, measure_ber, measure_cfar, measure_power
from torch_afdm.numerics.seeds import stream

AFDM = ta.AFDM(45, 2 / 45)
FRAME = ta.Frame.of(45, pilots=[0, 9], empty=range(20, 24))
FRAMED = ta.Problem(AFDM, FRAME.bounds(0.3), max_offset=0.25)


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("max_offset", [None, 0.25])
def test_compare_scores_each_kind_by_the_same_objective(max_offset, tmp_path):
    tasks = {"rotations": FRAMED.replace(max_offset=None), "offsets": FRAMED}
    designers = {name: ta.NMLSSPG(task, 5) for name, task in tasks.items()}
    x, run = FRAME.fill(qpsk(50, FRAME.count)), {"frame": FRAME, "reference": "offsets"}
    task = FRAMED.replace(max_offset=max_offset)
    scores = compare(task, designers, symbols=x, output=tmp_path / "c", **run)
    for name, designer in designers.items():
        expected = tasks[name](x, designer(x)).mean()
        assert scores[name].objective == pytest.approx(float(expected), rel=1e-5)
    assert scores["rotations"].agreement is None
    assert scores["offsets"].agreement == pytest.approx(1)
    assert load_results(tmp_path / "c")["offsets"].objective == scores["offsets"].objective


def test_a_users_offsets_are_no_transmitter_and_are_held_to_the_budget():
    x, task = qpsk(30, 16), problem(16, max_offset=0.05)
    with pytest.warns(UserWarning, match="leaves the problem's bounds"):
        [score] = compare(task, {"mine": Free()}, symbols=x).values()
    assert score.objective == pytest.approx(float(task(x, Free()(x)).mean()), rel=1e-5)
    designers = {"bare": Free(), "layer": ta.PerturbedAFDM(Free(), task.afdm)}
    bare, layer = measure_ber(task.afdm, designers, [8], max_blocks=200).points
    assert bare.rate == layer.rate < 0.2


def test_power_counts_offsets_as_error_as_numpy_does(monkeypatch):
    monkeypatch.setattr("torch_afdm.evaluation.measures.delivery.first_crossing", lambda *_: 5.0)
    solver = ta.NMLSSPG(FRAMED.replace(max_offset=0.12, oversampling=4), 5)
    run = {"aclr_db": 35.0, "frame": FRAME, "blocks": 256}
    [score] = measure_power(AFDM, {"it": solver}, ta.RappPA(), **run).values()
    bits = torch.randint(2, (256, 2 * FRAME.count), generator=stream("power", 0))
    x, matrix = FRAME.fill(ta.Constellation().map(bits)), reference.modulation_matrix(45, AFDM.c1)
    s, softer = (x + solver(x)).numpy() @ matrix.T, 10 ** (-score.backoff_db / 20)
    true = reference.emission(
        s, x.numpy(), matrix, FRAME.data.numpy(), lambda u: reference.rapp(u * softer, 0.0), 4
    )
    found = [score.power_db, score.aclr_db, score.evm]
    assert found == pytest.approx([true["power_db"], true["aclr_db"], true["evm"]], abs=2e-3)


def test_a_link_keeps_pilots_that_a_designer_would_move():
    with pytest.warns(UserWarning, match="counts on moving the pilots"):
        link = ta.Link(ta.PerturbedAFDM(ta.NMLSSPG(FRAMED.replace(theta_safe=0.3), 3)), frame=FRAME)
    bits = torch.randint(2, (3, 2 * FRAME.count), generator=seeded())
    moved = AFDM.demodulate(link.send(bits)) - FRAME.fill(ta.Constellation().map(bits))
    assert (moved.abs() > 1e-4).all(0).tolist() == FRAME.data.tolist()
    assert moved[:, ~FRAME.data].abs().max() < 1e-5


def test_offsets_that_cross_a_decision_boundary_get_a_warning():
    layer = ta.PerturbedAFDM(ta.NMLSSPG(problem(16, max_offset=0.22)))
    with pytest.warns(UserWarning, match="max_offset is 0.22, but the points of 64qam lie 0.154"):
        ta.Link(layer, ta.Constellation("64qam"))


@pytest.mark.parametrize(
    "receiver", [ta.InformedReceiver, ta.MMSEReceiver, ta.EPReceiver, ta.ReplayReceiver]
)
@pytest.mark.parametrize(
    ("name", "budget", "snr_db", "pa"), [("qpsk", 0.3, 8, ta.RappPA()), ("16qam", 0.15, 18, None)]
)
def test_every_receivers_llrs_are_honest(receiver, name, budget, snr_db, pa):
    layer = ta.PerturbedAFDM(ta.load_predictor(FRAMED.replace(max_offset=budget), steps=4))
    stages = {"pa": pa, "channel": FADING, "receiver": receiver(), "frame": FRAME}
    llr, bits = llrs(ta.Link(layer, ta.Constellation(name), **stages), 250, snr_db)
    assert entropy(llr, bits) < 1.02 * min(
        entropy(k * llr, bits) for k in (0.5, 0.7, 0.85, 1.2, 1.5)
    )
    predicted, true = error_rates(llr, bits)
    assert predicted == pytest.approx(true, rel=0.15)


def test_replay_undoes_offsets_that_make_mmse_err_without_noise():
    layer = ta.PerturbedAFDM(ta.load_predictor(problem(max_offset=0.2), steps=4))
    mmse, replay = (
        error_rates(*llrs(ta.Link(layer, ta.Constellation("16qam"), receiver=end), 60, 35.0))[1]
        for end in (ta.MMSEReceiver(), ta.ReplayReceiver())
    )
    assert replay < mmse / 10
    assert mmse > 3e-3


def test_lower_sidelobes_from_offsets_find_more_targets():
    designer = ta.load_predictor(problem(max_offset=0.3, papr_weight=0.0))
    sweep = measure_cfar(ta.AFDM(), {"plain": None, "ours": designer}, [0], max_blocks=300)
    [plain], [ours] = (sweep.curve(name, "pd") for name in ("plain", "ours"))
    assert ours.rate > plain.rate + 0.2
