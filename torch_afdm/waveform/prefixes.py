"""The guards between blocks, for any modulator."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.parts.roles import Modulator, declared
from .afdm import AFDM, prefix_phases
from .pulses import roll_off_of
from .spectral import oversample


def has_cyclic_prefix(modulator: Modulator) -> bool:
    """Tell whether a modulator declares its prefix to be a plain copy."""
    return any(declared(modulator, "is_cyclic"))


def warn_unless_cyclic(afdm: Modulator, consequence: str) -> None:
    """Warn if an AFDM's prefix is not a plain copy, and name the nearest c1 for which it is."""
    if isinstance(afdm, AFDM) and not afdm.is_cyclic:
        divisor = afdm.n * (1 if afdm.n % 2 else 2)
        multiple = math.floor(afdm.c1 * divisor + 0.5 + 1e-9)
        warn(
            f"at n={afdm.n} and c1={afdm.c1:.6g} the prefix is not cyclic, so {consequence}. It "
            f"is cyclic for c1 = {multiple}/{divisor} = {multiple / divisor!r}"
        )


def framed(modulator: Modulator, s: Tensor, length: int, acf: str, factor: int = 1) -> Tensor:
    """Return blocks ``[..., n]`` with their guards, interpolated: ``[..., factor (length + n)]``.

    The guard is the modulator's prefix if ``acf`` is periodic, and else silence after the block.
    """
    fine, n = oversample(s, factor, roll_off_of(modulator)), modulator.n
    if acf != "periodic":
        return pad(fine, (0, factor * length))
    prefix = fine[..., factor * (n - length) :]
    if isinstance(modulator, AFDM):
        prefix = prefix * prefix_phases(modulator, length, factor).to(fine)
    elif factor == 1:
        return modulator.add_prefix(s, length)
    elif not _copies(modulator, s, length):
        raise SettingError(
            f"the prefix of {type(modulator).__name__} is no plain copy, so it is unknown between "
            "the samples: take an `oversampling` of 1"
        )
    return torch.cat([prefix, fine], -1)


def _copies(modulator: Modulator, s: Tensor, length: int) -> bool:
    if has_cyclic_prefix(modulator):
        return True
    prefix = modulator.add_prefix(s, length)[..., :length]
    return torch.allclose(prefix, s[..., modulator.n - length :])
