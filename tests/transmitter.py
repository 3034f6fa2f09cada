"""A transmitter with a pulse and an amplifier, in NumPy. Nothing here uses the library."""

import numpy as np
from scipy.optimize import brentq

RATE = 4


def root_raised_cosine(frequencies, roll_off):
    """Return the pulse's amplitude at frequencies in sample rates."""
    if not roll_off:
        return (frequencies >= -0.5) * (frequencies < 0.5) * 1.0
    beyond = np.clip(abs(frequencies) - (1 - roll_off) / 2, 0, roll_off)
    return np.cos(np.pi / 2 * beyond / roll_off)


def shaping_matrix(n, roll_off, rate=RATE, centre=0.0, delay=0.0):
    """Return the periodic pulse of each sample, ``[rate * n, n]``, from its Fourier series."""
    frequencies = np.arange(-rate * n // 2, rate * n // 2) / n
    synthesis = np.exp(2j * np.pi * np.outer(np.arange(rate * n) / rate - delay, frequencies))
    analysis = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(n))) / n
    return synthesis * root_raised_cosine(frequencies - centre, roll_off) @ analysis


def emission(s, wanted, amplifier, roll_off=0.0, occupancy=1.0):
    """Return the useful power in dB, the equalized EVM, and the ACLR in dB, of blocks s."""
    n = s.shape[-1]
    pulse = shaping_matrix(n, roll_off)
    output = amplifier(s @ pulse.T)
    received = output @ pulse.conj() / RATE
    spectrum = (abs(np.fft.fft(output)) ** 2).sum(0)
    frequencies = np.fft.fftfreq(RATE * n) * RATE
    below, own, above = (
        spectrum @ root_raised_cosine(frequencies - side / occupancy, roll_off) ** 2
        for side in (-1, 0, 1)
    )
    before, after, target = (np.fft.fft(blocks) for blocks in (s, received, wanted))
    equalized = after * (abs(before) ** 2).sum(0) / (before.conj() * after).sum(0)
    error = equalized * np.vdot(target, target) / np.vdot(target, equalized) - target
    useful = abs(np.vdot(wanted, received)) ** 2 / np.vdot(wanted, wanted).real / s.size
    evm = np.linalg.norm(error) / np.linalg.norm(target)
    return 10 * np.log10(useful), evm, 10 * np.log10(own / max(below, above))


def power_at_aclr(s, wanted, amplifier, aclr_db=45.0, **plan):
    """Return the useful power in dB and the EVM at the back-off that gives an ACLR."""

    def at(backoff_db):
        return emission(s, wanted, lambda u: amplifier(u * 10 ** (-backoff_db / 20)), **plan)

    return at(brentq(lambda backoff_db: at(backoff_db)[2] - aclr_db, 0, 20, xtol=2e-3))[:2]


def memory_polynomial(u, coefficients):
    """Return the steady state for periodic rows, of ``sum c[k, d] u[t - d] |u[t - d]|^k``."""
    terms = np.ndenumerate(coefficients)
    return sum(c * np.roll(u * abs(u) ** order, delay, -1) for (order, delay), c in terms)


def delayed_stream(stream, delay, roll_off):
    """Return a looped stream, through its pulse, a delay and the matched filter, all uncut."""
    frequencies = np.fft.fftfreq(len(stream)) + np.array([[-1], [0], [1]])
    gains = root_raised_cosine(frequencies, roll_off) ** 2
    response = (gains * np.exp(-2j * np.pi * frequencies * delay)).sum(0)
    return np.fft.ifft(np.fft.fft(stream) * response)
