"""Pilots for each waveform, an embedded one beside other uses, and the estimate's NMSE."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_afdm as ta
from tests.blocks import seeded
from torch_afdm.evaluation import load_results, measure_ber, measure_links


@given(st.integers(40, 90), st.sets(st.integers(0, 39), max_size=3), st.integers(0, 4))
def test_an_embedded_pilot_keeps_its_guards_clear(n, reserved, empties):
    afdm = ta.AFDM(n, 1 / n)
    empty = [k for k in range(empties) if k not in reserved]
    frame = ta.Frame.embedded_pilot(afdm, 1, 0.5, empty=empty, reserved=sorted(reserved))
    [[place]] = frame.pilots.nonzero().tolist()
    guards = {(place + k) % n for k in (-3, -2, -1, 1, 2, 3)}
    assert {*frame.empty.nonzero().flatten().tolist()} == guards | {*empty}
    assert {*frame.reserved.nonzero().flatten().tolist()} == reserved
    assert frame.pilots[place] == math.sqrt(7)
    assert place == 0 or empty or any(min(k, n - k) <= 3 for k in reserved)


def test_reserved_subcarriers_that_leave_no_gap_are_named():
    with pytest.raises(
        ValueError, match=r"need 29 adjacent subcarriers, .* reserved ones leave no"
    ):
        ta.Frame.embedded_pilot(ta.AFDM(), 2, 0.2, reserved=[0, 20, 40])


@pytest.mark.parametrize(
    "modulator", [ta.AFDM(75, 0, 0), ta.SingleCarrier(75, roll_off=0.2), ta.OTFS(75, 3)]
)
def test_a_rival_gets_as_much_data_and_pilot_energy(modulator):
    frame = ta.Frame.embedded_pilot(ta.AFDM(75, 3 / 150), 2, 0.3, empty=[36, 37], reserved=[20])
    own = ta.PilotEstimator(2, 0.3).frame_for(modulator, frame)
    assert (own.count, own.energy) == (frame.count, pytest.approx(frame.energy))
    assert own.empty[[36, 37]].all()
    assert torch.equal(own.reserved, frame.reserved)
    assert modulator(own.pilots).abs().square().max() <= 2


@pytest.mark.slow
def test_each_waveform_loses_little_to_its_estimate(tmp_path):
    afdm, channel = ta.AFDM(256), ta.JakesChannel()
    estimator = ta.PilotEstimator(channel.max_delay, channel.max_doppler)
    frame = ta.Frame.embedded_pilot(afdm, channel.max_delay, channel.max_doppler)
    rivals = {"ofdm": ta.AFDM(256, 0, 0), "carrier": ta.SingleCarrier(256), "otfs": ta.OTFS(256)}
    run = {"max_blocks": 2048, "target_errors": 10**9}
    sweep = measure_ber(
        afdm, rivals, [15], frame=frame, estimator=estimator, output=tmp_path / "a", **run
    )
    for name, rival in rivals.items():
        link = ta.Link(rival, channel=channel, frame=estimator.frame_for(rival, frame))
        [known], [estimated] = measure_links({name: link}, [15], **run).points, sweep.curve(name)
        assert known.trials == estimated.trials == 2048 * 2 * 227
        assert known.rate < estimated.rate <= 1.2 * known.rate
        assert -32 < estimated.nmse_db < -25
        assert known.nmse_db is None
    assert load_results(tmp_path / "a.json").points == sweep.points
    assert "NMSE dB" in sweep.table()
    assert "carrier has as much data and pilot energy" in sweep.table()


def test_the_nmse_is_that_of_the_taps():
    def estimator(received, noise_var, sender, receiver):
        return torch.tensor([0.9, 0.5j, 0.2]).expand(len(received), 16, 3), noise_var

    link, bits = ta.Link(ta.AFDM(16), estimator=estimator), torch.zeros(2, 3, 32)
    true = torch.tensor([[1, 0.5j]]).expand(16, 2)
    expected = 10 * math.log10((0.1**2 + 0.2**2) / 1.25)
    assert link.nmse_db(bits, 10.0, seeded(), true) == pytest.approx(expected, abs=1e-4)
    with pytest.raises(ValueError, match="no estimator"):
        ta.Link(ta.AFDM(16)).nmse_db(bits, 10.0)
