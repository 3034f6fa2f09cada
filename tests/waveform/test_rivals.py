import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.linalg import dft
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import gaussian, qpsk, seeded
from tests.reference import modulation_matrix
from torch_afdm.cli.builders.designers import build
from torch_afdm.cli.flags.names import parse_names
from torch_afdm.evaluation import compare, measure_ber, measure_cfar


def unitary(n):
    return dft(n, "sqrtn")


class Hartley(torch.nn.Module):
    """A user's own modulator."""

    def __init__(self, n):
        super().__init__()
        self.n, self.matrix = n, torch.from_numpy(unitary(n).real - unitary(n).imag)

    def forward(self, x):
        return x @ self.matrix.to(x)

    demodulate = forward

    def add_prefix(self, s, length):
        return torch.cat([s[..., self.n - length :], s], -1)


@pytest.mark.parametrize(
    ("name", "matrix"),
    [
        ("ofdm", unitary(12).conj()),
        # The inverse discrete Fresnel transform, with its rows' and columns' chirps as AFDM's.
        ("ocdm", np.exp(1j * np.pi * np.add.outer(range(12), range(12)) ** 2 / 12) / 12**0.5),
        ("single-carrier", unitary(12).conj() @ unitary(12)),
        ("otfs", np.kron(unitary(3).conj(), np.eye(4))),
        ("otfs:6", np.kron(unitary(6).conj(), np.eye(2))),
    ],
)
def test_each_rival_is_its_dense_matrix(name, matrix):
    rival = build(*parse_names([name]), SimpleNamespace(device="cpu"), ta.Problem(ta.AFDM(12)))
    x = gaussian(2, 3, 12)
    np.testing.assert_allclose(rival(x), x.numpy() @ matrix.T, atol=1e-12)
    assert_close(rival.demodulate(rival(x)), x)
    assert_close(rival.add_prefix(x, 3)[..., :3], x[..., -3:])


def test_clipping_follows_dense_interpolation():
    afdm, x = ta.AFDM(9, 0.2), 3 * gaussian(9)
    bins = np.fft.fftfreq(9, 1 / 9)
    up = np.exp(2j * np.pi * np.outer(range(27), bins) / 27) @ dft(9) / 9
    s, mean = afdm(x).numpy(), float(x.abs().square().mean())
    clip = ta.ClipAndFilter(afdm, 2.0, passes=2, oversampling=3)
    for gain in clip._gains:
        fine = up @ s
        s = gain * up.conj().T @ (fine * np.minimum(1, (mean * 10**0.2) ** 0.5 / abs(fine))) / 3
    np.testing.assert_allclose(clip(x), s * (mean / np.mean(abs(s) ** 2)) ** 0.5)
    # Clipping a Gaussian signal leaves 1 - exp(-level) of its power.
    [gain] = ta.ClipAndFilter(ta.AFDM(256), 2.0, passes=1, oversampling=1)._gains
    assert gain**-2 == pytest.approx(1 - np.exp(-(10**0.2)), rel=0.01)
    assert not clip(0 * x).any()


@pytest.mark.parametrize(
    "modulator", [ta.OTFS(64), ta.OTFS(45, 5), ta.OTFS(30, 15), ta.SingleCarrier(21), Hartley(19)]
)
def test_the_equalizer_is_exact_for_any_modulator(modulator):
    n, paths = modulator.n, ta.JakesChannel(speed_kmh=4000, delays=(0, 3))((2,), seeded())
    matrix = ta.channel_matrix(modulator, paths).cdouble() @ modulator(torch.eye(n).cdouble()).T
    inverse, r = torch.linalg.inv(matrix.mH @ matrix + 0.1 * torch.eye(n).double()), gaussian(2, n)
    error = 0.1 * inverse.diagonal(0, -2, -1).real
    expected = (inverse @ matrix.mH @ r[..., None])[..., 0] / (1 - error), error / (1 - error)
    assert_close(ta.mmse_equalize(modulator, r, paths, 0.1), expected)


def test_every_harness_gives_every_transmitter_the_same_draws():
    afdm = ta.AFDM(32)
    rivals = {"plain": None, "same": ta.AFDM(32), "unclipped": ta.ClipAndFilter(afdm, 40.0)}
    rivals |= {"otfs": ta.OTFS(32), "own": Hartley(32), "clip": ta.ClipAndFilter(afdm, 1.0)}
    receivers = {"mmse": ta.MMSEReceiver(), "replay": ta.ReplayReceiver(2)}
    sweep = measure_ber(afdm, rivals, [18], pa=ta.RappPA(6.0), receivers=receivers, max_blocks=60)
    errors = {(p.designer, p.receiver): p.events for p in sweep.points}
    assert errors["plain", "mmse"] == errors["same", "mmse"] == errors["unclipped", "mmse"] > 0
    assert errors["clip", "replay"] < errors["clip", "mmse"] / 2
    assert max(errors["otfs", "replay"], errors["own", "replay"]) < errors["clip", "mmse"]
    found = measure_cfar(afdm, rivals, [3], max_blocks=200)
    assert found.curve("plain")[0].events == found.curve("same")[0].events > 0
    scores = compare(ta.Problem(afdm), rivals | {"one": ta.SingleCarrier(32)}, symbols=qpsk(50, 32))
    assert scores["same"].objective == pytest.approx(1)
    assert scores["one"].papr_db == pytest.approx(0, abs=1e-4)
    with pytest.raises(ValueError, match="short has blocks of 16"):
        measure_ber(afdm, {"short": ta.OTFS(16)}, [0])


def test_rivals_and_ones_own_by_name(cli):
    Path("mine.py").write_text(
        "import torch\n"
        "class Louder(torch.nn.Module):\n"
        "    def __init__(self, afdm):\n"
        "        super().__init__()\n"
        "        self.modulator = afdm\n"
        "    def forward(self, x):\n"
        "        return 2 * self.modulator(x)\n"
    )
    line = "ber --channel awgn --snr-db 0 --max-blocks 200 --json --designers"
    points = json.loads(cli(f"{line} mine.Louder ofdm otfs:4 clip:9 predictor@ofdm").out)["points"]
    assert [p["rate"] for p in points[:4]] == pytest.approx([0.0228, *[0.1587] * 3], abs=0.008)
    assert points[4]["rate"] > points[1]["rate"]


@pytest.mark.parametrize("name", ["qpsk", "16qam"])
def test_extension_follows_the_rule_for_square_constellations(name):
    """Each of I and Q may only grow, and only where it is outermost."""
    points, afdm = ta.Constellation(name).double(), ta.AFDM(9, 0.2)
    x, bins = points.sample(9, generator=seeded(4)), np.fft.fftfreq(9, 1 / 9)
    up = np.exp(2j * np.pi * np.outer(range(27), bins) / 27) @ dft(9) / 9
    matrix, plane = modulation_matrix(9, 0.2), x.numpy().view(float)
    outwards = np.sign(plane) * (abs(plane) > float(points.points.real.max()) - 1e-6)
    moves, mean = np.zeros(18), np.mean(abs(x.numpy()) ** 2)
    for _ in range(3):
        fine = up @ matrix @ (plane + moves).view(complex)
        clipped = fine * np.minimum(1, (mean * 10**0.1) ** 0.5 / abs(fine))
        change = matrix.conj().T @ up.conj().T @ (clipped - fine) / 3
        moves = outwards * np.maximum(outwards * (moves + 1.5 * change.view(float)), 0)
    s = matrix @ (plane + moves).view(complex)
    extension = ta.ActiveConstellationExtension(afdm, points, 1.0, 3, 3, gain=1.5)
    np.testing.assert_allclose(extension(x), s * (mean / np.mean(abs(s) ** 2)) ** 0.5, atol=1e-7)
    assert moves.any()


def test_extension_lowers_the_peaks_of_8psk_and_nears_no_other_point():
    afdm, points, frame = ta.AFDM(48), ta.Constellation("8psk"), ta.Frame.of(48, [0], [5, 6])
    x = frame.fill(points.sample(200, frame.count, generator=seeded()))
    s = ta.ActiveConstellationExtension(afdm, points, frame=frame)(x)
    assert ta.papr_db(s, 4).mean() < ta.papr_db(afdm(x), 4).mean() - 1
    y = afdm.demodulate(s)
    y = y * (x[:, :1] / y[:, :1]).real  # The pilot shows the scaling.
    assert_close(y[:, ~frame.data], x[:, ~frame.data])
    before, after = ((frame.extract(z)[..., None] - points.points).abs() for z in (x, y))
    assert (after >= before - 1e-5).all()
    with pytest.warns(UserWarning, match="no points of qpsk"):
        ta.ActiveConstellationExtension(afdm)(x)
