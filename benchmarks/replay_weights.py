"""Fit the constants of link/receivers/weighing.py: ``python -m benchmarks.replay_weights``.

They minimise the mean logarithm of the cross-entropy over many links, with a penalty wherever it
passes that of the MMSE receiver. ``python -m benchmarks.receivers against_mmse information`` checks
them on other links and draws. ``safe`` or ``unsafe`` as an argument fits that model alone.
"""

import itertools
import math
import sys
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as entropy
from torch.nn.functional import softplus

import torch_afdm as ta
from torch_afdm.link.receivers.messages import Observation
from torch_afdm.link.receivers.weighing import Evidence, weighed

# For each constellation: its bound, its amplifier's IBO, and the SNRs in noise and in fading.
SETTINGS = {
    "qpsk": (math.pi / 8, 0.0, (0, 3, 6, 9, 12), (0, 5, 10, 15, 20, 25)),
    "16qam": (math.pi / 16, 3.0, (0, 5, 10, 14, 18, 22), (0, 7, 14, 20, 25, 30)),
}

# Bounds at the safe angle and beyond it.
UNSAFE_BOUNDS = {
    "qpsk": (math.pi / 4,),
    "8psk": (math.pi / 8, math.pi / 6),
    "16qam": (math.pi / 10, math.pi / 8, math.pi / 5),
    "64qam": (math.pi / 16, math.pi / 8),
}


class Recorder(ta.ReplayReceiver):
    """Keeps the evidence that it would weigh."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[Evidence] = []

    def detect(self, observation: Observation) -> Tensor:
        self.parts.append(self._search(observation))
        return self.parts[-1].llrs[:, 0]


def links(n: int, name: str) -> Iterator[tuple[str, ta.Link, tuple[int, ...]]]:
    """Yield a label, a link without a receiver, and its SNRs in dB."""
    bound, ibo_db, in_noise, in_fading = SETTINGS[name]
    afdm, fading, pa = ta.AFDM(n), ta.JakesChannel(), ta.RappPA(ibo_db)
    layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(afdm, bound), "any_depth"))
    for label, (transmitter, amplifier, channel) in {
        "plain": (afdm, None, None),
        "mild amplifier": (afdm, ta.RappPA().at_backoff(7.0), None),
        "amplifier": (afdm, pa, None),
        "rotations": (layer, None, None),
        "fading": (afdm, None, fading),
        "amplifier, fading": (afdm, pa, fading),
        "all three": (layer, pa, fading),
    }.items():
        link = ta.Link(transmitter, ta.Constellation(name), pa=amplifier, channel=channel)
        yield label, link, in_fading if channel else in_noise


@torch.no_grad()
def recorded(
    link: ta.Link, blocks: int, snr_db: float, generator: torch.Generator
) -> tuple[Evidence, Tensor]:
    shape = blocks, link.afdm.n * link.constellation.bits_per_symbol
    bits, link.receiver = torch.randint(2, shape, generator=generator), Recorder()
    link(bits, float(snr_db), generator)
    fields = zip(*link.receiver.parts, strict=True)
    return Evidence(*map(torch.cat, fields)), bits.float()


def safe() -> Iterator[tuple[Evidence, Tensor]]:
    generator = torch.Generator().manual_seed(0)
    for n, name in itertools.product((16, 64, 256), SETTINGS):
        for _, link, snrs in links(n, name):
            for snr_db in snrs:
                blocks = 2 ** (14 + (snr_db >= 20) - (n > 64)) // n
                yield recorded(link, blocks, snr_db, generator)


def unsafe() -> Iterator[tuple[Evidence, Tensor]]:
    generator = torch.Generator().manual_seed(1)
    for n, name in itertools.product((16, 64, 256), UNSAFE_BOUNDS):
        for bound, impaired in itertools.product(UNSAFE_BOUNDS[name], (False, True)):
            layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM(n), bound), "any_depth"))
            stages = {"pa": ta.RappPA(3.0), "channel": ta.JakesChannel()} if impaired else {}
            with warnings.catch_warnings(action="ignore"):  # It warns of the bound.
                link = ta.Link(layer, ta.Constellation(name), **stages)
            for snr_db in (0, 10, 20, 25, 30, 40, 50, 60):
                yield recorded(link, 2**12 // n, snr_db, generator)


def fit(data: list[tuple[Evidence, Tensor]]) -> tuple[Tensor, Tensor]:
    weights, scale = torch.zeros(3, 6, requires_grad=True), torch.tensor(0.8, requires_grad=True)
    optimizer = torch.optim.LBFGS([weights, scale], max_iter=120, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        total = torch.zeros(())
        for evidence, bits in data:
            # Below a few errors' worth, a cross-entropy is chance.
            own, mmse = (
                entropy(llr, bits) + 20 / bits.numel()
                for llr in (weighed(evidence, weights, scale), evidence.llrs[:, 3])
            )
            part = own.log() + 5 * softplus(own / mmse - 1.005, 200) + 1e-5 * weights.square().sum()
            (part / len(data)).backward()
            total += part.detach() / len(data)
        return total

    optimizer.step(loss)
    return weights.detach(), scale.detach()


if __name__ == "__main__":
    for model in sys.argv[1:] or ("safe", "unsafe"):
        found, factor = fit(list({"safe": safe, "unsafe": unsafe}[model]()))
        print(model, found.double().round(decimals=2).tolist(), f"scale {factor:.2f}")
