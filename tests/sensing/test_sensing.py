import json
import math
import warnings

import numpy as np
import pytest
import scipy.signal
import torch
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference
from tests.blocks import gaussian, seeded

AFDM = ta.AFDM(15, c1=0.0371)
TARGETS = ta.draw_targets((), [2, 14], [1.0, 0.25], [0.3, -1.0], seeded())


@pytest.mark.filterwarnings("ignore:.*the prefix is not cyclic")
def test_echoes_follow_the_channels_definition():
    s, gains = gaussian(15), TARGETS.gains.numpy()
    np.testing.assert_allclose(abs(gains), [1, 0.5])
    matrix = reference.channel(15, AFDM.c1, gains, [2, 14], [0.3, -1.0])
    np.testing.assert_allclose(ta.echo(AFDM, s, TARGETS), matrix @ s.numpy(), atol=1e-12)
    expected = sum(
        gain * np.exp(-2j * np.pi * doppler * np.arange(30) / 15) * np.pad(s, (delay, 15 - delay))
        for gain, delay, doppler in zip(gains, [2, 14], [0.3, -1.0], strict=True)
    )
    np.testing.assert_allclose(ta.echo(AFDM, s, TARGETS, "aperiodic"), expected, atol=1e-12)


def test_matched_filters_equal_direct_correlation():
    s, r = gaussian(15), gaussian(30, seed=1)
    np.testing.assert_allclose(
        ta.matched_filter(r, s, "aperiodic"), scipy.signal.correlate(r, s)[14:29], atol=1e-12
    )
    assert_close(
        ta.matched_filter(r[:15], s),
        torch.stack([torch.vdot(s, r[:15].roll(-k)) for k in range(15)]),
    )


@pytest.mark.parametrize("acf", ["periodic", "aperiodic"])
def test_ambiguity_has_its_known_cuts(acf):
    s = torch.exp(1j * gaussian(16).real)
    surface = ta.ambiguity(s, [0.0, 0.5, 1.0], acf)
    assert_close(surface[0], ta.autocorrelation(s, acf) / 16)
    assert surface[:, 0].abs().tolist() == pytest.approx(
        [1, 1 / (16 * math.sin(math.pi / 32)), 0], abs=1e-12
    )


def test_periodic_ambiguity_has_constant_volume():
    assert ta.ambiguity(
        gaussian(16), torch.arange(16)
    ).abs().square().sum().item() == pytest.approx(16)


@pytest.mark.slow
@pytest.mark.parametrize("edge", ["wrap", "truncate"])
@pytest.mark.parametrize("pfa", [1e-2, 1e-3])
def test_cfar_meets_its_false_alarm_rate_in_every_cell(edge, pfa):
    rates = ta.ca_cfar(7 * gaussian(100_000, 32).abs().square(), pfa, edge=edge).double().mean(0)
    assert (rates - pfa).abs().max() < 4 * math.sqrt(pfa / 100_000)
    assert rates.mean().item() == pytest.approx(pfa, rel=0.06)


def test_cfar_window():
    def masks(distance):
        cells = torch.ones(32)
        cells[0], cells[distance] = 30, 1000
        return not ta.ca_cfar(cells)[0]

    assert [d for d in range(1, 32) if masks(d)] == [*range(3, 11), *range(22, 30)]
    with pytest.raises(ValueError, match="window of 21 cells, but there are 16"):
        ta.ca_cfar(torch.ones(16))
    with pytest.raises(TypeError, match="real tensor of powers"):
        ta.ca_cfar(gaussian(32))


@pytest.mark.parametrize(
    ("n", "c1"), [(63, None), (64, 0.0371), (15, -0.21), (64, None), (9, 1 / 3)]
)
def test_the_filter_has_a_peak_of_one_at_every_delay(n, c1):
    afdm, s = ta.AFDM(n, c1), gaussian(n)
    shifts = np.stack([reference.channel(n, afdm.c1, [1], [d], [0]) @ s.numpy() for d in range(n)])
    targets = ta.Paths(torch.ones(n, 1, dtype=s.dtype), torch.arange(n)[:, None], 0)
    with warnings.catch_warnings(record=True, action="always") as said:
        output = ta.matched_filter(ta.echo(afdm, s, targets), s, afdm=afdm) / s.norm() ** 2
    np.testing.assert_allclose(output, shifts @ shifts.conj().T / float(s.norm()) ** 2, atol=1e-12)
    np.testing.assert_allclose(output.diagonal(), 1)
    assert_close(ta.ambiguity(s, [0.0], afdm=afdm)[0], output[0])
    assert bool(said) != np.allclose(shifts[3], s.roll(3))


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--n 63", "--c1 0.0371"])
def test_detection_does_not_depend_on_the_prefix_being_cyclic(cli, flags):
    said = cli(f"cfar {flags} --snr-db 20 --designers conventional --max-blocks 2000 --json")
    [pd] = [p for p in json.loads(said.out)["points"] if p["measure"] == "pd"]
    assert pd["rate"] == pytest.approx(0.88, abs=0.04)
    assert said.err.count("not those that the radar sees") == 1


def test_a_problem_names_the_c1_that_makes_its_acf_the_radars(recwarn):
    ta.Problem(ta.AFDM(63), papr_weight=1.0)
    ta.Problem(ta.AFDM(63), acf="aperiodic")
    ta.Problem(ta.AFDM(63, 3 / 63))
    assert not recwarn
    with pytest.warns(UserWarning, match="not those that the radar sees.* c1 = 3/63"):
        ta.Problem(ta.AFDM(63))
