import os
import platform

import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import DEVICES, gaussian, problem, qpsk, seeded

FADING = ta.JakesChannel()


def test_gradcheck_for_the_symbols_and_the_designer():
    layer = ta.PerturbedAFDM(ta.UnrolledPredictor(problem(8), steps=2, width=2))
    link = ta.Link(layer, pa=ta.RappPA(), channel=FADING, oversampling=2).double()
    assert gradcheck(lambda x: link.transmit(x, 10.0, seeded()), gaussian(2, 8).requires_grad_())
    bits = torch.randint(2, (2, 16), generator=seeded(5))

    def llr(weights):
        return torch.func.functional_call(
            link, {"layer.designer.output": weights}, (bits, 10.0, seeded())
        )

    weights = layer.designer.output.detach().clone().requires_grad_()
    assert gradcheck(llr, weights)
    assert torch.autograd.grad(llr(weights).sum(), weights)[0].any()


@pytest.mark.parametrize("device", DEVICES)
def test_the_receiver_is_told_only_side_information(device):
    afdm, x = ta.AFDM(), qpsk(4, 64).to(device)
    for designer, told in (
        (ta.GPS(afdm), True),
        (ta.PerSlot(afdm), True),
        (ta.NMLSSPG(problem()), False),
    ):
        link = ta.Link(ta.PerturbedAFDM(designer), channel=FADING).to(device)
        expected = x if told else x * torch.exp(1j * designer(x))
        assert_close(link.transmit(x, 120.0, seeded()).symbols, expected, atol=5e-3, rtol=0)


@pytest.mark.parametrize(("pa", "tolerance"), [(None, 0.02), (ta.RappPA(), 0.1)])
def test_estimates_are_unbiased_with_the_stated_variance(pa, tolerance):
    x = qpsk(2000, 64)
    symbols, variance = ta.Link(ta.AFDM(), pa=pa, channel=FADING).transmit(x, 20.0, seeded())
    assert ta.bussgang_gain(x.flatten(), symbols.flatten()).item() == pytest.approx(1, abs=0.01)
    assert ((symbols - x).abs().square() / variance).mean().item() == pytest.approx(
        1, abs=tolerance
    )


def test_each_stage_can_be_replaced():
    link = ta.Link(
        ta.AFDM(8),
        pa=lambda s: 2j * s,
        channel=lambda batch, generator: torch.full((1, 1), 3 + 0j),
        equalizer=lambda afdm, r, taps, noise: (afdm.demodulate(r), torch.ones_like(r.real)),
        demapper=lambda symbols, variance: symbols,
    )
    bits = torch.randint(2, (5, 16), generator=seeded())
    assert_close(link(bits, 200.0), 3 * ta.Constellation().map(bits))
    assert link(bits[:0], 10.0).shape == (0, 8)


def test_unwise_settings_are_named():
    with pytest.warns(UserWarning, match="22.5 degrees, but the safe angle of 16qam is 16.9"):
        ta.Link(ta.PerturbedAFDM(ta.NMLSSPG(problem())), ta.Constellation("16qam"))
    with pytest.raises(ValueError, match="prefix is 1 samples, but the channel delays by up to 2"):
        ta.Link(ta.AFDM(), channel=FADING, prefix=1).transmit(qpsk(64), 10.0)
    with pytest.raises(ValueError, match="symbols has 32 entries"):
        ta.Link(ta.AFDM())(torch.zeros(64), 10.0)


@pytest.mark.parametrize("level", [10, 2, 0.1])
def test_symbols_of_another_power_are_named(level):
    with pytest.warns(UserWarning, match=f"unit mean power, but these have {level}:"):
        ta.Link(ta.AFDM()).transmit(level**0.5 * qpsk(64), 10.0)


def test_chance_and_empty_subcarriers_are_no_fault(recwarn):
    link, sparse = ta.Link(ta.AFDM(8)), qpsk(500, 8) * (torch.arange(8) < 2)
    for x in (*ta.Constellation("256qam").sample(200, 8, generator=seeded()), sparse, 2 * sparse):
        link.transmit(x, 10.0)
    assert not recwarn


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have other rules")
def test_a_batchs_temporaries_are_not_mapped_anew_in_each_call(python, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("MALLOC_", "GLIBC_"))]:
        monkeypatch.delenv(name)
    code = """
import resource, numpy as np, torch_afdm as ta
ta.Link(ta.AFDM())
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    temporaries = [np.ones(2**17) for _ in range(24)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
print([faults() for _ in range(4)][-1])
"""
    assert int(python("-c", code).out) < 500  # of 6,144 pages
