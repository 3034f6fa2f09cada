"""The filters that find an echo: the matched one, and the reciprocal one."""

from torch import Tensor
from torch.nn.functional import pad

import torch_afdm.arguments.check as check
from torch_afdm.parts.roles import Modulator
from torch_afdm.waveform.metrics import ACF_PADDING, cross_spectrum, safe_ratio
from torch_afdm.waveform.prefixes import has_cyclic_prefix
from torch_afdm.waveform.spectral import fft, ifft, power


def matched_filter(
    received: Tensor, signal: Tensor, acf: str = "periodic", afdm: Modulator | None = None
) -> Tensor:
    """Return ``sum_i received[i] conj(sent[i - k])`` for delays k below n, complex ``[..., n]``.

    Args:
        received: Complex ``[..., n]``, or longer if ``acf`` is ``"aperiodic"``.
        signal: The blocks that were sent, complex ``[..., n]``.
        acf: What was sent before each block: a prefix if ``"periodic"``, else silence.
        afdm: The modulator, whose c1 sets the phase of that prefix. None takes it to be cyclic,
            which it is only if both ``2 n c1`` and ``c1 n^2`` are whole.
    """
    check_echo(received, signal, acf)
    return ifft(filtered_spectrum(received, signal, acf, afdm))[..., : signal.shape[-1]]


def check_echo(received: Tensor, signal: Tensor, acf: str) -> None:
    """Require samples that a filter for these blocks can take."""
    check.blocks("signal", signal)
    check.blocks("received", received)
    check.choice("acf", acf, ACF_PADDING)
    n, length = signal.shape[-1], received.shape[-1]
    if length < n or (acf == "periodic" and length > n):
        raise ValueError(f"received has {length} samples, which a {acf} filter of {n} cannot take")
    batch = signal.shape[:-1]
    check.common_shape("the batch of received", received.shape[:-1], "the signal's", batch)


def filtered_spectrum(received: Tensor, signal: Tensor, acf: str, afdm: Modulator | None) -> Tensor:
    """Return a DFT whose inverse begins with the output of :func:`matched_filter`."""
    if acf == "periodic" and afdm is not None and not has_cyclic_prefix(afdm):
        n = signal.shape[-1]
        received, signal = pad(received, (n, 0)), afdm.add_prefix(signal, n)
    return cross_spectrum(received, signal, acf)


def reciprocal(signal: Tensor, regularisation: float) -> Tensor:
    """Return the block to which the reciprocal filter is matched."""
    spectrum = fft(signal)
    levels = power(spectrum)
    mean = levels.mean(-1, keepdim=True)
    weights = safe_ratio(mean.expand_as(levels), levels + regularisation * mean, 0.0)
    scale = safe_ratio(mean, (levels * weights).mean(-1, keepdim=True), 0.0)
    return ifft(spectrum * weights * scale)


def block_period(signal: Tensor, prefix: int | None, acf: str) -> float:
    """Return the time from one block of a train to the next, in units of n samples; else 1."""
    if prefix is None:
        return 1.0
    if signal.ndim < 2 or acf != "periodic":
        raise ValueError("with a prefix, signal must be a train [..., blocks, n], and acf periodic")
    n = signal.shape[-1]
    return 1 + check.integer("prefix", prefix, 0, n) / n
