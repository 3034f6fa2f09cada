"""The random blocks on which transmitters are compared."""

from collections.abc import Iterator

from torch import Tensor

from torch_afdm.numerics.seeds import stream
from torch_afdm.sending.trains import whole_trains
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame

BATCH_SYMBOLS = 2**17


def batch_size(n: int, train_blocks: int | None) -> int:
    """Return how many blocks are sent at once."""
    return whole_trains(max(1, BATCH_SYMBOLS // n), train_blocks)


def random_blocks(
    constellation: Constellation,
    frame: Frame,
    blocks: int,
    seed: int,
    train_blocks: int | None = None,
) -> Iterator[Tensor]:
    """Yield the blocks to compare transmitters on, in batches ``[batch, n]`` of whole trains."""
    size, blocks = batch_size(frame.n, train_blocks), whole_trains(blocks, train_blocks)
    for index, start in enumerate(range(0, blocks, size)):
        count = min(size, blocks - start)
        generator = stream("comparison", seed, index)
        yield frame.fill(constellation.sample(count, frame.count, generator=generator))
