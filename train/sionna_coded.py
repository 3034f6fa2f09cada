"""Coded block error rate, with Sionna's LDPC code and TDL channel around our link.

Run it with ``python train/sionna_coded.py [SNR_DB] [CODEWORDS]``. It needs ``sionna-no-rt``.
"""

import sys

import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_time_channel, time_lag_discrete_time_channel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

import torch_afdm as ta

N, SPACING_HZ, BATCH = 256, 15e3, 50
MESSAGE_BITS, CODE_BITS = 384, 2 * N  # One codeword of rate 3/4 fills a QPSK block.
RECEIVERS = {"mmse": ta.MMSEReceiver(), "ep": ta.EPReceiver(), "replay": ta.ReplayReceiver()}


def tdl_taps(blocks: int) -> Tensor:
    """Return 3GPP's TDL-A at 4 GHz and 500 km/h, as taps ``[blocks, N, taps]``."""
    rate, speed = N * SPACING_HZ, 500 / 3.6
    model = TDL("A", delay_spread=100e-9, carrier_frequency=4e9, min_speed=speed, max_speed=speed)
    gains, delays = model(blocks, N, rate)
    first, last = time_lag_discrete_time_channel(rate, maximum_delay_spread=1e-6)
    # Sionna's first tap has a negative lag. Counting from it only shifts the receiver's clock.
    return cir_to_time_channel(rate, gains, delays, first, last).reshape(blocks, N, -1)


@torch.no_grad()
def block_errors(
    designer: torch.nn.Module | None, snr_db: float, codewords: int, receiver: str = "mmse"
) -> int:
    """Count the codewords that decode wrongly. Each call sees the same bits, channels and noise."""
    config.seed, generator = 0, torch.Generator().manual_seed(0)
    encoder = LDPC5GEncoder(MESSAGE_BITS, CODE_BITS)
    decoder = LDPC5GDecoder(encoder, hard_out=True)
    layer = ta.PerturbedAFDM(designer, ta.AFDM(N))
    link = ta.Link(layer, pa=ta.RappPA(ibo_db=0.0), receiver=RECEIVERS[receiver])
    errors = 0
    for start in range(0, codewords, BATCH):
        blocks = min(BATCH, codewords - start)
        message = torch.randint(2, (blocks, MESSAGE_BITS), generator=generator).float()
        bits = encoder(message.to(config.device))
        decoded = decoder(link(bits, snr_db, generator, channel=tdl_taps(blocks)))
        errors += int((decoded.cpu() != message).any(-1).sum())
    return errors


if __name__ == "__main__":
    snr_db = float(sys.argv[1]) if len(sys.argv) > 1 else 14.0
    codewords = int(sys.argv[2]) if len(sys.argv) > 2 else 300
    designers = {"conventional": None, "predictor": ta.load_predictor(ta.Problem(ta.AFDM(N)))}
    for name, designer in designers.items():
        for receiver in RECEIVERS:
            errors = block_errors(designer, snr_db, codewords, receiver)
            print(f"{name}, {receiver}: {errors} of {codewords} codewords fail at {snr_db:g} dB")
