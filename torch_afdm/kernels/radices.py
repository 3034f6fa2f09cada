"""The lengths that the kernels' FFT takes. This file loads no Numba."""

RADICES = (8, 4, 2, 3, 5, 7, 11, 13)


def radices(length: int) -> list[int] | None:
    """Return the radix of each pass, or None for a length with a prime factor above 13."""
    found = []
    for radix in RADICES:
        # Sixteen is faster as 4 times 4 than as 8 times 2.
        while length % radix == 0 and not (radix == 8 and length % 32 == 16):
            found.append(radix)
            length //= radix
    return found if length == 1 else None
