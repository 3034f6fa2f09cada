"""Designs for modulators other than AFDM."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

import torch_afdm as ta
from tests import reference, remote, transmitter
from tests.blocks import angles, gaussian, qpsk


class Dense(nn.Module):
    """A user's modulator: any matrix, behind a cyclic prefix."""

    def __init__(self, matrix):
        super().__init__()
        self.n, self.matrix = len(matrix), matrix

    def forward(self, x):
        return x @ self.matrix.to(x).T

    def demodulate(self, s):
        return s @ self.matrix.to(s).conj()

    def add_prefix(self, s, length):
        return torch.cat([s[..., self.n - length :], s], -1)


def dft(n):
    return np.fft.fft(np.eye(n), norm="ortho")


UNITARY = torch.linalg.qr(gaussian(21, 21)).Q
# Each modulator, with its matrix from the definition.
MODULATORS = {
    "single carrier": (ta.SingleCarrier(33, roll_off=0.11), np.eye(33)),
    "OTFS": (ta.OTFS(32, 4, roll_off=0.3), np.kron(dft(4).conj(), np.eye(8))),
    "AFDM": (ta.AFDM(15, 0.2, roll_off=0.22), reference.modulation_matrix(15, 0.2)),
    "own": (Dense(UNITARY), UNITARY.numpy()),
}


@pytest.mark.parametrize("name", MODULATORS)
def test_the_objective_is_that_of_the_modulators_matrix_and_pulse(name):
    modulator, matrix = MODULATORS[name]
    n, roll_off = modulator.n, getattr(modulator, "roll_off", 0.0)
    x, theta = gaussian(n), angles(n)
    pulse, shifts = transmitter.shaping_matrix(n, roll_off), reference.shift_matrices(n, "periodic")

    def terms(symbols):
        s = matrix @ symbols / np.sqrt(np.mean(abs(symbols) ** 2))
        peak = np.logaddexp.reduce(20 * abs(pulse @ s) ** 2)
        return np.array([peak, (abs(shifts @ s @ s.conj()) ** 2).sum()])

    wanted = [0.3, 0.7] @ (terms((x * (1j * theta).exp()).numpy()) / terms(x.numpy()))
    problem = ta.Problem(modulator, papr_weight=0.3, oversampling=4)
    assert float(problem(x, theta)) == pytest.approx(wanted)
    assert gradcheck(problem, (x.requires_grad_(), theta.requires_grad_()), fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("max_offset", [None, 0.2])
@pytest.mark.parametrize("make", [ta.NMLSSPG, ta.load_predictor])
@pytest.mark.parametrize("name", ["single carrier", "OTFS", "own"])
@torch.no_grad()
def test_the_kernels_and_torch_design_alike(name, make, max_offset):
    modulator, matrix = MODULATORS[name]
    problem = ta.Problem(modulator, oversampling=4, max_offset=max_offset)
    x = qpsk(40, modulator.n)
    fast, slow = (make(problem, backend=backend) for backend in ("numba", "torch"))
    found = fast(x)
    assert abs(problem(x, found).mean() - problem(x, slow(x)).mean()) < 5e-3
    assert problem(x, found).mean() < 0.8
    assert (found[:, 0] != 0).any()  # Only an AFDM holds its first symbol still.
    symbols = x + found if max_offset else x * (1j * found).exp()
    np.testing.assert_allclose(ta.PerturbedAFDM(fast)(x), symbols.numpy() @ matrix.T, atol=1e-4)


@pytest.mark.slow
@torch.no_grad()
def test_dft_spread_ofdm_keeps_its_guard_band_and_its_pilots():
    frame = ta.Frame.of(40, pilots=[3], empty=range(15, 25))
    spread = ta.DFTSpreadOFDM(frame)
    problem = ta.Problem(spread, frame.bounds(0.3), 1.0, oversampling=4, max_offset=0.2)
    x = frame.fill(qpsk(50, frame.count))
    s = ta.PerturbedAFDM(ta.load_predictor(problem))(x)
    assert torch.fft.fft(s)[:, 15:25].abs().max() < 1e-4
    torch.testing.assert_close(spread.demodulate(s)[:, 3], x[:, 3])
    assert ta.papr_db(s, 4).mean() < ta.papr_db(spread(x), 4).mean() - 2


@pytest.mark.slow
def test_a_layer_on_another_modulator_trains_alike_on_both_back_ends():
    problem = ta.Problem(MODULATORS["OTFS"][0], oversampling=4, max_offset=0.2)
    gradients = []
    for backend in ("auto", "torch"):
        x = gaussian(20, 32, dtype=torch.complex64).requires_grad_()
        layer = ta.PerturbedAFDM(ta.load_predictor(problem, backend=backend, steps=2))
        layer(x).backward(qpsk(20, 32))
        gradients.append(x.grad)
    assert (gradients[0] - gradients[1]).norm() < 1e-2 * gradients[1].norm()


@pytest.mark.slow
@torch.no_grad()
def test_the_simulated_gpu_gives_the_cpus_design():
    pa, x = ta.predistort(ta.RappPA(2.0)), qpsk(6, 32)
    problem = ta.Problem(MODULATORS["OTFS"][0], oversampling=4, pa=pa, leakage_weight=0.5)
    layer = ta.PerturbedAFDM(ta.load_predictor(problem, steps=2))
    here = layer(x)
    with remote.RemoteDevice():
        there = layer.to(remote.DEVICE)(x.to(remote.DEVICE))
    torch.testing.assert_close(there.held, here, rtol=0, atol=2e-3)


def test_a_modulator_that_is_not_unitary_is_refused():
    wrong = Dense(UNITARY)
    wrong.demodulate = wrong.forward
    for modulator, fault in ((Dense(2 * UNITARY), "a factor of 4"), (wrong, "is not undone")):
        with pytest.raises(ValueError, match=f"needs a unitary map.*{fault}"):
            ta.NMLSSPG(ta.Problem(modulator))(qpsk(2, 21))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modulator", "occupancy", "sidelobes_db", "least_db"),
    [
        (ta.AFDM(), 1.0, 0.0, 3.6),
        (ta.AFDM(), 1.0, 1.5, 3.3),
        (ta.SingleCarrier(roll_off=0.11), 0.9, 0.0, 2.3),
    ],
)
@torch.no_grad()
def test_offsets_gain_power_behind_a_predistorter(modulator, occupancy, sidelobes_db, least_db):
    pa, x = ta.predistort(ta.RappPA()), qpsk(4000, 64, seed=77)
    problem = ta.tune_for_limits(
        modulator, pa, 45.0, 0.175, sidelobes_db, offsets=True, occupancy=occupancy
    )
    s = ta.PerturbedAFDM(ta.load_predictor(problem))(x).numpy().astype(complex)
    matrix = reference.modulation_matrix(64) if isinstance(modulator, ta.AFDM) else np.eye(64)
    plain = x.numpy() @ matrix.T

    def amplifier(u):
        return reference.rapp(pa.predistort(torch.from_numpy(u)).numpy(), 0.0)

    plan = {"roll_off": modulator.roll_off, "occupancy": occupancy}
    (before, _), (after, evm) = (
        transmitter.power_at_aclr(blocks, plain, amplifier, **plan) for blocks in (plain, s)
    )
    assert evm <= 0.175
    assert after - before >= least_db
    lobes = [(abs(np.fft.ifft(abs(np.fft.fft(b)) ** 2)[:, 1:]) ** 2).sum() for b in (plain, s)]
    assert 10 * np.log10(lobes[0] / lobes[1]) >= sidelobes_db
