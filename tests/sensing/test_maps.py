"""Maps of trains: their series, their tapers, and the CFAR on their correlated cells."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import get_window
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference, remote
from tests.blocks import angles, gaussian, qpsk, seeded
from torch_afdm.sensing.cfar import ca_thresholds, os_thresholds
from torch_afdm.sensing.tapers import MapNoise, main_lobe

CHEBYSHEV = ("chebwin", 70)


def tapered(train, taper):
    blocks, n = train.shape
    of_blocks, of_bins = (get_window(taper, size, fftbins=False) for size in (blocks, n))
    spectrum = np.fft.fft(train) * np.fft.ifftshift(of_bins / of_bins.mean())
    return np.fft.ifft(spectrum) * (of_blocks / of_blocks.mean())[:, None]


@given(
    n=st.integers(5, 20),
    blocks=st.sampled_from([1, 3, 8, 64, 65, 150]),
    prefix=st.integers(0, 5),
    centre=st.floats(-2, 2),
    reach=st.sampled_from([0, 0.01, 0.06, 3]),
    count=st.sampled_from([1, 2, 7, 41]),
    taper=st.sampled_from([None, "hamming", CHEBYSHEV]),
)
def test_a_map_is_the_direct_sum(n, blocks, prefix, centre, reach, count, taper):
    train, received = gaussian(blocks, n), gaussian(blocks, n, seed=1)
    received += train.roll(2, -1)
    shifts = centre + reach * angles(count)
    matched = train.numpy() if taper is None else tapered(train.numpy(), taper)
    expected = reference.train_map(received.numpy(), matched, shifts.numpy(), range(n), prefix)
    for dtype, tolerance in ((torch.complex128, 1e-12), (torch.complex64, 2e-6)):
        found = ta.range_doppler(
            received.to(dtype), train.to(dtype), shifts, prefix=prefix, taper=taper
        )
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * n * blocks)


@pytest.mark.parametrize(("acf", "c1", "length"), [("aperiodic", None, 30), ("periodic", 0.03, 15)])
def test_close_shifts_of_any_filter_are_those_taken_one_by_one(acf, c1, length):
    filtering = {"acf": acf, "afdm": ta.AFDM(15, c1), "taper": "hann"}
    received, s, shifts = gaussian(2, length), gaussian(15, seed=1), torch.linspace(0.1, 0.5, 40)
    alone = [ta.range_doppler(received, s, [shift], **filtering) for shift in shifts.tolist()]
    assert_close(ta.range_doppler(received, s, shifts, **filtering), torch.cat(alone, -2))


def test_a_trains_ambiguity_is_the_map_of_a_moving_target():
    afdm, shifts = ta.AFDM(16), [-0.07, 0.0, 0.11]
    train = afdm(gaussian(2, 6, 16))
    echoes = (ta.echo(afdm, train, ta.Paths([1], [0], [shift]), prefix=3) for shift in shifts)
    cells = torch.cat([ta.range_doppler(one, train, [0], prefix=3) for one in echoes], -2)
    energy = train.abs().square().sum((1, 2), keepdim=True)
    assert_close(ta.ambiguity(train, shifts, prefix=3), cells / energy)


def test_a_taper_lowers_a_targets_own_sidelobes_and_costs_what_it_reports():
    ofdm, shifts = ta.AFDM(64, 0, 0), torch.linspace(-0.3, 0.3, 13)
    train = ofdm(qpsk(300, 16, 64))
    echo = ta.echo(ofdm, train, ta.Paths([1], [2.4], [0.0]), prefix=8)
    noise, levels = ta.awgn(0 * train, 1.0, seeded()), {}
    for taper in (None, CHEBYSHEV):
        own, heard = (
            ta.range_doppler(r, train, shifts, prefix=8, taper=taper) for r in (echo, noise)
        )
        levels[taper] = 20 * (own[:, 6, 8:30].abs().max() / 1024).log10()
        told = ta.map_noise(train, shifts, prefix=8, taper=taper)
        power = heard.abs().square().mean()
        assert 10 * (power / 1024).log10() == pytest.approx(told.loss_db, abs=0.05)
        for axis, correlation in ((1, told.over_shifts), (2, told.over_delays)):
            for k in (1, 2, 3):
                size = heard.shape[axis] - k
                pairs = heard.narrow(axis, k, size) * heard.narrow(axis, 0, size).conj()
                assert pairs.mean().abs() / power == pytest.approx(abs(correlation[k]), abs=0.02)
    assert levels[CHEBYSHEV] < -69.5 < -30 < levels[None]


def test_the_known_figures_of_tapers():
    block = torch.ones(4001, dtype=torch.cfloat)
    assert ta.map_noise(block, [0], taper="hann").loss_db == pytest.approx(1.761, abs=0.002)
    lobes = [main_lobe(taper, 1001) for taper in (None, "boxcar", "hann", "blackman")]
    assert lobes == pytest.approx([1, 1, 2, 3], abs=0.02)


def test_echoes_and_maps_are_differentiable_in_the_targets():
    afdm, shifts = ta.AFDM(8), torch.linspace(-0.05, 0.05, 30)

    def cells(train, gains, delays, dopplers):
        received = ta.echo(afdm, train, ta.Paths(gains, delays, dopplers), prefix=4)
        return ta.range_doppler(received, train, shifts, prefix=4, taper="hamming")

    delays = torch.tensor([1.0, 2.6], dtype=torch.float64)  # A whole one has a gradient too.
    inputs = gaussian(3, 8), gaussian(2, seed=1), delays, 0.1 * angles(2)
    assert gradcheck(cells, [value.requires_grad_() for value in inputs], fast_mode=True)
    slope = torch.func.grad(lambda v: cells(*inputs[:2], v, inputs[3]).real.sum())(delays.detach())
    assert_close(slope, torch.autograd.grad(cells(*inputs).real.sum(), delays)[0])


@pytest.mark.slow
@pytest.mark.parametrize("edge", ["wrap", "truncate"])
@pytest.mark.parametrize("detector", [ta.ca_cfar, ta.os_cfar])
@pytest.mark.parametrize(
    ("shape", "shifts", "settings"),
    [
        ((32,), torch.linspace(-0.5, 0.5, 21), {}),
        ((8, 32), torch.linspace(-0.2, 0.2, 9), {"prefix": 4, "taper": CHEBYSHEV}),
    ],
)
def test_the_cfar_meets_its_rate_on_correlated_cells(shape, shifts, settings, detector, edge):
    """OFDM's flat spectrum leaves only the correlation of the grid and of the taper."""
    s = ta.AFDM(32, 0, 0)(qpsk(4000, *shape))
    cells = ta.range_doppler(ta.awgn(0 * s, 1.0, seeded()), s, shifts, **settings).abs().square()
    window, noise = (1e-3, (2, 4), (2, 2), edge), ta.map_noise(s, shifts, **settings)
    if settings or detector is ta.os_cfar:
        assert detector(cells, *window).float().mean() > 1.15e-3
    alarms = detector(cells, *window, noise=noise).float()
    assert alarms.mean() == pytest.approx(1e-3, rel=0.15)
    assert alarms[:, [0, -1]].mean() == pytest.approx(1e-3, rel=0.25)


@pytest.mark.parametrize("pfa", [1e-2, 1e-6])
def test_nearly_independent_cells_get_the_closed_forms(pfa):
    cells, faint = torch.ones(1, 5, 21, dtype=torch.float64), (1.0, *[1e-7] * 20)
    window, noise = (pfa, (1, 6), (1, 2), "wrap"), MapNoise(0.0, faint, faint)
    assert_close(ca_thresholds(cells, *window, noise), ca_thresholds(cells, *window))
    assert_close(
        os_thresholds(cells, *window, noise), os_thresholds(cells, *window), rtol=0.02, atol=0
    )


@pytest.mark.slow
def test_a_map_and_its_averaging_detector_compile_as_one_graph():
    def alarms(train):
        cells = ta.range_doppler(train, train, torch.linspace(-0.1, 0.1, 21), prefix=4)
        return ta.ca_cfar(cells.abs().square(), 1e-2)

    train = gaussian(4, 32)
    assert alarms(train).any()
    assert torch.equal(torch.compile(alarms, backend="eager", fullgraph=True)(train), alarms(train))


def test_the_simulated_gpu_gives_the_same_maps_and_estimates():
    afdm, shifts = ta.AFDM(16), torch.linspace(-0.02, 0.02, 31)
    target = ta.Paths([1], [2.3], [0.004])

    def work(train):
        received = ta.awgn(ta.echo(afdm, train, target, prefix=4), 0.1, seeded())
        settings = {"prefix": 4, "taper": "hamming"}
        cells = ta.range_doppler(received, train, shifts, **settings).abs().square()
        alarms = ta.os_cfar(
            cells, 1e-3, (1, 3), (2, 1), noise=ta.map_noise(train, shifts, **settings)
        )
        found = ta.estimate_targets(received, train, 1, 4, 0.02, prefix=4)
        return [
            v.cpu()
            for v in (cells, alarms, found.delays, *ta.cramer_rao(found, train, 0.1, prefix=4))
        ]

    expected = work(gaussian(70, 16))
    with remote.RemoteDevice():
        found = work(gaussian(70, 16).to(remote.DEVICE))
    assert_close(found, expected)


@pytest.mark.parametrize("taper", ["none", ("chebwin",), 3, (), ("kaiser", float("nan")), "hann"])
def test_a_bad_taper_is_named(taper):
    with pytest.raises(ValueError, match="taper"):
        ta.range_doppler(gaussian(2, 8), gaussian(2, 8), [0], prefix=0, taper=taper)


def test_noise_of_another_map_is_refused():
    with pytest.raises(ValueError, match="evenly spaced"):
        ta.map_noise(gaussian(32), [0, 0.1, 0.3])
    with pytest.raises(ValueError, match=r"a map of \[2, 32\] cells, not of \[5, 32\]"):
        ta.ca_cfar(torch.ones(5, 32), training=(1, 4), noise=ta.map_noise(gaussian(32), [0, 1]))
