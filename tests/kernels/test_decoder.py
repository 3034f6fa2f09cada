"""The compiled decoder, against Sionna's."""

import math

import pytest
import torch
from hypothesis import assume, example, given
from hypothesis import strategies as st

import torch_afdm as ta
from tests import remote
from tests.blocks import seeded
from torch_afdm.evaluation import measure_ber
from torch_afdm.evaluation.measures.delivery import coded_snr
from torch_afdm.link.code import Codec

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("sionna")]
CPU = torch.device("cpu")


def by_sionna(codec, llr, width):
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    encoder = LDPC5GEncoder(codec.message_bits, llr.shape[-1], width, device="cpu")
    decoder = LDPC5GDecoder(encoder, num_iter=codec.code.iterations, device="cpu")
    return torch.cat([decoder(some) for some in llr.split(1 + 2**15 // llr.shape[-1])]).long()


def noisy(codec, count, snr_db):
    """Return messages, and the LLRs of QPSK in noise alone."""
    messages = torch.randint(2, (count, codec.message_bits), generator=seeded())
    signs, snr = 2 * codec.encode(messages) - 1, 10 ** (snr_db / 10)
    return messages, 2 * snr * signs + 2 * snr**0.5 * torch.randn(signs.shape, generator=seeded(1))


@given(
    rate=st.floats(0.2, 948 / 1024),
    n=st.integers(12, 150),
    name=st.sampled_from(["bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam"]),
    iterations=st.sampled_from([20, 20, 7]),
)
@example(rate=0.75, n=15, name="8psk", iterations=20)  # It can leave the right codeword again.
@example(rate=0.75, n=4096, name="qpsk", iterations=20)
@example(rate=1 / 3, n=2900, name="16qam", iterations=20)  # The whole of the larger base graph
@torch.no_grad()
def test_verdicts_and_block_error_rates_are_sionnas(rate, n, name, iterations):
    points = ta.Constellation(name)
    width = points.bits_per_symbol
    assume(rate * n * width >= 13)
    codec = Codec(ta.LDPC(rate, iterations=iterations), n, width, CPU)
    link = ta.Link(ta.AFDM(n), points, receiver=ta.MMSEReceiver())
    count = max(64, 200_000 // (n * width))
    snr_db = float(coded_snr(link, codec, 0.2, min(count, 500), 0)[0])
    assume(snr_db < math.inf)  # At a few sizes, too many bits are punctured for any SNR.
    messages = torch.randint(2, (count, codec.message_bits), generator=seeded())
    bits = codec.encode(messages)
    below, llr, above = (link(bits, snr_db + step, seeded(1)) for step in (-0.03, 0, 0.03))
    theirs = (by_sionna(codec, llr, width) != messages).any(-1)
    more, ours, fewer = ((codec.decode(v) != messages).any(-1) for v in (below, llr, above))
    assert 0.05 < theirs.float().mean() < 0.5
    assert (ours == theirs).float().mean() >= 0.99
    assert fewer.sum() <= theirs.sum() <= more.sum()


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_each_round_decides_as_sionnas_does(iterations):
    codec = Codec(ta.LDPC(0.4, iterations=iterations), 45, 2, CPU)
    messages, llr = noisy(codec, 300, -1.0)
    theirs = by_sionna(codec, llr, 2)
    assert (theirs != messages).float().mean() > 0.05
    assert (codec.decode(llr) != theirs).float().mean() < 1e-3


def test_a_codeword_depends_on_no_other_and_on_no_thread(threads):
    codec = Codec(ta.LDPC(0.75), 64, 2, CPU)
    messages, llr = noisy(codec, 1100, 4.0)
    threads(2)
    together = codec.decode(llr)
    assert 0.2 < (together != messages).any(-1).float().mean() < 0.8
    threads(1)
    assert torch.equal(codec.decode(llr.flip(0)).flip(0), together)
    assert torch.equal(torch.cat([codec.decode(one) for one in llr[:40].split(1)]), together[:40])


@pytest.mark.parametrize("size", [1e-2, 30.0, 1e30, math.inf])
def test_llrs_of_any_size_are_taken_as_sionna_takes_them(size):
    codec = Codec(ta.LDPC(0.5), 50, 2, CPU)
    messages = torch.randint(2, (40, 50), generator=seeded())
    llr = (2.0 * codec.encode(messages) - 1) * 8
    llr[:, ::7] *= size
    llr[:, 7] *= -1
    assert torch.equal(by_sionna(codec, llr, 2), messages)
    assert torch.equal(codec.decode(llr.double()), messages)


def test_without_numba_and_on_the_simulated_gpu_a_sweep_has_the_same_rates(monkeypatch):
    def failures(**more):
        code = ta.LDPC(0.6, blocks=2)
        sweep = measure_ber(ta.AFDM(33), {"it": None}, [5], code=code, max_blocks=400, **more)
        return sweep.curve("it", "bler")[0].events

    compiled = failures()
    with remote.RemoteDevice():
        assert failures(device=remote.DEVICE) == pytest.approx(compiled, abs=1)
    monkeypatch.setattr("torch_afdm.link.backend.is_disabled", lambda: True)
    monkeypatch.delattr("torch_afdm.link.compiled.decode")
    assert failures() == pytest.approx(compiled, abs=1)
    assert 20 < compiled < 180
