"""The SNR that a link needs to deliver a message: by the mutual information, or with a code."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

from torch_afdm.link.code import HIGHEST_RATE, Codec
from torch_afdm.link.link import Link
from torch_afdm.numerics.jackknife import left_out
from torch_afdm.numerics.seeds import stream
from torch_afdm.sending.limits import first_crossing
from torch_afdm.sending.trains import whole_trains

_SNRS_DB, _STRIDE_DB = (-30, 60), 3.0
_BATCH_SYMBOLS = 2**16
# Between two SNRs that are this close, or whose log-odds are, those are taken to be straight.
_CLOSE_DB, _CLOSE_ODDS = 0.02, math.log(2)


class Need(NamedTuple):
    """What a link needs for the common message."""

    snr_db: Tensor  # [1 + groups], as from ``left_out``; infinity if none is enough
    information: float  # of the message and the side information, per bit that it sends


class ByInformation(NamedTuple):
    """A message that takes a share of the bits ``[blocks, bits]`` of the plain modulator."""

    information: float
    bits: Tensor
    seed: int

    def need_of(self, link: Link) -> Need:
        """Return the SNR at which the bitwise mutual information carries it."""
        chain = link.sender.chain
        own = self.bits[:, : chain.frame.count * link.constellation.bits_per_symbol]
        message = self.information * self.bits.shape[-1] + chain.transmitter.side_information_bits
        needed = message / own.shape[-1]
        return Need(needed_snr(link, own, needed, self.seed), needed)

    def settings(self) -> dict[str, object]:
        return {"information": self.information}


class ByCode:
    """The message of the plain modulator's codec, and the block error rate that it may have."""

    def __init__(self, codec: Codec, bler: float, blocks: int, seed: int) -> None:
        self.codec, self.bler, self.seed = codec, bler, seed
        self.codewords = blocks // codec.blocks

    def need_of(self, link: Link) -> Need:
        """Return the SNR for that rate. Side information lengthens the message."""
        chain, width, span = link.sender.chain, self.codec.width, self.codec.blocks
        bits = self.codec.message_bits + span * chain.transmitter.side_information_bits
        rate = bits / (span * chain.frame.count * width)
        if rate > HIGHEST_RATE:
            return Need(_never(self.codewords), rate)
        codec = Codec(
            replace(self.codec.code, rate=rate), chain.frame.count, width, self.codec.device
        )
        return Need(coded_snr(link, codec, self.bler, self.codewords, self.seed), rate)

    def settings(self) -> dict[str, object]:
        sizes = self.codec.settings
        rate = sizes["message_bits"] / sizes["code_bits"]
        return {"information": rate, "code": sizes, "bler": self.bler, "codewords": self.codewords}


def blocks_for(failures: int, bler: float, span: int) -> int:
    """Return the blocks in which so many codewords fail, and so many others do not."""
    return span * math.ceil(round(failures / min(bler, 1 - bler), 6))


def needed_snr(link: Link, bits: Tensor, information: float, seed: int) -> Tensor:
    """Return the SNR in dB for a mutual information, ``[1 + groups]``, or infinity."""
    sender = link.after_sending(bits)

    @functools.cache
    def excess(snr_db: float) -> Tensor:
        llr = link.deliver(bits, sender, snr_db, stream("power link", seed))
        lost = entropy(llr, bits.to(llr), reduction="none").mean(-1).double().cpu() / math.log(2)
        return 1 - left_out(lost) / left_out(torch.ones_like(lost)) - information

    guess = 3.0 * link.constellation.bits_per_symbol
    if (snr_db := first_crossing(lambda v: float(excess(v)[0]), guess, _SNRS_DB, 0.1)) is None:
        return _never(len(bits))
    here, below = excess(snr_db), excess(snr_db - 0.2)
    return snr_db - here * 0.2 / (here[0] - below[0])


def coded_snr(link: Link, codec: Codec, bler: float, codewords: int, seed: int) -> Tensor:
    """Return the SNR in dB for a block error rate, ``[1 + groups]``, or infinity."""
    failures = _failures(link, codec, codewords, seed)

    @functools.cache
    def excess(snr_db: float) -> Tensor:
        """The log-odds of a failure, over those wanted. Half an event keeps them finite."""
        failed = failures(snr_db)
        odds = (left_out(failed) + 0.5) / (left_out(1 - failed) + 0.5)
        return odds.log() - math.log(bler / (1 - bler))

    low = 3.0 * link.constellation.bits_per_symbol + 3
    while excess(low)[0] <= 0 and low > _SNRS_DB[0]:
        low -= _STRIDE_DB
    while excess(high := low + _STRIDE_DB)[0] > 0:
        if (low := high) >= _SNRS_DB[1]:
            return _never(codewords)
    while excess(low)[0] - excess(high)[0] > _CLOSE_ODDS and high - low > _CLOSE_DB:
        middle = (low + high) / 2
        low, high = (middle, high) if excess(middle)[0] > 0 else (low, middle)
    fall = excess(low)[0] - excess(high)[0]
    share = excess(low)[0] / fall
    return low + (share + excess(low).lerp(excess(high), share) / fall) * (high - low)


def _failures(link: Link, codec: Codec, codewords: int, seed: int) -> Callable[[float], Tensor]:
    """Send some codewords, and return the function that gives a 1 for each that fails at an SNR."""
    multiple = math.lcm(codec.blocks, link.sender.chain.train_blocks or 1) // codec.blocks
    size = whole_trains(max(1, _BATCH_SYMBOLS // (link.afdm.n * codec.blocks)), multiple)
    batches = []
    for index, start in enumerate(range(0, codewords, size)):
        count = whole_trains(min(size, codewords - start), multiple)
        # In this order, a longer message starts with the bits of a shorter one.
        drawn = torch.randint(
            2, (codec.message_bits, count), generator=stream("messages", seed, index)
        )
        messages = drawn.T.to(codec.device)
        bits = codec.encode(messages)
        batches.append((messages.bool(), bits.bool(), link.after_sending(bits)))

    def at(snr_db: float) -> Tensor:
        failed = []
        for index, (messages, bits, sender) in enumerate(batches):
            llr = link.deliver(bits, sender, snr_db, stream("coded link", seed, index))
            failed.append((codec.decode(llr) != messages).any(-1))
        return torch.cat(failed)[:codewords].double().cpu()

    return at


def _never(draws: int) -> Tensor:
    return left_out(torch.ones(draws)) * math.inf
