"""How work runs: devices, random streams, standard errors, and the way to the kernels."""

from .memory import keep_freed_memory

keep_freed_memory()
