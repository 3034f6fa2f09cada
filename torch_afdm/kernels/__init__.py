"""Numba kernels: arrays in, arrays out, no torch. Nothing here is public.

``lanes.py`` gives Numba a type of 16 floats, which the other files use as if it were one number;
``rows.py`` keeps it in memory. In a batch, each lane holds a block. With fewer than four blocks,
each is spread over the lanes instead. A train takes several groups of 16 blocks, which step
together. ``layout.py`` lays out all memory, and ``work.py`` is what a kernel sees of it.

The FFT has radices up to 13, and leaves its bins in its own order, for which the tables are
arranged. Terms, regions and amplifiers are called by address, so each is compiled only for a
problem that uses it. Threads are plain Python threads that end with each call, which keeps forking
safe.
"""
