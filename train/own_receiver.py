"""A receiver of one's own: a small network behind our equalizer, with an estimated channel.

``python train/own_receiver.py [STEPS]`` trains it, and writes its weights. Then, on one line:

    torch-afdm ber --n 128 --papr-weight 0.5 --ibo-db 3 --estimate --snr-db 15 20 25
        --designers predictor --receivers mmse train/own_receiver.py:Trained
"""

import math
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

import torch_afdm as ta

N, SNRS_DB, BLOCKS = 128, (12.0, 28.0), 16
WEIGHTS = Path("runs/own_receiver.safetensors")


class Receiver(nn.Module):
    """Our MMSE receiver takes out the pilots and equalizes. A network then gives the LLRs.

    Beside each symbol it sees what the transmitter would have made of the nearest points.
    """

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(6, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 2)
        )

    def forward(
        self, received: Tensor, taps: Tensor, noise_var: Tensor, sender: ta.Sender
    ) -> Tensor:
        def demapper(symbols: Tensor, variance: Tensor) -> Tensor:
            """Return QPSK's LLRs ``[blocks, 2 data]`` for equalized symbols ``[blocks, data]``."""
            points, frame = sender.constellation, sender.frame
            nearest = points.map(points.decide(symbols))
            again = frame.extract(sender.demodulate(sender.samples(frame.fill(nearest))))
            again = again / ta.bussgang_gain(nearest, again).unsqueeze(-1)
            # Seen from the first quadrant, all four points look alike.
            signs = torch.view_as_real(nearest).sign()
            parts = [signs * torch.view_as_real(z) for z in (symbols, again)]
            misfit = (symbols - again).abs().square().mean(-1, keepdim=True).expand(variance.shape)
            features = torch.cat([*parts, torch.stack([variance, misfit], -1).log()], -1)
            return -4 * (signs * self.network(features)).flatten(1)

        return ta.MMSEReceiver(demapper=demapper)(received, taps, noise_var, sender)


class Trained(Receiver):
    """The commands build a class without arguments, so this one loads the weights by itself."""

    def __init__(self) -> None:
        super().__init__()
        self.load_state_dict(load_file(WEIGHTS))


def build(receiver: ta.Receiver) -> ta.Link:
    """Return the link of the command above."""
    afdm, channel = ta.AFDM(N), ta.JakesChannel()
    frame = ta.Frame.embedded_pilot(afdm, channel.max_delay, channel.max_doppler)
    predictor = ta.load_predictor(ta.Problem(afdm, frame.bounds(math.pi / 8)))
    return ta.Link(
        ta.PerturbedAFDM(predictor, detach=True),
        pa=ta.RappPA(ibo_db=3.0),
        channel=channel,
        receiver=receiver,
        frame=frame,
        estimator=ta.PilotEstimator(channel.max_delay, channel.max_doppler),
    )


def cross_entropy(link: ta.Link, blocks: int, generator: torch.Generator) -> Tensor:
    """Return that of fresh bits, in bits. The blocks are spread over the SNRs."""
    bits = torch.randint(2, (blocks, 2 * link.sender.frame.count), generator=generator)
    llr = link(bits, torch.linspace(*SNRS_DB, blocks), generator)
    return nn.functional.binary_cross_entropy_with_logits(llr, bits.float()) / math.log(2)


def train(steps: int) -> Receiver:
    """Return a trained receiver, and write its weights."""
    torch.manual_seed(0)
    receiver, generator = Receiver(), torch.Generator().manual_seed(0)
    link, optimizer = build(receiver), torch.optim.Adam(receiver.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        cross_entropy(link, BLOCKS, generator).backward()
        nn.utils.clip_grad_norm_(receiver.parameters(), 0.1, error_if_nonfinite=True)
        optimizer.step()
        schedule.step()
    WEIGHTS.parent.mkdir(exist_ok=True)
    save_file(receiver.state_dict(), WEIGHTS)
    return receiver


@torch.no_grad()
def evaluate(receiver: ta.Receiver, blocks: int = 4096) -> float:
    """Return the cross-entropy on a seed that training never uses."""
    return float(cross_entropy(build(receiver), blocks, torch.Generator().manual_seed(1)))


if __name__ == "__main__":
    own = train(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
    print(f"Cross-entropy with our MMSE receiver: {evaluate(ta.MMSEReceiver()):.4f} bit")
    print(f"With this one: {evaluate(own):.4f} bit. Wrote {WEIGHTS}")
