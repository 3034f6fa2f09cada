"""Finding the modulator that undoes a transmitter."""

from torch import nn

from torch_afdm.parts.fingerprints import describe
from torch_afdm.parts.roles import Modulator, declared, is_wrapper, modules_of
from .afdm import AFDM, is_chirped


def is_modulator(part: object) -> bool:
    """Tell whether a part is itself a :class:`Modulator`."""
    methods = declared(part, "demodulate") and declared(part, "add_prefix")
    return bool(methods) and isinstance(part, nn.Module) and not is_wrapper(part)


def find_modulator(transmitter: object) -> Modulator | None:
    """Return the transmitter itself, or the outermost modulator that it holds."""
    for module in modules_of(transmitter):
        for part in (module, *declared(module, "modulator"), *declared(module, "afdm")):
            if is_modulator(part):
                return part  # type: ignore[return-value]
    return None


def modulator_of(transmitter: object) -> Modulator:
    """Return the modulator that undoes a transmitter."""
    if (modulator := find_modulator(transmitter)) is None:
        raise TypeError(
            "layer must be an AFDM, a PerturbedAFDM(designer, afdm), or another module with a "
            f"modulator, but is {transmitter!r}"
        )
    return modulator


def are_alike(first: Modulator, second: Modulator) -> bool:
    """Tell whether two modulators make the same waveform."""
    if first is second:
        return True
    if is_chirped(first) and is_chirped(second):
        return AFDM.settings(first) == AFDM.settings(second)
    return describe(first) == describe(second)
