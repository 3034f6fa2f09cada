"""Keeping freed memory, so that the next tensor need not fault its pages in again."""

import numpy as np

# The largest block from which glibc learns is 32 MiB, with its header.
_BLOCK_BYTES = 2**25 - 2**16


def keep_freed_memory() -> None:
    """Have glibc keep up to 64 MiB that has been freed. Other allocators are not affected.

    It returns memory to the system beyond twice the largest block that it has seen freed. Until it
    has seen a large one, a batch's temporaries are mapped anew in each call. So this frees one,
    whose pages are never touched. It sets nothing, and a user's own settings still hold.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
