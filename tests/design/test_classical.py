"""Selected mapping, partial transmit sequences, tone reservation and companding."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import minimize

import torch_afdm as ta
from tests import reference
from tests.blocks import gaussian, peak_at_one_percent, problem, qpsk, seeded


def test_selected_mapping_follows_the_law_of_independent_candidates():
    """A block passes a level only if all U candidates do."""
    afdm, x = ta.AFDM(), qpsk(20_000, 64)
    level = ta.papr_db(afdm(x)).median()
    for candidates in (2, 3, 5):
        slm = ta.SelectedMapping(afdm, candidates)
        above = (ta.papr_db(afdm(x, slm(x))) > level).float().mean()
        assert above == pytest.approx(0.5**candidates, rel=0.12)
        assert slm.side_information_bits == math.ceil(math.log2(candidates))


def test_selected_mapping_takes_the_best_of_its_few_sequences():
    otfs, x = ta.OTFS(15, 3), qpsk(500, 15)
    theta = ta.SelectedMapping(otfs, 6, 4)(x)
    sequences = theta.unique(dim=0)
    assert len(sequences) == 6
    every = ta.papr_db(otfs(x.unsqueeze(1) * (1j * sequences).exp()), 4)
    torch.testing.assert_close(
        ta.papr_db(otfs(x * (1j * theta).exp()), 4), every.amin(1), atol=2e-4, rtol=0
    )


@pytest.mark.parametrize(
    ("n", "groups", "phases", "bits"), [(16, 4, 4, 6), (15, 3, 3, 4), (9, 1, 2, 0)]
)
def test_partial_transmit_sequences_equal_an_exhaustive_search(n, groups, phases, bits):
    afdm, x = ta.AFDM(n, 1 / n), qpsk(20, n, dtype=torch.complex128)
    pts = ta.PartialTransmitSequences(afdm, groups, 4, phases=phases)
    matrix = reference.interpolation_matrix(n, 4) @ reference.modulation_matrix(n, 1 / n)
    turns = np.exp(
        2j * np.pi * np.array([*itertools.product(range(phases), repeat=groups)]) / phases
    )
    levels = np.abs((x.numpy()[:, None] * turns.repeat(n // groups, -1)) @ matrix.T) ** 2
    best = 10 * np.log10(levels.max(-1) / levels.mean(-1)).min(-1)
    np.testing.assert_allclose(ta.papr_db(afdm(x, pts(x)), 4), best, atol=2e-4)
    assert pts.side_information_bits == bits


@pytest.mark.slow
def test_both_selections_reach_their_known_peaks():
    afdm, x = ta.AFDM(), qpsk(4000, 64)
    for rival in (ta.SelectedMapping(afdm, 16, 4), ta.PartialTransmitSequences(afdm, 4, 4)):
        assert peak_at_one_percent(afdm(x, rival(x)), 4) == pytest.approx(6.73, abs=0.12)


@pytest.mark.parametrize("kind", [ta.SelectedMapping, ta.PartialTransmitSequences])
def test_a_selection_spares_the_pilots_and_is_undone_by_its_side_information(kind):
    frame, carrier = ta.Frame.of(16, pilots=[5, 12]), ta.SingleCarrier(16)
    rival = kind(carrier, 3, problem=ta.Problem(carrier, frame.bounds(0.1), oversampling=2))
    bits, points = torch.randint(2, (30, 56), generator=seeded()), ta.Constellation("16qam")
    theta = rival(frame.fill(points.map(bits)))
    assert theta.any()
    assert not theta[:, [5, 12]].any()
    assert torch.equal(
        ta.Link(ta.PerturbedAFDM(rival), points, frame=frame)(bits, 40.0) > 0, bits > 0
    )


def test_bad_settings_are_named():
    for make, words in [
        (lambda: ta.PartialTransmitSequences(ta.AFDM(), 8), "8 groups of 4 phases are more than"),
        (lambda: ta.SelectedMapping(ta.AFDM(), 0), "candidates must be between 1 and 4096"),
        (lambda: ta.ToneReservation(problem()), "needs reserved subcarriers"),
        (lambda: ta.MuLawCompanding(ta.AFDM(), 0), "mu must be"),
    ]:
        with pytest.raises(ValueError, match=words):
            make()


def test_tone_reservation_cancels_a_lone_peak_by_the_closed_form():
    """R tones that move a sample of OFDM by e are each e sqrt(n) / R."""
    n, places, level = 32, [1, 6, 15, 19, 28], 10 ** (13.0 / 20)
    x = ta.Frame.of(n, reserved=places).fill(torch.ones(n - 5, dtype=torch.complex128))
    task = ta.Problem(ta.AFDM(n, 0, 0), reserved=places)
    excess = (n - 5) / math.sqrt(n) - level * math.sqrt((n - 5) / n)
    d = ta.ToneReservation(task, 13.0, passes=1, oversampling=1)(x)
    torch.testing.assert_close(d, task.reserved.to(x) * -excess * math.sqrt(n) / 5)
    assert not ta.ToneReservation(task, 20.0)(x).any()


def test_tone_reservation_comes_near_the_lowest_peak():
    n, places = 15, [1, 4, 11]
    x = ta.Frame.of(n, reserved=places).fill(qpsk(12, n - 3, dtype=torch.complex128))
    matrix = reference.interpolation_matrix(n, 4) @ reference.modulation_matrix(n, 1 / n)

    def lowest(block):
        def margins(v):
            levels = np.abs(matrix @ block + matrix[:, places] @ v[:6].view(complex)) ** 2
            return np.r_[v[6] - levels, 3 - v[:6] @ v[:6]]

        return minimize(
            lambda v: v[6], np.r_[np.zeros(6), 9], constraints={"type": "ineq", "fun": margins}
        ).fun

    task = ta.Problem(ta.AFDM(n, 1 / n), reserved=places, max_offset=0.2)
    found = np.stack([ta.ToneReservation(task, level, 30)(x) for level in np.arange(1, 6.0, 0.5)])
    assert not np.delete(found, places, -1).any()
    assert np.mean(np.abs(found[..., places]) ** 2, -1).max() <= 1 + 1e-9
    peaks = (np.abs((x.numpy() + found) @ matrix.T) ** 2).max(-1).min(0)
    gaps_db = 10 * np.log10(peaks / [lowest(block) for block in x.numpy()])
    assert -1e-4 < gaps_db.min() <= gaps_db.mean() < 0.3


@pytest.mark.parametrize("mu", [0.5, 4.0, 255.0])
def test_companding_follows_the_law_and_its_expander_undoes_it(mu):
    afdm, x = ta.AFDM(33, 2 / 33), qpsk(300, 33, dtype=torch.complex128)
    compander, s = ta.MuLawCompanding(afdm, mu), afdm(x).numpy()
    energy = quad(lambda r: 2 * r * math.exp(-r * r) * math.log1p(mu * r / 4) ** 2, 0, 9)[0]
    law = np.exp(1j * np.angle(s)) * np.log1p(mu * np.abs(s) / 4) / math.sqrt(energy)
    np.testing.assert_allclose(compander(x), law, rtol=1e-4)
    restored, _ = compander.restore_symbols(afdm.demodulate(compander(x)), 0 * x.real)
    torch.testing.assert_close(restored, x, atol=1e-3, rtol=0)
    assert not compander(0 * x).any()


@pytest.mark.parametrize("oversampling", [1, 4])
@pytest.mark.parametrize("snr_db", [-10, 5, 20, 60])
def test_the_expander_is_unbiased_and_states_its_error(snr_db, oversampling):
    afdm, x = ta.AFDM(roll_off=0.2), qpsk(2000, 64, dtype=torch.complex128)
    compander, variance = ta.MuLawCompanding(afdm, 8.0, oversampling), 10 ** (-snr_db / 10)
    y = afdm.demodulate(compander(x)) + math.sqrt(variance) * gaussian(*x.shape, seed=1)
    restored, stated = compander.restore_symbols(y, torch.full_like(x.real, variance))
    error = (restored - x).abs().square().mean()
    assert (restored * x.conj()).mean() == pytest.approx(1, abs=0.02)
    assert stated.mean() == pytest.approx(error, rel=0.25)
    assert error <= 1.02 * (y / (y * x.conj()).mean() - x).abs().square().mean()
