"""The kernels of the link. Each repeats a function that `link` defines in torch."""
