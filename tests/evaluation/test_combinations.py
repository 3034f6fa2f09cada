"""Frames, transmitters, amplifiers, rates and channels, drawn together and held to NumPy."""

import numpy as np
import pytest
import torch
from scipy.special import erfc

import torch_afdm as ta
from tests import reference
from torch_afdm.evaluation import compare, measure_ber, measure_power
from torch_afdm.numerics.seeds import stream

BLOCKS = 256
FRAMES = ("none", "empty", "comb", "comb and empty", "embedded")
TRANSMITTERS = ("conventional", "solver", "gps", "clip", "ofdm", "single carrier", "otfs")
COEFFICIENTS = np.array([[1, 0.3j, -0.2], [0, 0, 0], [-0.2 + 0.1j, 0.02, 0]])


def frame_of(kind, afdm):
    n = afdm.n
    if kind == "embedded":
        return ta.Frame.embedded_pilot(afdm, 1, 0.2)
    return ta.Frame.of(
        n, range(0, 9, 4) if "comb" in kind else (), range(10, 16) if "empty" in kind else ()
    )


def dft(n, bins=None):
    return (
        np.exp(-2j * np.pi * np.outer(np.arange(n) if bins is None else bins, np.arange(n)) / n)
        / n**0.5
    )


def transmitter_of(kind, afdm, frame):
    """Return it, and the matrix of the modulator that undoes it in this frame."""
    n, problem = afdm.n, ta.Problem(afdm, frame.bounds(0.1), 1.0)
    if kind == "ofdm":
        return ta.AFDM(n, 0, 0), reference.modulation_matrix(n, 0, 0)
    if kind in ("single carrier", "otfs"):
        used, rows = (frame.data | (frame.pilots != 0)).numpy(), 3 if kind == "otfs" else 1
        m, matrix = used.sum(), np.zeros((n, n), complex)
        bins = np.arange(n) - m // 2
        inner = np.kron(dft(rows).conj(), np.eye(m // rows))
        matrix[:, used] = dft(n, bins[:m]).conj().T @ dft(m, bins[:m]) @ inner
        matrix[:, ~used] = dft(n, bins[m:]).conj().T
        return ta.OTFS(n, 3) if kind == "otfs" else ta.SingleCarrier(n), matrix
    part = {
        "conventional": None,
        "solver": ta.NMLSSPG(problem, 2, backend="torch"),
        "gps": ta.GPS(afdm, 3, problem=problem),
        "clip": ta.ClipAndFilter(afdm, 6.0, 2),
    }[kind]
    return part, reference.modulation_matrix(n, afdm.c1)


def amplifier_of(with_memory):
    """Return it, and from a back-off in dB to its formula for periodic samples."""

    def rapp(backoff_db):
        return lambda u: reference.rapp(u * 10 ** (-backoff_db / 20), 0.0)

    def polynomial(backoff_db):
        curve = np.linspace(0, 0.5, 64)
        static = sum(row.sum() * curve ** (p + 1) for p, row in enumerate(COEFFICIENTS))

        def amplify(u):
            u = u * 10 ** (-backoff_db / 20)
            u = u / np.maximum(abs(u), 1)
            terms = np.ndenumerate(COEFFICIENTS)
            output = sum(c * np.roll(u * abs(u) ** p, d, -1) for (p, d), c in terms)
            return output * (curve @ curve) / (curve @ static)

        return amplify

    own = ta.MemoryPolynomialPA(torch.from_numpy(COEFFICIENTS), 1.0)
    return (own, polynomial) if with_memory else (ta.RappPA(), rapp)


def drawn(seed):
    """Every frame meets every transmitter once in 35 seeds, and the rest is random."""
    pick = np.random.default_rng(seed).choice
    n, rate = int(pick([21, 24, 27])), int(pick([3, 4, 5]))
    afdm = ta.AFDM(n, int(pick([2, 4])) / (2 * n))
    zone = {"acf": str(pick(["periodic", "aperiodic"])), "dopplers": [[0.0], [-0.5, 1.0]][pick(2)]}
    zone["lag_weights"] = torch.arange(1.0, n) ** -int(pick(2))
    paths = [1.0, 0.5j * pick(2)], [0, int(pick([1, 2]))], [0.0, float(pick([0, 0.3]))]
    return afdm, FRAMES[seed % 5], TRANSMITTERS[seed % 7], bool(pick(2)), rate, zone, paths


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(35))
@pytest.mark.filterwarnings("ignore:the amplifier is driven")
@torch.no_grad()
def test_the_measures_are_those_of_numpy(seed, monkeypatch):
    monkeypatch.setattr("torch_afdm.evaluation.measures.delivery.first_crossing", lambda *_: 5.0)
    monkeypatch.setattr("torch_afdm.link.sender._TRIAL_SYMBOLS", 2048)
    afdm, framing, kind, with_memory, rate, zone, paths = drawn(seed)
    n, frame = afdm.n, frame_of(framing, afdm)
    run = {"aclr_db": 35.0, "oversampling": rate, "frame": frame, "blocks": BLOCKS, **zone}
    pa, formula = amplifier_of(with_memory)
    if framing == "embedded" and kind in ("ofdm", "single carrier", "otfs"):
        rival = transmitter_of(kind, afdm, frame_of("none", afdm))[0]
        with pytest.warns(UserWarning, match="it is left out, since it has no fair form"):
            assert list(measure_power(afdm, {"it": rival, "ours": None}, pa, **run)) == ["ours"]
        return
    part, matrix = transmitter_of(kind, afdm, frame)
    [score] = measure_power(afdm, {"it": part}, pa, **run).values()
    bits = torch.randint(2, (BLOCKS, 2 * frame.count), generator=stream("power", 0))
    x, data = frame.fill(ta.Constellation().map(bits)), frame.data.numpy()
    rotated = x * torch.exp(1j * part(x)) if kind in ("solver", "gps") else x
    s = part(x).numpy() if kind == "clip" else rotated.numpy() @ matrix.T
    expected = (rotated if kind == "gps" else x).numpy()
    true = reference.emission(s, expected, matrix, data, formula(score.backoff_db), rate)
    assert [score.power_db, score.aclr_db] == pytest.approx(
        [true["power_db"], true["aclr_db"]], abs=2e-3
    )
    assert score.evm == pytest.approx(true["evm"], rel=0.01)
    assert min(abs(score.aclr_db - 35), 100 * abs(score.evm - 0.175)) < 0.05  # One limit binds.
    weights = zone["lag_weights"].numpy()
    level = reference.zone_level_db(
        true["samples"][: BLOCKS // 8], zone["acf"], weights, zone["dopplers"]
    )
    assert score.sidelobes_db == pytest.approx(level, abs=0.01)

    softer = pa.at_backoff(score.backoff_db)
    problem = ta.Problem(afdm, frame.bounds(0.1), 1.0, pa=softer, oversampling=rate, **zone)
    [same] = compare(problem, {"it": part}, symbols=frame.extract(x), frame=frame).values()
    found = 10 ** (np.array([same.evm_db, same.equalized_evm_db]) / 20)
    assert found == pytest.approx([true["unequalized_evm"], score.evm], rel=1e-3)
    assert same.aclr_db == pytest.approx(true["aclr_db"], abs=2e-3)
    level = reference.zone_level_db(s, zone["acf"], weights, zone["dopplers"])
    assert same.zone_db == pytest.approx(level, abs=0.01) or max(level, same.zone_db) < -100

    # A zero-forcing receiver's errors follow from the noiseless symbols and its noise.
    c1 = afdm.c1 if kind in ("conventional", "solver", "gps", "clip") else 0.0
    inverse = np.linalg.inv(reference.channel(n, c1, *paths) @ matrix)
    y = true["samples"] @ matrix.conj() * 10 ** (score.backoff_db / 20)
    y = (y * x.numpy() / np.where(expected == 0, 1, expected))[:, data]
    turn = np.exp(-1j * np.angle(np.vdot(x.numpy()[:, data], y)))
    spread = (10**-0.6 * (abs(inverse) ** 2).sum(-1)[data]) ** 0.5
    signs = 1 - 2 * bits.numpy().reshape(BLOCKS, -1, 2)
    margins = np.stack([(y * turn).real, (y * turn).imag], -1) * signs / spread[:, None]

    def zero_forcing(received, taps, noise_var, sender):
        channel = ta.channel_matrix(sender.modulator, taps)
        y = sender.demodulate(torch.linalg.solve(channel, received)) * turn
        return sender.constellation.llr(sender.frame.extract(y), 1.0)

    link = {"pa": softer, "oversampling": rate, "frame": frame, "receivers": {"zf": zero_forcing}}
    fixed = ta.Paths(*paths)
    sweep = measure_ber(afdm, {"it": part}, [6], channel=lambda *_: fixed, max_blocks=1024, **link)
    assert sweep.points[0].rate == pytest.approx(erfc(margins).mean() / 2, rel=0.1)
    assert f"data on {frame.count} of {n}" in sweep.table()
