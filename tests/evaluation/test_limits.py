"""The EVM behind an equalizer, and what a frame means for power and for the rivals."""

import json

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import torch_afdm as ta
from tests import reference
from tests.blocks import angles, gaussian, qpsk
from torch_afdm.evaluation import compare, measure_ber, measure_cfar, measure_power
from torch_afdm.predictors import tuning
from torch_afdm.sending.adapter import Adapter
from torch_afdm.sending.chain import Chain
from torch_afdm.sending.limits import Limits, least_backoff

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:the amplifier is driven"),
]
AFDM = ta.AFDM(32)
# Its response ripples by 20% within the band.
RIPPLING = ta.MemoryPolynomialPA(torch.tensor([[1, 0, 0.25j], [0, 0, 0], [-0.25, 0, 0]]), 1.0)
QUICK = {"channel": None, "information": 0.5}


def by_numpy(s, x, pa):
    def periodic(u):
        return pa(torch.from_numpy(np.tile(u, 2)))[:, u.shape[-1] :].numpy()

    matrix = reference.modulation_matrix(32)
    return reference.emission(s.numpy(), x.numpy(), matrix, slice(None), periodic, 4)


@pytest.mark.parametrize("blocks", [1, 3, 20])
def test_a_few_blocks_do_not_hide_their_error_in_the_equalizer(blocks):
    afdm = ta.AFDM(512)
    problem = ta.Problem(afdm, pa=RIPPLING.at_backoff(4.0), oversampling=4)
    few, many = (compare(problem, {"": None}, blocks=k)[""] for k in (blocks, 200))
    assert few.equalized_evm_db == pytest.approx(many.equalized_evm_db, abs=0.5)
    assert few.equalized_evm_db < few.evm_db - 2


class Tilted(torch.nn.Module):
    """Its error is a filter, which an equalizer that is fitted to the data would take out whole."""

    def __init__(self, modulator):
        super().__init__()
        self.modulator = modulator

    def forward(self, x):
        s = self.modulator(x)
        return s + 0.1 * s.roll(1, -1)


@pytest.mark.parametrize("pa", [ta.RappPA().at_backoff(30.0), RIPPLING.at_backoff(40.0)])
@pytest.mark.parametrize("modulator", [AFDM, ta.SingleCarrier(32)])
def test_the_equalizer_forgives_the_amplifiers_tilt_but_not_a_designs(modulator, pa):
    problem, tilted = ta.Problem(AFDM, pa=pa, oversampling=4), {"it": Tilted(modulator)}
    score = compare(problem, tilted, blocks=500)["it"]
    assert 10 ** (score.equalized_evm_db / 20) == pytest.approx(0.1, rel=0.01)
    with pytest.warns(UserWarning, match="meets the limits at no back-off"):
        measure_power(AFDM, tilted, pa, evm=0.09, blocks=128, **QUICK)


@torch.no_grad()
def test_offsets_on_a_single_carrier_have_the_evm_that_they_spend():
    class Moved(Tilted):
        def forward(self, x):  # Without a frame, offsets serve in any basis.
            symbols = AFDM.demodulate(self.modulator(x))
            return AFDM(symbols + predictor(symbols))

    predictor = ta.load_predictor(
        ta.Problem(AFDM, papr_weight=1.0, oversampling=4, max_offset=0.17)
    )
    design, x = Moved(ta.SingleCarrier(32)), qpsk(2000, 32)
    y = design.modulator.demodulate(design(x)).flatten()
    spent = float((y / ta.bussgang_gain(x.flatten(), y) - x.flatten()).norm() / x.norm())
    score = measure_power(AFDM, {"it": design}, ta.RappPA(), evm=0.2, blocks=2048, **QUICK)["it"]
    assert 0.16 < spent == pytest.approx(score.evm, abs=0.003)


def test_ripple_leaves_a_back_off_for_64qam_and_costs_the_link_nothing():
    qam = {"constellation": ta.Constellation("64qam"), "evm": 0.08, "blocks": 512, **QUICK}
    rippling, flat = (
        measure_power(AFDM, {"": None}, pa, **qam)[""] for pa in (RIPPLING, ta.RappPA())
    )
    assert rippling.evm < 0.02
    assert rippling.snr_db == pytest.approx(flat.snr_db, abs=0.05)


@pytest.mark.parametrize(("n", "blocks"), [(15, 18), (48, 1)])
def test_an_equalized_problem_ignores_the_ripple_in_torch_and_compiled(n, blocks):
    plain = ta.Problem(
        ta.AFDM(n, 2 / n), oversampling=4, pa=RIPPLING.at_backoff(14.0), distortion_weight=1.0
    )
    problem, x, theta = plain.replace(equalized=True), qpsk(blocks, n).cdouble(), angles(blocks, n)
    before, after = (p.engine.objective(x).references.mean() for p in (plain, problem))
    assert after < before / 50
    assert problem.replace(mu=5.0).equalized
    assert gradcheck(lambda t: problem(x, t), theta.clone().requires_grad_(), fast_mode=True)
    compiled = problem.engine.kernels(x.cfloat()).differentiate(x.cfloat(), theta)
    for ours, true in zip(
        compiled, problem.engine.objective(x).value_and_gradient(theta), strict=True
    ):
        assert (ours - true).norm() < 2e-3 * true.norm()


def test_an_amplifier_without_memory_gets_no_equalizer():
    problem, x = ta.Problem(AFDM, pa=ta.RappPA(3.0), distortion_weight=1.0), gaussian(3, 32)
    assert torch.equal(problem.replace(equalized=True)(x, angles(32)), problem(x, angles(32)))


@torch.no_grad()
def test_the_tuner_spends_its_evm_on_the_data_and_not_on_ripple(monkeypatch):
    monkeypatch.setattr(tuning, "_SEARCHED", 2**13)
    monkeypatch.setattr(tuning, "_CHECKED", 2**15)
    problem, x = ta.tune_for_limits(AFDM, RIPPLING, 35.0, 0.1), qpsk(2000, 32, seed=9)
    found = by_numpy(AFDM(x, ta.load_predictor(problem)(x)), x, problem.pa)
    assert 0.09 < found["evm"] <= 0.1 < 0.13 < found["unequalized_evm"]
    assert found["aclr_db"] >= 35 > by_numpy(AFDM(x), x, problem.pa)["aclr_db"] + 1.5
    frame = ta.Frame.embedded_pilot(AFDM, 0, 0.2)
    problem, x = ta.tune_for_limits(AFDM, ta.RappPA(), frame=frame), frame.fill(x[:, : frame.count])
    y = AFDM.demodulate(problem.pa(AFDM(x, ta.load_predictor(problem)(x))))
    y, x = (frame.extract(v).flatten() for v in (y, x))
    assert 0.16 < (y / ta.bussgang_gain(x, y) - x).norm() / x.norm() < 0.177


def test_empty_subcarriers_lower_the_power_and_narrow_a_single_carrier():
    rivals, frame = {"afdm": None, "one": ta.SingleCarrier()}, ta.Frame.of(64, empty=range(24, 40))
    scores = measure_power(ta.AFDM(), rivals, ta.RappPA(), frame=frame, blocks=4096, **QUICK)
    assert scores["afdm"].power_db == pytest.approx(-11.81, abs=0.1)
    assert scores["one"].gain_db == pytest.approx(2.75, abs=0.1)
    assert "data on 48 of 64 subcarriers, which is 75%" in scores.table()


@pytest.mark.parametrize(
    ("rival", "frame", "reason"),
    [
        (ta.SingleCarrier(32), ta.Frame.embedded_pilot(AFDM, 1, 0.2), "strong pilot"),
        (
            ta.AFDM(32, 1 / 64, 1 / 64),
            ta.Frame.embedded_pilot(AFDM, 1, 0.2),
            "cannot tell its paths apart",
        ),
        (ta.OTFS(32, 4), ta.Frame.of(32, empty=[3, 4]), "do not fit the 30"),
        (ta.ClipAndFilter(ta.SingleCarrier(32)), ta.Frame.of(32, empty=[3]), "gaps in its samples"),
    ],
)
def test_every_harness_leaves_out_a_rival_without_a_fair_frame(rival, frame, reason):
    both, few = {"rival": rival, "ours": None}, {"frame": frame, "max_blocks": 4}
    for run in (
        lambda: compare(ta.Problem(AFDM), both, blocks=4, frame=frame, reference="rival"),
        lambda: measure_ber(AFDM, both, [5], **few),
        lambda: measure_cfar(AFDM, both, [5], **few),
    ):
        with pytest.warns(UserWarning, match=f"rival is left out.*{reason}"):
            result = run()
        assert {row["designer"] for row in result.rows()} == {"ours"}
    with pytest.raises(ValueError, match="none of the designers"), pytest.warns(UserWarning):
        measure_ber(AFDM, {"rival": rival}, [5], **few)


def test_compare_keeps_a_rival_that_only_its_radar_leaves_out(cli):
    line = "compare --designers single-carrier conventional --blocks 8 --ber 10 --pd 0 --estimate"
    said = cli(f"{line} --json")
    assert "single-carrier is left out" in said.err
    rival, afdm = json.loads(said.out)["designers"]
    assert rival["ber"] < 0.2
    assert rival.get("pd") is None
    assert afdm["pd"] > 0


def test_the_command_reports_the_sidelobes_that_were_asked_for(cli):
    line = "power --designers conventional --blocks 1024 --channel awgn --json"
    said = cli(f"{line} --acf aperiodic --dopplers 0")
    assert json.loads(said.out)["designers"][0]["sidelobes_db"] == pytest.approx(-21.1, abs=0.15)
    assert "warning" not in said.err


@pytest.mark.parametrize(
    ("name", "listed"), [("8psk", False), ("32qam", False), ("4pam", False), ("qam16", True)]
)
def test_a_limit_is_3gpps_only_for_the_constellations_that_it_lists(name, listed, cli):
    line = (
        f"power --n 16 --blocks 128 --designers conventional --channel awgn --constellation {name}"
    )
    assert ("3GPP's EVM limits has no" in cli(line).err) != listed


@pytest.mark.parametrize("command", ["compare", "power", "ber"])
def test_doppler_shifts_count_as_work(command, cli):
    assert "60,001 Doppler shifts each" in cli(f"{command} --dopplers -30:0.001:30", 2).err
    assert "--dopplers must be between -64 and 64" in cli(f"{command} --dopplers 1e9", 2).err
    with pytest.raises(ValueError, match="between -32 and 32"):
        ta.Problem(AFDM, dopplers=[33])


@pytest.mark.parametrize("pa", [ta.RappPA(), ta.predistort(ta.RappPA()), RIPPLING])
@pytest.mark.parametrize(("aclr_db", "evm"), [(45.0, 0.175), (30.0, 0.01)])
@pytest.mark.parametrize("loud", [1.0, 1.2, 3.0])
def test_the_back_off_is_the_least_even_if_the_first_blocks_mislead(pa, aclr_db, evm, loud):
    x = qpsk(1200, 32, dtype=torch.complex128)
    x[600:] *= loud
    sent = Chain(Adapter.of(AFDM), ta.Frame.of(32)).send(x)
    backoff_db, _ = least_backoff(pa, sent, 4, Limits(aclr_db, evm))
    within, beyond = (
        by_numpy(sent.clean, x, pa.at_backoff(backoff_db + step)) for step in (0.002, -0.02)
    )
    assert within["aclr_db"] >= aclr_db and within["evm"] <= evm
    assert beyond["aclr_db"] < aclr_db or beyond["evm"] > evm
