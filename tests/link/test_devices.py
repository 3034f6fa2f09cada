"""The link on the simulated GPU: its results, its checks, and how often it waits."""

import math

import pytest
import torch

import torch_afdm as ta
from tests import remote
from tests.blocks import problem, seeded
from torch_afdm.numerics import devices

pytestmark = pytest.mark.slow

FRAME = ta.Frame.embedded_pilot(ta.AFDM(), 2, 0.2)
CASES = {
    "the paper's": ({}, {}),
    "TDL-A": ({"n": 256}, {"channel": ta.JakesChannel.profile("tdl-a", 256, 100e-9)}),
    "a zone, at an odd n": ({"n": 33, "dopplers": [1.0], "acf": "aperiodic"}, {}),
    "beyond the safe angle": ({}, {"constellation": ta.Constellation("16qam")}),
    "estimated": (
        {"theta_safe": FRAME.bounds(0.3)},
        {"frame": FRAME, "estimator": ta.PilotEstimator(2, 0.2)},
    ),
}


def link_for(case, receiver):
    settings, stages = CASES[case]
    layer = ta.PerturbedAFDM(ta.load_predictor(problem(**settings), steps=2))
    stages = {"pa": ta.RappPA(3.0), "channel": ta.JakesChannel()} | stages
    return ta.Link(layer, receiver=receiver, **stages)


def bits_for(link, blocks):
    width = link.sender.frame.count * link.constellation.bits_per_symbol
    return torch.randint(2, (blocks, width), generator=seeded())


@pytest.mark.parametrize("receiver", [None, ta.MMSEReceiver(), ta.EPReceiver(3)])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore:theta_safe is")
@torch.no_grad()
def test_a_batch_waits_at_most_ten_times_and_gives_the_cpus_llrs(case, receiver):
    link = link_for(case, receiver)
    here = link(bits := bits_for(link, 12), 15.0, seeded(1))
    with remote.RemoteDevice():
        link.layer.to(remote.DEVICE)  # As in a harness, the other parts stay on the CPU.
        bits = bits.to(remote.DEVICE)
    with remote.RemoteDevice() as device:
        there = link(bits, 15.0, seeded(1))
    assert 0 < device.waits <= 10
    torch.testing.assert_close(there.held, here, rtol=0.02, atol=0.02)


@torch.no_grad()
def test_a_batch_is_one_chunk_there_and_more_chunks_add_no_waits(monkeypatch):
    def counts(blocks):
        with remote.RemoteDevice() as device:
            link = link_for("the paper's", ta.MMSEReceiver()).to(remote.DEVICE)
            llr = link(bits_for(link, blocks).to(remote.DEVICE), 15.0, seeded(1))
        return device.operations, device.waits, llr.held

    few, many = counts(2), counts(2048)
    assert few[:2] == many[:2]
    monkeypatch.setattr(devices, "_ACCELERATOR_FACTOR", 1)
    operations, waits, llr = counts(2048)
    assert (operations > 2 * many[0], waits) == (True, many[1])
    torch.testing.assert_close(llr, many[2], rtol=1e-3, atol=1e-3)


def test_the_stand_in_counts_each_kind_of_wait():
    with remote.RemoteDevice() as device:
        x = torch.ones(4).to(remote.DEVICE, non_blocking=True) * 2
        assert (device.operations, device.waits) == (2, 0)
        reads = x.sum().item, x.cpu, x.tolist, x.nonzero, lambda: x[x > 0]
        others = lambda: torch.linalg.cholesky(x.diag()), lambda: torch.ones(1).to(x)
        for count, wait in enumerate((*reads, *others), 1):
            wait()
            assert device.waits == count


def test_a_fault_there_is_named_though_it_is_read_at_the_end():
    class Faulty(torch.nn.Module):
        def forward(self, x):
            return x.real * math.nan

    afdm = ta.AFDM(16)
    with remote.RemoteDevice():
        bits = torch.zeros(3, 32).to(remote.DEVICE)
        with pytest.raises(ValueError, match="the designer's theta has a NaN"):
            ta.Link(ta.PerturbedAFDM(Faulty(), afdm), receiver=ta.MMSEReceiver())(bits, 10.0)
        assert not (ta.Link(afdm)(bits, 30.0) > 0).any()  # Nothing of it is left for the next call.
        received = afdm(ta.Constellation().map(bits))
        with pytest.raises(ValueError, match="noise_var must be at least 0"):
            ta.mmse_equalize(afdm, received, received[:1, :1], -bits[:, 0] - 1)
