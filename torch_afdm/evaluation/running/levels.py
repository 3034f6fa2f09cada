"""The clipping level with which a rival gets the most power within limits."""

import functools
import math
from collections.abc import Callable, Sequence

import torch

from torch_afdm.numerics.jackknife import standard_error
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.roles import Amplifier, Modulator, Transmitter
from torch_afdm.sending.adapter import Adapter
from torch_afdm.sending.chain import Chain
from torch_afdm.sending.limits import Drive, Limits, least_backoff
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame

# The level is found roughly on an eighth of these, and finely on all.
_SYMBOLS = 2**18
_START_DB, _ROUGH_DB, _FINE_DB = 6.0, (2, 2, 1, 0.5, 0.25), (0.16, 0.08, 0.04, 0.02)


@torch.no_grad()
def best_level(
    make: Callable[[float], Transmitter],
    afdm: Modulator,
    pa: Amplifier,
    limits: Limits,
    constellation: Constellation,
    frame: Frame,
    oversampling: int,
    blocks: int,
) -> float:
    """Search the level in dB on blocks of its own, for a measurement on so many ``blocks``."""
    shape = max(32, min(4 * blocks, _SYMBOLS // afdm.n)), frame.count
    x = frame.fill(constellation.sample(*shape, generator=stream("clipping level")))

    @functools.cache
    def driven(level_db: float, count: int, evm: float) -> Drive | None:
        sent = Chain(Adapter.of(make(level_db)), frame).send(x[:count])
        found = least_backoff(pa, sent, oversampling, limits._replace(evm=evm))
        return found[1] if found else None

    def climbed(level_db: float, steps: Sequence[float], count: int, evm: float) -> float:
        def power_db(level_db: float) -> float:
            drive = driven(level_db, count, evm)
            return float(drive.power_db[0]) if drive else -math.inf

        for step in steps:
            lower, here, higher = (round(level_db + k * step, 2) for k in (-1, 0, 1))
            # The power has one peak, so if it rises on one side, it falls on the other.
            is_better = power_db(lower) > power_db(here)
            level_db = lower if is_better else max(higher, here, key=power_db)
        return level_db

    few = max(16, len(x) // 8)
    level_db = climbed(_START_DB, _ROUGH_DB, few, limits.evm)
    if (drive := driven(level_db, few, limits.evm)) is None:
        return level_db
    # Beyond the EVM's limit no back-off helps, so keep clear of the error in both sets of blocks.
    error = float(standard_error(drive.evm)) * math.sqrt(few / len(x) + few / blocks)
    return climbed(level_db, _FINE_DB, len(x), limits.evm - 2.5 * error)
