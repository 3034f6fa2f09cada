"""A modulator's pulse: a root raised cosine, or without a roll-off a brick wall."""

import math

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.parts.roles import first_declared


class Pulsed:
    """Gives one of our modulators its ``roll_off``."""

    _roll_off = 0.0

    @property
    def roll_off(self) -> float:
        """That of the root-raised-cosine pulse, which is ``1 + roll_off`` sample rates wide."""
        return self._roll_off


def checked_roll_off(roll_off: object) -> float:
    """Return a roll-off from 0 to 1."""
    return check.number("roll_off", roll_off, 0, 1)


def roll_off_of(modulator: object) -> float:
    """Return the roll-off that a modulator declares, or 0."""
    return checked_roll_off(first_declared(modulator, "roll_off") or 0.0)


def pulse_settings(modulator: object) -> dict[str, float]:
    """Return the roll-off as a setting, which is stated only if there is one."""
    roll_off = roll_off_of(modulator)
    return {"roll_off": roll_off} if roll_off else {}


def warn_if_unseen(roll_off: float, oversampling: int) -> None:
    """Warn if peaks or an amplifier are taken at the sample rate, where no pulse shows."""
    if roll_off and oversampling == 1:
        warn(
            f"the pulse has a `roll_off` of {roll_off:g}, but at an `oversampling` of 1 the peaks "
            "and the amplifier are those of the samples before it: use 4"
        )


def passband(
    size: int, n: int, rate: int, roll_off: float, device: torch.device | str, centre: float = 0.0
) -> Tensor:
    """Return the pulse's power in each bin of a DFT, float64 ``[size]``. It is 1 at the centre.

    Args:
        size: The DFT's length.
        n: Samples in a block. A brick wall passes its bins -n/2 to n/2 - 1.
        rate: The DFT's sample rate over the block's.
        roll_off: Of the raised cosine.
        device: Where to put it.
        centre: The frequency to which the pulse is shifted, in the block's sample rates.
    """
    frequencies = torch.arange(size, dtype=torch.float64, device=device) * (rate / size) - centre
    if not roll_off:
        lowest = -(n // 2 + 0.5) / n  # Half a spacing below the lowest subcarrier.
        return ((frequencies - lowest) % rate < 1).double()
    distances = ((frequencies + rate / 2) % rate - rate / 2).abs()
    edge = ((distances - (1 - roll_off) / 2) / roll_off).clamp(0, 1)
    return (1 + (math.pi * edge).cos()) / 2


def pulse_gains(n: int, rate: int, roll_off: float, device: torch.device | str) -> Tensor:
    """Return the pulse's amplitude in each bin of an oversampled block, float64 ``[rate * n]``."""
    return passband(rate * n, n, rate, roll_off if rate > 1 else 0.0, device).sqrt()


def raised_cosine(times: Tensor, roll_off: float) -> Tensor:
    """Return the pulse behind its matched filter, at times in samples."""
    # Unlike the textbook's quotient, this form has no removable poles.
    window = (roll_off * times + 0.5).sinc() + (roll_off * times - 0.5).sinc()
    return times.sinc() * window * (math.pi / 4)
