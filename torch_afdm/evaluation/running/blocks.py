"""The random blocks on which transmitters are compared."""

from collections.abc import Iterator

from torch import Tensor

from torch_afdm.numerics.seeds import stream
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame

BATCH_SYMBOLS = 2**17


def random_blocks(
    constellation: Constellation, frame: Frame, blocks: int, seed: int
) -> Iterator[Tensor]:
    """Yield the blocks on which transmitters are compared, in batches ``[batch, n]``."""
    size = max(1, BATCH_SYMBOLS // frame.n)
    for index, start in enumerate(range(0, blocks, size)):
        count = min(size, blocks - start)
        generator = stream("comparison", seed, index)
        yield frame.fill(constellation.sample(count, frame.count, generator=generator))
