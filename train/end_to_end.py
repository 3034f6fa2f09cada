"""Learn 16 points through our layer and the whole link: ``torch-afdm train shaping``, in short.

Run it with ``python train/end_to_end.py [STEPS]``, and copy it to start a loop of your own.
"""

import math
import sys

import torch
from torch import Tensor

import torch_afdm as ta

N, SNR_DB, BLOCKS = 64, 16.0, 64


def build() -> ta.Link:
    """Return a link whose points are parameters. To learn the designer too, leave out detach."""
    layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM(N), math.pi / 12)), detach=True)
    points = ta.Constellation("16qam", learnable=True)
    return ta.Link(layer, points, channel=ta.JakesChannel(), receiver=ta.MMSEReceiver())


def cross_entropy(link: ta.Link, blocks: int, generator: torch.Generator) -> Tensor:
    """Return that of fresh bits, in bits. One less that is the bitwise mutual information."""
    bits = torch.randint(2, (blocks, N * link.constellation.bits_per_symbol), generator=generator)
    llr = link(bits, SNR_DB, generator)
    return torch.nn.functional.binary_cross_entropy_with_logits(llr, bits.float()) / math.log(2)


def train(link: ta.Link, steps: int) -> None:
    """Minimise the cross-entropy."""
    optimizer = torch.optim.Adam(link.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    generator = torch.Generator().manual_seed(0)
    for _ in range(steps):
        optimizer.zero_grad()
        cross_entropy(link, BLOCKS, generator).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def evaluate(link: ta.Link) -> float:
    """Return the cross-entropy on a seed that training never uses."""
    return float(cross_entropy(link, 4096, torch.Generator().manual_seed(1)))


if __name__ == "__main__":
    link = build()
    print(f"Cross-entropy with 16-QAM: {evaluate(link):.4f} bit")
    train(link, int(sys.argv[1]) if len(sys.argv) > 1 else 300)
    print(f"With the learned points:   {evaluate(link):.4f} bit")
