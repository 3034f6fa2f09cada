"""Users' own designers and wrappers, for the tests of sending."""

import math

import torch
from torch import nn

import torch_afdm as ta


class RandomSigns(nn.Module):
    """It sends other rotations at each call, so no theta but the one that was used undoes them."""

    side_information_bits = 1

    def forward(self, x):
        return math.pi * torch.randint(2, x.shape).to(x.real)


class Counted(nn.Sequential):
    """A designer that counts its blocks."""

    blocks = 0

    def forward(self, x):
        self.blocks += x.shape[:-1].numel()
        return self[0](x)


class InPieces(nn.Sequential):
    def forward(self, x):
        return torch.cat([self[0](some) for some in x.split(3)])


class Loud(nn.Module):
    """A transmitter that scales its blocks."""

    def __init__(self, afdm, gain):
        super().__init__()
        self.afdm, self.gain = afdm, gain

    def forward(self, x):
        return self.gain * self.afdm(x)


def own_equalizer(*arguments):
    """Ours, by another name."""
    return ta.mmse_equalize(*arguments)
