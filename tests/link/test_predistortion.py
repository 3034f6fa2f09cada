"""Amplifiers behind a predistorter: ours, and a user's."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.autograd import gradcheck

import torch_afdm as ta
from tests import reference, transmitter
from tests.blocks import angles, gaussian, qpsk, seeded
from torch_afdm.evaluation import compare, measure_ber, measure_cfar, measure_power

COEFFICIENTS = np.array([[1, 0.15j, -0.05], [0.1j, 0, 0.02], [-0.25 - 0.1j, 0.03, 0]])
BLOCKS = ta.AFDM()(qpsk(400, 64, seed=5, dtype=torch.complex128))


@pytest.fixture(scope="module")
def fitted():
    return ta.predistort(ta.MemoryPolynomialPA(torch.from_numpy(COEFFICIENTS), 1.0))


def power_db(amplifier):
    """Return conventional AFDM's at an ACLR of 45 dB, for a function of NumPy's samples."""
    power, evm = transmitter.power_at_aclr(BLOCKS.numpy(), BLOCKS.numpy(), amplifier)
    assert evm < 0.175
    return power


def behind(both, amplifier):
    return lambda u: amplifier(both.predistort(torch.from_numpy(u)).numpy())


def test_rapps_predistorter_gains_power_through_the_amplifier_itself():
    def rapp(u):
        return reference.rapp(u, 0.0)

    assert power_db(behind(ta.predistort(ta.RappPA()), rapp)) - power_db(rapp) >= 3.8


@given(st.floats(-3, 12), st.floats(1, 5), st.floats(-0.5, 0.5))
def test_any_of_rapps_amplifiers_becomes_a_limiter(ibo_db, smoothness, phase_gain):
    pa = ta.RappPA(ibo_db, smoothness=smoothness, phase_gain=phase_gain)
    both, saturation = ta.predistort(pa), 10 ** (ibo_db / 20)
    s = saturation * torch.tensor([0, 0.1j, -0.5, 0.8 + 0j, 2j, 1e3], dtype=torch.complex128)
    wanted = s / (s.abs() / saturation).clamp(min=1)
    torch.testing.assert_close(pa(both.predistort(s)), wanted, rtol=3e-3, atol=1e-9)
    torch.testing.assert_close(both(s), both.limiter()(s))


@pytest.mark.slow
def test_a_fitted_model_gains_power_and_stays_within_its_capture(fitted):
    def model(u):
        return transmitter.memory_polynomial(u / np.maximum(abs(u), 1), COEFFICIENTS)

    def steady(u):
        drive = fitted.predistort(torch.from_numpy(np.tile(u, 2))).numpy()[:, u.shape[-1] :]
        assert abs(drive).max() <= 1 + 1e-9
        return transmitter.memory_polynomial(drive, COEFFICIENTS)

    assert power_db(steady) - power_db(model) >= 1.2
    assert fitted.at_backoff(0.0)(10 * gaussian(64)).isfinite().all()  # It gives no warning.


@pytest.mark.slow
@pytest.mark.parametrize("backoff_db", [3.0, 9.0])
def test_the_back_off_means_what_it_does_for_the_bare_amplifier(fitted, backoff_db):
    weak = torch.full((40,), 1e-3 + 0j, dtype=torch.complex128)
    for both in (fitted, ta.predistort(ta.RappPA(2.0))):
        softer, bare = both.at_backoff(backoff_db), both.pa.at_backoff(backoff_db)
        s = gaussian(50)
        torch.testing.assert_close(softer(s), bare(softer.predistort(s)))
        assert complex(softer(weak)[-1] / bare(weak)[-1]) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_users_amplifier_gets_a_learned_predistorter_and_no_gradient():
    class Soft(nn.Module):
        def __init__(self):
            super().__init__()
            self.twist = nn.Parameter(torch.tensor(0.2))

        def forward(self, s):
            squared = (s * s.conj()).real
            return s / (1 + squared**2) ** 0.25 * torch.exp(1j * self.twist * squared.tanh())

    pa = Soft()
    both = ta.predistort(pa)
    assert pa.twist.grad is None

    def soft(u):
        return pa(torch.from_numpy(u)).detach().numpy()

    assert power_db(behind(both, soft)) - power_db(soft) > 3.5
    with pytest.raises(ValueError, match="must be differentiable"):
        ta.predistort(lambda s: torch.from_numpy(np.tanh(s.detach().numpy())))


class Network(nn.Module):
    """A user's predistorter: a complex gain for each power."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 2))
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, s):
        squared = (s * s.conj()).real.unsqueeze(-1)
        return s * (1 + torch.view_as_complex(self.layers(squared)))


@pytest.mark.slow
def test_a_users_predistorter_trains_through_the_amplifier_and_serves_a_design():
    network, s = Network(), BLOCKS[:32].cfloat()
    both = ta.predistort(ta.RappPA(), network).at_backoff(9.0)
    assert set(both.parameters()) == set(network.parameters())
    optimiser, before = torch.optim.Adam(both.parameters(), 0.02), ta.aclr_db(both, s, 4).mean()
    fine = ta.oversample(s, 4)
    for _ in range(150):
        optimiser.zero_grad()
        (both(fine) - fine).abs().square().mean().log().backward()
        optimiser.step()
    assert ta.aclr_db(both, s, 4).mean() > before + 6
    assert abs(ta.bussgang_gain(fine, both(fine)).mean() - 1) < 0.02  # It has not just backed off.
    harder, x = both.at_backoff(-3.0), qpsk(8, 64)
    problem = ta.Problem(ta.AFDM(), pa=harder, oversampling=4, leakage_weight=1.0)
    with torch.no_grad():
        assert problem(x, ta.load_predictor(problem)(x)).mean() < 0.9


def test_what_is_no_predistorter_is_named():
    with pytest.raises(TypeError, match="pa must be an amplifier"):
        ta.predistort(3)
    with pytest.raises(TypeError, match="predistorter must be a function"):
        ta.predistort(ta.RappPA(), "dpd")
    with pytest.raises(ValueError, match=r"must give complex \[4\], not torch.float64"):
        ta.predistort(ta.RappPA(), torch.abs)(gaussian(4))


@pytest.mark.slow
@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize(("n", "roll_off", "blocks"), [(48, 0.22, 1), (15, 0.0, 18)])
def test_the_kernel_and_autograd_agree_behind_a_predistorter(fitted, measured, n, roll_off, blocks):
    pa = fitted.at_backoff(6.0) if measured else ta.predistort(ta.RappPA(3.0))
    weights = {"leakage_weight": 0.5, "distortion_weight": 0.3, "equalized": True}
    problem = ta.Problem(ta.AFDM(n, 2 / n, roll_off=roll_off), oversampling=4, pa=pa, **weights)
    x, theta = gaussian(blocks, n), angles(blocks, n)
    objective = problem.engine.objective(x)
    exact = objective.value(theta), torch.func.grad(lambda t: objective.value(t).sum())(theta)
    compiled = problem.engine.kernels(x.cfloat()).differentiate(x.cfloat(), theta)
    for ours, true in zip(compiled, exact, strict=True):
        assert (ours - true).norm() < 2e-3 * true.norm()
    assert gradcheck(lambda t: problem(x, t), theta.requires_grad_(), fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("max_offset", [None, 0.2])
@pytest.mark.parametrize("weights", [(1.0, 0.0), (0.3, 0.0), (0.05, 0.9)])
@torch.no_grad()
def test_a_shipped_predictor_covers_it_even_where_few_blocks_reach_the_limiter(max_offset, weights):
    x = qpsk(128, 64, seed=9)
    for ibo_db in (1.0, 4.0, 9.0):
        problem = ta.Problem(
            ta.AFDM(),
            pa=ta.predistort(ta.RappPA(ibo_db)),
            oversampling=4,
            distortion_weight=weights[0],
            leakage_weight=weights[1],
            max_offset=max_offset,
        )
        predictor, solver = ta.load_predictor(problem), ta.NMLSSPG(problem, backend="numba")
        assert problem(x, predictor(x)).mean() < problem(x, solver(x)).mean() + 0.02


@pytest.mark.slow
def test_every_harness_takes_it_and_knows_it_from_the_bare_amplifier(tmp_path):
    afdm, plain, bare = ta.AFDM(33, 1 / 33, roll_off=0.11), {"plain": None}, ta.RappPA(6.0)
    run = {"oversampling": 4, "max_blocks": 300, "output": tmp_path / "{id}"}
    points, found = ta.Constellation("64qam"), []
    for pa in (bare, copy.deepcopy(ta.predistort(bare))):
        errors = measure_ber(afdm, plain, [60], pa=pa, channel=None, constellation=points, **run)
        echoes = measure_cfar(afdm, plain, [10], pa=pa, **run)
        assert not errors.reused and not echoes.reused
        score = compare(ta.Problem(afdm, oversampling=4, pa=pa), plain, blocks=200)["plain"]
        power = measure_power(afdm, plain, pa, channel=None, blocks=256)["plain"]
        found.append([-errors.points[0].rate, score.aclr_db, power.power_db])
    assert (np.diff(found, axis=0) > [1e-3, 4, 3]).all()


@pytest.mark.slow
@pytest.mark.parametrize("receiver", [ta.MMSEReceiver(), ta.EPReceiver(), ta.ReplayReceiver()])
@torch.no_grad()
def test_a_designed_link_holds_from_the_lowest_snr_to_the_highest(receiver):
    carrier, pa = ta.SingleCarrier(33, roll_off=0.11), ta.predistort(ta.RappPA(2.0))
    problem = ta.Problem(carrier, pa=pa, oversampling=4, leakage_weight=0.9, max_offset=0.15)
    layer = ta.PerturbedAFDM(ta.load_predictor(problem, steps=2))
    channel = ta.JakesChannel(delays=[0, 1.5], powers_db=(0, -6))
    link = ta.Link(layer, pa=pa, channel=channel, oversampling=4, receiver=receiver)
    bits = torch.randint(2, (60, 66), generator=seeded())
    low, high = (((link(bits, v, seeded(1)) > 0) != bits).double().mean() for v in (-10.0, 60.0))
    assert 0.3 < low < 0.5 and high < 3e-3


@pytest.mark.slow
@torch.no_grad()
def test_the_least_back_off_is_found_where_a_larger_one_misses_the_evm():
    class Boosted(nn.Module):
        """Raises the peaks, and counts on the limiter to bring them back."""

        modulator = ta.AFDM()

        def forward(self, x):
            s = self.modulator(x)
            return s * (1 + 0.5 * (s.abs() > 1.6))

    pa, boosted, x = ta.predistort(ta.RappPA()), Boosted(), qpsk(512, 64)
    s, wanted = boosted(x).numpy(), ta.AFDM()(x).numpy()

    def at(backoff_db):
        softer = pa.at_backoff(backoff_db)
        return transmitter.emission(s, wanted, lambda u: softer(torch.from_numpy(u)).numpy())

    _, evm, aclr_db = at(4.5)
    evm = evm + 0.002
    assert at(3.0)[2] < aclr_db and min(at(6.0)[1], at(9.0)[1]) > evm
    limits = {"aclr_db": aclr_db, "evm": evm, "blocks": 2048, "channel": None}
    score = measure_power(ta.AFDM(), {"it": boosted}, pa, **limits)["it"]
    assert score.backoff_db == pytest.approx(4.5, abs=0.15)


@pytest.mark.slow
def test_the_tuner_gives_no_power_away_where_a_back_off_hardly_lowers_the_evm():
    afdm, pa = ta.AFDM(roll_off=0.11), ta.predistort(ta.RappPA())
    settings = {"constellation": ta.Constellation("16qam"), "offsets": True, "occupancy": 0.9}
    # Clipping at its best level needs 4.7 dB.
    assert ta.tune_for_limits(afdm, pa, **settings).pa.pa.ibo_db < 4.65
