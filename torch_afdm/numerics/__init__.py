"""How work runs: devices, random streams, standard errors, and the way to the kernels."""
