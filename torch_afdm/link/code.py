"""5G's LDPC code, by Sionna's encoder and graph. On a CPU its decoder runs compiled."""

import importlib
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from types import ModuleType

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingTypeError
from torch_afdm.numerics.devices import chunk_size
from torch_afdm.numerics.seeds import kept_generators
from .backend import kernels_for

# The least rate of TS 38.212 without repetition, and the highest of TS 38.214.
LOWEST_RATE, HIGHEST_RATE = 1 / 5, 948 / 1024
_MESSAGE_BITS = 12, 8448
# Longer messages take base graph 1, which has no rate below 1/3.
_LONGEST_AT_LOW_RATES, _LONGEST_AT_A_QUARTER = 3824, 3840
_CACHED_BITS = 2**15


@dataclass(frozen=True)
class LDPC:
    """The LDPC code of 3GPP TS 38.212, for a harness's ``code=``. It needs the ldpc extra.

    A codeword fills the data subcarriers of its blocks, with 5G's rate matching and its bit
    interleaver. Its symbols go to the blocks in turn. It has no CRC, and the decoder is belief
    propagation with a flooding schedule. On a CPU it stops each codeword when its checks hold.

    Args:
        rate: Message bits over code bits, from 1/5 to 948/1024. The message takes the nearest
            whole number of bits, which must be from 12 to 8,448. Below rate 1/3 it can be at most
            3,824, or 3,840 up to rate 1/4.
        blocks: How many a codeword spans. Each meets a channel of its own.
        iterations: The most that the decoder does.
    """

    rate: float
    _: KW_ONLY
    blocks: int = 1
    iterations: int = 20

    def __post_init__(self) -> None:
        check.number("rate", self.rate, LOWEST_RATE, HIGHEST_RATE)
        check.integer("blocks", self.blocks, 1)
        check.integer("iterations", self.iterations, 1, 1000)
        _sionna()


class Codec:
    """A code for blocks of so many data symbols, each of ``width`` bits."""

    def __init__(self, code: LDPC, symbols: int, width: int, device: torch.device) -> None:
        if not isinstance(code, LDPC):
            raise SettingTypeError(
                f"`code` must be an LDPC, as in ta.LDPC(rate=0.75), but is {code!r}"
            )
        self.code, self.device = code, device
        self.blocks, self.width = int(code.blocks), width
        n = self.blocks * symbols * width
        k = min(max(round(code.rate * n), -(-n // 5)), int(n * HIGHEST_RATE))
        if k > _LONGEST_AT_LOW_RATES and 3 * k < n and code.rate >= 0.333:
            k = -(-n // 3)  # The rate is meant as 1/3, and rounding has taken it just below.
        sizes = f"a codeword of {n:,} bits at rate {float(code.rate):.3g} has a message of {k:,}"
        if not _MESSAGE_BITS[0] <= k <= _MESSAGE_BITS[1]:
            way = "more" if k < _MESSAGE_BITS[0] else "fewer"
            raise ValueError(
                f"{sizes}, but 5G's code takes 12 to 8,448: give it {way} blocks or subcarriers"
            )
        if 3 * k < n and k > (_LONGEST_AT_LOW_RATES if 4 * k > n else _LONGEST_AT_A_QUARTER):
            raise ValueError(
                f"{sizes}, but below rate 1/3 5G's code takes at most 3,824, or 3,840 up to rate "
                "1/4: give it fewer blocks or subcarriers"
            )
        self._device = str(device) if device.type == "cuda" else "cpu"  # Sionna knows no other.
        sionna = _sionna()
        place = {"precision": "single", "device": self._device}
        try:
            self._encoder = sionna.LDPC5GEncoder(k, n, width, **place)
        except ValueError as error:
            raise ValueError(f"{sizes}, which Sionna's encoder refuses: {error}") from None
        self._decoder = sionna.LDPC5GDecoder(self._encoder, num_iter=int(code.iterations), **place)
        self.message_bits = k
        # Filler bits are known, and tell a check nothing. The first 2 z bits are never sent.
        checks = csr_array(self._decoder.pcm)
        self.checks = checks[:, np.r_[:k, self._encoder.k_ldpc : checks.shape[1]]]
        self.places = 2 * self._encoder.z + self._encoder.out_int.cpu().numpy()
        self.settings = {"message_bits": k, "code_bits": n, "blocks": self.blocks}
        self.settings["iterations"] = int(code.iterations)

    def encode(self, messages: Tensor) -> Tensor:
        """Return the bits ``[codewords * blocks, symbols * width]`` for ``[codewords, k]``."""
        words = _in_chunks(self._encoder, messages.to(self._device).float()).to(messages)
        symbols = words.unflatten(-1, (-1, self.blocks, self.width))
        return symbols.transpose(1, 2).flatten(2).flatten(0, 1)

    def decode(self, llr: Tensor) -> Tensor:
        """Return the messages for those bits' ``ln P(1) / P(0)``."""
        if llr.isnan().any():
            raise ValueError("the receiver gave an LLR that is NaN")
        symbols = llr.float().unflatten(0, (-1, self.blocks)).unflatten(-1, (-1, self.width))
        words = symbols.transpose(1, 2).flatten(1).to(self._device)
        if kernels := kernels_for(words):
            graph = self.checks, self.places, self.message_bits
            return kernels.decode(words, *graph, self._decoder.num_iter).to(llr.device)
        return _in_chunks(self._decoder, words).long().to(llr.device)


def _in_chunks(coder: Callable[[Tensor], Tensor], words: Tensor) -> Tensor:
    size = chunk_size(words.device, words.shape[-1], _CACHED_BITS)
    return torch.cat([coder(some) for some in words.split(size)])


def _sionna() -> ModuleType:
    try:
        # Importing it reseeds torch on every device.
        with kept_generators():
            return importlib.import_module("sionna.phy.fec.ldpc")
    except ImportError as error:
        raise ImportError(
            f"the LDPC code needs Sionna: pip install 'sionna-no-rt>=2,<3' ({error})"
        ) from None
