"""What makes a module a modulator or a transmitter."""

from typing import Any

from torch import nn


def modulator_of(transmitter: Any) -> Any:
    """Return a transmitter's modulator: itself if it can demodulate, or one of its parts."""
    for part in (
        transmitter,
        getattr(transmitter, "modulator", None),
        getattr(transmitter, "afdm", None),
    ):
        if isinstance(part, nn.Module) and all(
            hasattr(part, k) for k in ("demodulate", "add_prefix")
        ):
            return part
    raise TypeError(
        "layer must be an AFDM, a PerturbedAFDM(designer, afdm), or another module with a "
        f"modulator, but is {transmitter!r}"
    )
